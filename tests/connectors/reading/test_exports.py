"""Exports as people have them. Each is read rightly with no flags, or the message gives flags that work."""

import io
import json
import re
import shlex
from datetime import datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.settings.options import FitSettings
from tests.support.monitor import read


def told(content, **flags):
    """The events that count. A match is a>b, a=b or a<b, with * on a home side; an edge is a-b."""
    found, _ = load.streams(
        read(content.replace(" | ", "\n") if isinstance(content, str) else content, **flags), FitSettings()
    )
    words = []
    for stream in found:
        for k, (a, b) in enumerate(zip(stream.first, stream.second, strict=True)):
            mark = (
                "*" * stream.data.home[k] + "=><"[stream.data.outcomes[k]] if stream.model == "bradley-terry" else "-"
            )
            words.append(f"{stream.names[a]}{mark}{stream.names[b]}")
    return " ".join(words)


def json_lines(*objects):
    return "\n".join(map(json.dumps, objects))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("home,away,score | p,q,2-1 | q,p,0:3 | p,q,1 – 1 (0-0) | p,q,P-P | q,p,3-2 aet", "p*>q q*<p p*=q q*>p"),
        ("home,away,hg,ag | p,q,2 (5),2 (4) | p,q,FF,W | p,q,-1,0 | q,p,-3,-5", "p*=q q*>p"),
        ("player1,player2,result | p,q,1 | p,q,0 | p,q,0.5", "p>q p<q p=q"),
        ("player1,player2,result | p,q,1 | p,q,0 | p,q,-1", "p>q p=q p<q"),
        ("home,away,result | p,q,1 | p,q,X | p,q,2", "p*>q p*=q p*<q"),
        ("model_a,model_b,winner | p,q,A | p,q,B | p,q,tie", "p>q p<q p=q"),
        ("red,blue,winner | p,q,q | q,r,q | r,p,p | p,q,draw", "p<q q>r r<p p=q"),
        ("winner,loser,PtsW,PtsL | p,q,9,9 | p,q,3,1", "p=q p>q"),
        ("Winner/tie,,Loser/tie | p,@,q | p,,q | p,N,q", "q*<p p*>q p>q"),
        ("home,away,hg,ag,neutral | p,q,1,0,Neutral | p,q,1,0,Home", "p>q p*>q"),
        ("home,away,hg,ag,venue | p,q,1,0,Park Lane | p,q,1,0,Home", "p*>q p*>q"),
        ("home,away,hg,ag,status | p,q,1,0,HT | p,q,0,0,Match Postponed | p,q,3,0,Awarded | q,p,1,0,Final/OT", "q*>p"),
        ("team,opponent,home,result | p,q,1,W | p,r,0,W", "p*>q r*<p"),
        ("date,team,opp,result | 2024-01-01,p,@ q,W 3-1 | 2024-01-02,p,r,L 5-2", "q*<p p*<r"),
        ("date,team,opp,wl | 2024-05-01,p,q,W | 2024-05-01,p,q,W | 2024-05-01,q,p,L | 2024-05-01,q,p,L", "p>q p>q"),
        ("match,score | p vs q,2-0 | p @ q,2-0", "p*>q q*<p"),
        ("winner,loser,count | p,q,2 | q,p,0 | q,p,1", "p>q p>q q>p"),
        ("id,home,away,hg,ag | 1,p,q,1,0 | 1,p,q,1,0 | 1,r,s,1,0 | 1,q,p,2,0", "p*<q r*>s"),
        (
            "id,left,right,winner | 1,p,q,left | 1,p,q,right | 1,p,q,left | 2,q,r,tie | 2,q,r,left",
            "p>q p<q p>q q=r q>r",
        ),
        ("played,winner,loser,dob | 2 May 2024,p,q,1 May 1990 | 1 May 2024,q,p,2 May 1990", "q>p p>q"),
        ('"winner","loser" | "1","p","q" | "2","q","r"', "p>q q>r"),
        (
            '[White "p"] | [Black "q"] | [Result "0-1"] |  | 1. e4 0-1 | [White "q"] | [Black "p"] | [Result "*"]',
            "p*<q",
        ),
        ("id,source,target | 1,p,q | 1,p,r | 1,p,q", "p-q p-r"),
        ("source,target | p,\"['q', 'r']\" | p,[] | p,[deleted]", "p-q p-r p-[deleted]"),
        ("source,screen_name,retweet_screen_name | Web App,p,q | Phone,q, | Phone,q,p", "p-q q-p"),
        ("Source,author_id,in_reply_to_user_id,username | Web,1,2,p | Web,2,1,q", "1-2 2-1"),
        ("% sym dynamic | 1 2 +1 1600000000 | 1 2 -1 1600000001", "1-2"),
        (json_lines({"data": {"posts": [{"from": "p", "to": ["q", "r"]}, {"from": "q", "to": "p"}]}}), "p-q p-r q-p"),
        (
            json_lines(
                {"rounds": [{"matches": [{"team1": "p", "team2": "q", "score": {"ft": [0, k]}}]} for k in (0, 1)]}
            ),
            "p=q p<q",
        ),
        (
            json_lines(
                *(
                    {
                        "homeTeam": {"id": 1, "name": "p"},
                        "awayTeam": {"id": 2, "name": "q"},
                        "status": status,
                        "score": {"fullTime": {"home": 1, "away": 0}},
                    }
                    for status in ("IN_PLAY", "FINISHED")
                )
            ),
            "p*>q",
        ),
        (
            json_lines(
                {"schema": {}, "payload": {"op": "c", "after": {"source": "p", "target": "q"}}},
                {"op": "d", "after": None},
            ),
            "p-q",
        ),
    ],
)
def test_no_flags_are_needed(content, expected):
    assert told(content) == expected


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        (
            "home,away,result | p,q,Heim | p,q,Gast | p,q,Remis",
            {"results": "first=heim,second=Gast,draw=Remis"},
            "p*>q p*<q p*=q",
        ),
        ("from,to | p,q; r | q,", {"split": ["target=;"], "map": ["target=to"]}, "p-q p-r"),
        ("source,target | @P,q | 7.0,#p", {"fold_names": True, "alias": ["Q=r", "r=s"]}, "p-s 7-p"),
        ("source,target,n | p,q,2", {"map": ["weight=n"]}, "p-q p-q"),
        ("id,source,target | 1,p,q | 1,p,q", {"map": ["id="]}, "p-q p-q"),
        ("p,q,7,8 | q,p,7,9", {"columns": "source,target"}, "p-q q-p"),
        (
            json_lines({"u": "p", "m": [{"n": "q"}, {"n": "r"}]}, {"u": "q"}),
            {"map": ["source=u", "target=m.n"]},
            "p-q p-r",
        ),
        (json_lines({"u": "p", "m": [{"n": "q"}, {"n": "r"}]}), {"map": ["source=u", "target=m[1].n"]}, "p-r"),
        (
            json_lines({"d": [{"u": 1, "v": 2}, {"u": 3, "v": 4}, {"u": 5}]}),
            {"map": ["source=d.u", "target=d.v"]},
            "1-2 3-4",
        ),
    ],
)
def test_flags_say_the_rest(content, flags, expected):
    assert told(content, **flags) == expected


