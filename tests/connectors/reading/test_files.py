import gzip
import io
import json
import threading
import unicodedata
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import zstandard

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats import text
from shiftwatch.connectors.sources import files
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.wire.batch import NO_OUTCOME, joined
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.status import UNSCORED
from shiftwatch.core.units import NO_TIME
from tests.support.monitor import read, rows

MATCHES = (
    "date,home,away,home_score,away_score\n"
    "2024-01-02,Málaga,NA,2,1\n2024-01-13,None,Málaga,0,0\n2024-02-01,NA,007,1,3\n"
)
DAYS = [parse_time(day) for day in ("2024-01-02", "2024-01-13", "2024-02-01")]
EDGE_SIDES = "source,target,time\nzoë,7,1700000000\n007,zoë,1700000001\n#tag,NA,1700000002\n"
EXPECTED = {
    MATCHES: [("Málaga", "NA", 1, 1, DAYS[0]), ("None", "Málaga", 0, 1, DAYS[1]), ("NA", "007", -1, 1, DAYS[2])],
    EDGE_SIDES: [
        (a, b, NO_OUTCOME, 0, (1_700_000_000 + k) * 10**6)
        for k, (a, b) in enumerate([("zoë", "7"), ("007", "zoë"), ("#tag", "NA")])
    ],
}


def objects(table):
    header, *body = (line.split(",") for line in table.splitlines())
    return [dict(zip(header, row, strict=True)) for row in body]


def parquet(table):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.Table.from_pylist(objects(table)), buffer)
    return buffer.getvalue()