FILTERED = "source,target,n,day | a,x,9,2023-12-31 | b,x,10,2024-01-01 18:00 | c,y,10.0,2024-01-02 | d,y,,2024-02-01"


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("target!=x", "cd"),
        ("n=10", "bc"),
        ("n!=10", "ad"),
        ("n<10", "a"),
        ("n>=9.5", "bc"),
        ("n>9 n<=10 target=x", "b"),
        ("day<=2024-01-01", "ab"),
        ("day>2024-01-01", "cd"),
        ("day=2024-01", "bc"),
        ("day>=2024", "bcd"),
        ("source=a source=c source!=c", "a"),
    ],
)
def test_filters_compare_numbers_and_dates_as_such(where, kept):
    assert told(FILTERED, where=where.split())[::4] == kept


@pytest.mark.parametrize(
    "where", ["n==1", "n<>1", "n=>1", "n=<1", "n=~x", "n~=x", "n!~x", "n^=x", "n", "=1", "n<abc", "n!==1"]
)
def test_what_only_looks_like_an_operator_is_refused(where):
    with pytest.raises(InputError, match="--where"):
        told(FILTERED, where=[where])


@pytest.mark.parametrize(
    "text",
    [
        "Wed Jul 03 16:00:00 +0200 2024",
        "Wed, 3 Jul 2024 07:00:00 -0700 (PDT)",
        "Wed, 03 Jul 2024 14:00:00 GMT",
        "2024-07-03 10:00:00 EDT",
        "3 July 2024 16:00 CEST",
        "2024-07-03 15:00 Europe/London",
        "Jul 3 2024 10:00 AM ET",
        "<[2024-07-03T14:00:00.000Z]>",
        "Wed Jul  3 14:00:00 UTC 2024",
        "2024-07-03 14:00:00 UTC",
        "1720015200.0",
    ],
)
def test_dates_as_services_write_them(text):
    assert format_time(read(f'source,target,time\na,b,"{text}"\n').events["time"][0].as_py()) == "2024-07-03T14:00:00Z"


def test_a_zone_with_several_meanings_is_not_guessed():
    assert "several meanings" in read("source,target,time\na,b,2024-07-03 10:00 IST\n").rejects[0].message


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("source,target | 7,8.0 | 8,9", "8 and 8.0 count as different"),
        ("source,target | ann,@Bob | bob,ann", "--fold-names"),
        ("source,target | 1.23457E+17,1", "rounded"),
        ("source,to | p,[deleted] | q,[deleted]", "--where 'to!=[deleted]'"),
        ("source,target,weight | p,q,1 | q,p,70", "--map weight=weight"),
        ("source,target,sign | p,q,1 | q,p,-1", "sign is not used"),
        ("winner,loser,score | p,q,6-1 6-0 | q,p,W/O", "score!=W/O"),
    ],
)
def test_what_may_mislead_is_remarked_on(content, doubt):
    assert doubt in " ".join(read(content.replace(" | ", "\n")).doubts)


def test_a_column_that_is_not_understood_stops_the_reading_but_scattered_faults_do_not():
    rows = ["p,q,H"] * 30
    assert len(read("\n".join(["home,away,result", *rows, "p,q,x1", "p,q,x2", "p,q,x3"])).rejects) == 3
    with pytest.raises(InputError, match=r"10 of 40 rows are lost to the column result.*line 32"):
        read("\n".join(["home,away,result", *rows, *["p,q,Remis"] * 10]))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook():
    rows = [
        ["Results"],
        [],
        ["Date", "Winner", "Loser"],
        [datetime(2024, 2, 1), 7.0, "p,\nq"],
        [datetime(2024, 1, 2), "r", 7],
    ]
    assert told(workbook(Notes=[["nothing here"]], Games=rows)) == "r>7 7>p, q"
    with pytest.raises(InputError, match="--sheet A or --sheet B"):
        told(workbook(A=rows, B=rows[:-1]))
    assert told(workbook(A=rows, B=rows[:-1]), sheet="B") == "7>p, q"


def test_lists_in_parquet():
    pyarrow.parquet.write_table(pa.table({"source": [1, 2], "target": [[2, 3], []]}), file := io.BytesIO())
    assert told(file.getvalue()) == "1-2 1-3"


def test_zstd_with_a_long_window_within_the_limit_of_memory():
    packer = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=29)
    ).compressobj()
    packed = packer.compress(b"source,target\np,q\n") + packer.flush()
    assert told(packed) == "p-q"
    with pytest.raises(InputError, match="--max-memory"):
        told(packed, max_memory=200)


NAMES = ["Ash", "Elm", "Fir", "Oak", "Yew"]
CELLS = {
    "one": lambda k: NAMES[k % 5],
    "other": lambda k: NAMES[(k + 1 + k % 3) % 5],
    "goals": lambda k: k % 4,
    "more goals": lambda k: k * k % 3,
    "line": lambda k: f"{k % 4}-{k % 3}",
    "words": lambda k: ["Heim", "Gast", "Remis"][k % 3],
    "partly": lambda k: "H" if k % 2 else "it's odd",
    "bit": lambda k: k % 2,
    "day": lambda k: f"2024-03-{k + 1:02}",
    "unix": lambda k: 1_700_000_000 + k,
    "unclear day": lambda k: f"0{1 + k % 2}/03/2024",
    "text": lambda k: f"note {k}",
}
HEADINGS = [
    "home",
    "away",
    "team1",
    "team2",
    "source",
    "target",
    "src",
    "winner",
    "loser",
    "result",
    "score",
    "date",
    "time",
    "count",
    "who",
    "whom",
    "x y",
    "pts",
]


def proposals(message):
    """Each run of flags in a message. One with a placeholder proposes nothing."""
    value = r"(?:'[^']*'|\"[^\"]*\"|[^\s;'\"])+"
    for run in re.findall(rf"(?:--(?:map|where|columns|results|model|date-order) {value} ?)+", message):
        words, flags = shlex.split(run), {}
        for name, given_value in zip(words[::2], words[1::2], strict=True):
            key = name[2:].replace("-", "_")
            flags[key] = [*flags.get(key, []), given_value] if key in ("map", "where") else given_value
        if "COLUMN" not in run and not run.startswith("--results names"):
            yield flags


def follow(content, flags, steps):
    """Advice may lead to a question about another column, but never to the same one, or to none."""
    try:
        outcome = read(content, **flags)
    except InputError as error:
        outcome = str(error)
    if not isinstance(outcome, str):
        assert len(outcome.events) or not flags, (content[:90], flags, outcome.rejects[:1])
        return
    options = list(proposals(outcome))
    assert steps > 0, (content[:90], flags, outcome)
    assert options or not flags, (content[:90], flags, outcome)
    for more in options:
        follow(
            content, flags | {k: flags.get(k, []) + v if isinstance(v, list) else v for k, v in more.items()}, steps - 1
        )


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(st.sampled_from(list(CELLS)[2:]), max_size=3, unique=True), st.data())
def test_a_command_that_an_error_proposes_succeeds(kinds, data):
    kinds = data.draw(st.permutations(["one", "other", *kinds]))
    header = data.draw(
        st.none() | st.lists(st.sampled_from(HEADINGS), min_size=len(kinds), max_size=len(kinds), unique=True)
    )
    rows = [header] * bool(header) + [[str(CELLS[kind](k)) for kind in kinds] for k in range(20)]
    follow("\n".join(map(",".join, rows)), {}, 3)