FORMS = {
    "clean": str,
    **{name: lambda t, name=name: t.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "decomposed": lambda t: unicodedata.normalize("NFD", t),
    **{f"separator {s!r}": lambda t, s=s: t.replace(",", s) for s in (";", "\t", "|", " , ", ", ")},
    **{
        f"line end {end!r}": lambda t, end=end: t.replace("\n", end)
        for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n", " \n")
    },
    "no last line end": str.rstrip,
    "title": lambda t: "Season report, final\n\n" + t,
    "separator hint": lambda t: "sep=;\n" + t.replace(",", ";"),
    "comments": lambda t: "# from source to target\n" + t + "# the end\n",
    "quoted": lambda t: "".join('"' + line.replace(",", '","') + '"\n' for line in t.splitlines()),
    "shouted header": lambda t: t.split("\n")[0].upper().replace("_", " ") + t[t.index("\n") :],
    "duplicate unused columns": lambda t: t.replace("\n", ",x,x\n"),
    "note over two lines": lambda t: t.replace("\n", ',"a,\nb"\n').replace('"a,\nb"', "note", 1),
    "header repeated": lambda t: t + t.split("\n")[0] + "\n",
    "reversed": lambda t: "\n".join([t.splitlines()[0], *t.splitlines()[:0:-1]]),
    "gzip": lambda t: gzip.compress(t.encode()),
    "zstd in two frames": lambda t: zstandard.compress(t.encode()[:20]) + zstandard.compress(t.encode()[20:]),
    "json lines": lambda t: "\n".join(map(json.dumps, objects(t))),
    "json array": lambda t: json.dumps(objects(t)),
    "indented json in utf-16": lambda t: json.dumps(objects(t), indent=2, ensure_ascii=False).encode("utf-16"),
    "indented objects": lambda t: "\n".join(json.dumps(row, indent=1) for row in objects(t)),
    "parquet": parquet,
}


@pytest.mark.parametrize("piece", [7, text.PIECE_BYTES])
@pytest.mark.parametrize("table", [MATCHES, EDGE_SIDES], ids=["matches", "edges"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_saved_another_way_gives_the_same_events(form, table, piece, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", piece)
    batch = read(FORMS[form](table))
    assert (rows(batch), batch.rejects) == (EXPECTED[table], [])


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n3 4\n",
        "# Directed graph\n# FromNodeId\tToNodeId\n1\t2\n3\t4\n",
        "% asym unweighted\n% 2 4 4\n1 2 1\n3 4 5\n",
        "  1   2\n3\t4  \n",
        "Src,Dst\n1,2\n3,4\n",
        "FROM;TO;weight\n1;2;0,5\n3;4;1,5\n",
        '{"source": 1, "target": "2", "day": "unknown"}\n{"target": 4.0, "source": 3, "other": [1]}',
    ],
)
def test_plain_edge_lists_need_no_flags(content):
    assert rows(read(content)) == [("1", "2", NO_OUTCOME, 0, NO_TIME), ("3", "4", NO_OUTCOME, 0, NO_TIME)]


@pytest.mark.parametrize(
    ("content", "home"),
    [
        ("HomeTeam,AwayTeam,FTHG,FTAG,FTR,HS\na,b,2.0,1.0,H,0\nb,a,1,1,D,9\nb,c,0,10,A,9\nc,a,,,,\n", 1),
        ("Visitor,Visitor Points,Home,Home Points\nb,9,a,10\na,1,b,1\nc,2,b,1\n", 1),
        ("home team,away team,Result\na,b,H\nb,a,D\nb,c,A\nc,a,\n", 1),
        ("model_a,model_b,winner\na,b,model_a\nb,a,tie (bothbad)\nb,c,c\n", 0),
        ("home,away,home_goals,away_goals,neutral\na,b,1,0,TRUE\nb,a,0,0,1\nb,c,0,1,yes\n", 0),
    ],
)
def test_the_usual_names_for_matches_are_recognised(content, home):
    batch = read(content)
    assert [row[:4] for row in rows(batch)] == [("a", "b", 1, home), ("b", "a", 0, home), ("b", "c", -1, home)]
    assert batch.events["status"].to_pylist().count(UNSCORED) == content.count("\nc,a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("1 2 5\n3 4 1\n", "the columns 1 ('1'), 2 ('2'), 3 ('5'); name them in order with --columns"),
        (
            "retweeted_by,poster,when\na,b,2024-01-01\n",
            "poster ('b'), when ('2024-01-01'); say where they are: for edges, --map source=COLUMN",
        ),
        ("source,target,source\n1,2,3\n", "--map 'source=source#1'"),
        ("source,whom\np,q\nr,s\n", "whom"),
        ("src,from,to\n1,2,3\n", "could be the source"),
        ("source,target,winner,loser\n1,2,3,4\n", "edges or matches"),
        ("winner,loser,date\na,b,01/02/2024\nb,a,03/02/2024\n", "--date-order"),
        (("победитель,проигравший\n" + "Спартак,Динамо\n" * 9).encode("cp1251"), "--encoding"),
        (gzip.compress(EDGE_SIDES.encode())[:-12], "cut short"),
        (zstandard.compress(EDGE_SIDES.encode())[:-5], "cut short"),
        (parquet(EDGE_SIDES)[:-9], "cut short"),
        (b"PK\3\4....", "save it as CSV"),
        ('[\n{"source": 1, "target": 2},\n{"source": 1 "target": 2}]', "line 3, item 2"),
    ],
    # A gzip header holds the time, and parallel test workers must agree on every test's name.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_where_a_guess_could_be_wrong_the_error_says_what_to_do(content, message):
    with pytest.raises(InputError) as error:
        read(content)
    assert message in str(error.value)


@pytest.mark.parametrize(("last", "first_day"), [("13/02/2024", "2024-02-01"), ("02/13/2024", "2024-01-02")])
def test_the_last_date_can_settle_the_order_of_the_first(last, first_day, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 2**12)
    assert rows(read("winner,loser,date\n" + "a,b,01/02/2024\n" * 9000 + f"a,b,{last}\n"))[0][4] == parse_time(
        first_day
    )


def test_a_date_and_a_time_of_day_are_joined():
    assert rows(read("Date,Time,winner,loser\n13/02/24,19:45,a,b\n"))[0][4] == parse_time("2024-02-13T19:45")


def test_a_spreadsheets_day_numbers_are_dates():
    assert rows(read("date,winner,loser\n45382.5,a,b\n"))[0][4] == parse_time("2024-03-31T12:00")


@pytest.mark.parametrize("form", ["clean", "indented objects"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "cp1250"])
def test_another_encoding_is_never_guessed(encoding, form):
    content = FORMS[form]("winner,loser\nZlín,Brno\nPlzeň,Zlín\n").replace("\\u0148", "ň").encode(encoding)
    with pytest.raises(InputError, match=r"line \d+: it is not UTF-8 text.*--encoding"):
        read(content)
    assert [row[:2] for row in rows(read(content, encoding=encoding))] == [("Zlín", "Brno"), ("Plzeň", "Zlín")]


def test_a_byte_order_mark_beats_the_flag():
    assert rows(read(MATCHES.encode("utf-8-sig"), encoding="cp1252")) == EXPECTED[MATCHES]


def test_a_file_is_read_no_further_than_its_first_question(monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 2**12)
    Path("input").write_bytes(b"source,target\n" + b"a,b\n" * 5000 + b"zo\xeb,b\n" + b"a,b\n" * 100_000)
    source = Files([Path("input")], Reading())
    with pytest.raises(InputError, match="line 5002: it is not UTF-8"):
        next(source.batches({}, threading.Event()))
    assert source.done < source.size / 4


def test_a_name_may_begin_like_a_comment():
    assert [row[0] for row in rows(read("# tags\n#art ann\nbob cat\n#news cat\n"))] == ["#art", "bob", "#news"]


def batches_of(*paths):
    return joined(Files([Path(path) for path in paths], Reading()).batches({}, threading.Event()))


@pytest.mark.parametrize(
    ("parts", "kept", "overlap"),
    [(("abcc", "ccde"), "abccde", 2), (("cde", "abc"), "abcde", 1), (("ace", "bd"), "abcde", 0), (("a", "a"), "aa", 0)],
)
def test_what_two_files_share_counts_once(parts, kept, overlap):
    for number, names in enumerate(parts):
        lines = (f"{name},x,{1_700_000_000 + ord(name)}\n" for name in names)
        Path(f"{number}.csv").write_text("source,target,time\n" + "".join(lines))
    batch = batches_of("0.csv", "1.csv")
    assert ("".join(batch.events["first"].to_pylist()), batch.skipped["overlap"]) == (kept, overlap)


def test_a_folder_of_parquet_files_keeps_its_partition_columns():
    table = pa.table({"source": ["a", "b"], "target": ["x", "y"], "stream": ["likes", "re posts"]})
    table = table.append_column("date", [["2024-01-02", "2024-01-01"]])
    pyarrow.parquet.write_to_dataset(table, "events", partition_cols=["stream", "date"])
    Path("events/_SUCCESS").touch()
    for batch in (batches_of("events"), batches_of(*Path("events").glob("*/*/*.parquet"))):
        assert batch.events["stream"].to_pylist() == ["re posts", "likes"]
        assert [row[4] for row in rows(batch)] == [parse_time("2024-01-01"), parse_time("2024-01-02")]


def test_seconds_that_only_resemble_a_date_stay_seconds():
    assert [row[4] // 10**6 for row in rows(read("source,target,time\na,b,5\na,b,20230102\na,b,30000000\n"))] == [
        5,
        20230102,
        30000000,
    ]


def test_each_bad_row_is_reported_with_its_line_and_costs_only_itself():
    body = [
        b"a,b,2-1,0",
        b"a,a,1,0",
        b",b,1,0",
        b"a,b,1",
        b'"a,b,1,0',
        b"a,b,1,",
        b"x" * 2000 + b",b,1,0",
        b"x" * 9000,
    ]
    batch = read(
        b"home,away,home_score,away_score\n" + b"".join(b"p,q,1,0\n" + row + b"\n" for row in body),
        max_record_bytes=5000,
    )
    batch.rejects.sort(key=lambda reject: reject.place)
    assert len(batch.events) == len(body)
    assert [reject.place for reject in batch.rejects] == list(range(3, 3 + 2 * len(body), 2))
    assert [reject.data for reject in batch.rejects[:-1]] == body[:-1]
    assert str(batch.rejects[0]) == 'input line 3: home_score is "2-1"; expected a number'
    assert ["--max-name-length" in batch.rejects[-2].message, "--max-record-bytes" in batch.rejects[-1].message] == [
        True,
        True,
    ]


def test_map_and_where_reach_into_json():
    events = [{"user": {"id": k}, "to": "x", "meta": {"tag": tag, "live": True}} for k, tag in enumerate("abc")]
    flags = {"map": ["source=user.id", "stream=meta.tag"], "where": ["meta.tag=a", "meta.tag=c", "meta.live=true"]}
    batch = read("\n".join(map(json.dumps, events)), **flags)
    assert (batch.events["first"].to_pylist(), batch.events["stream"].to_pylist()) == (["0", "2"], ["a", "c"])
    assert batch.skipped == {"filtered": 1}


def test_typed_parquet_columns_are_read():
    table = pa.table(
        {
            "source": [7.0, None],
            "target": [2**60, 1],
            "time": pa.array([10**18, 10**18], pa.timestamp("ns", "Asia/Tokyo")),
        }
    )
    pyarrow.parquet.write_table(table, "typed")
    batch = read(Path("typed").read_bytes())
    assert (rows(batch), batch.rejects[0].position) == ([("7", str(2**60), NO_OUTCOME, 0, 10**15)], "input row 2")


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(("on_disk", "folder"), [(2**30, "."), (2**16, "."), (2**30, "missing")])
def test_a_file_too_large_for_memory_gives_the_same_events(timed, on_disk, folder, monkeypatch):
    content = (
        "source,target" + ",time" * timed + "".join(f"\n{k},{k + 1}" + f",{9000 - k}" * timed for k in range(9000))
    )
    held = rows(read(content))
    monkeypatch.setattr(text, "PIECE_BYTES", 2**12)
    monkeypatch.setattr(files, "_MAX_UNTIMED_BYTES", 2**17)
    monkeypatch.setattr("shiftwatch.connectors.sources.spool._MAX_MEMORY_BYTES", 2**15)
    monkeypatch.setattr("shiftwatch.connectors.sources.spool._MAX_TOTAL_BYTES", on_disk)
    monkeypatch.setattr("tempfile.tempdir", folder)
    assert rows(read(content)) == held


def test_a_followed_file_has_caught_up_only_once_its_rows_are_delivered():
    Path("feed.csv").write_text("source,target\n" + "".join(f"a{k},b\n" for k in range(5000)))
    source = Files([Path("feed.csv")], Reading(), follow=True)
    batches = source.batches({}, threading.Event())
    count = 0
    while source.read_until is None:
        batch = next(batches)
        count += len(batch.events)
        assert batch.arrivals is None
    assert count == 5000
    with open("feed.csv", "a") as file:
        file.write("c,d\n")
    assert len(next(batch for batch in batches if len(batch.events)).arrivals) == 1
