"""Input that expands far beyond its size is refused, or flows in bounded batches, and its neighbours count."""

import gzip
import io
import json
import threading
import tracemalloc
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from benchmarks.soak.hostile import GOOD, blank_lines, huge_parquet, junk_lines, long_lists
from shiftwatch import Monitor
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.expansion import bounded_parts
from shiftwatch.connectors.reading.values.validate import validate_part
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.connectors.sources.pipe import Pipe
from shiftwatch.connectors.wire.batch import IngestResult
from shiftwatch.connectors.wire.dead_letter import dead_letter
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.rejects import refusals
from tests.support.monitor import batch_of, read

EDGE = json.loads(GOOD)
LONG = "x" * 1000
MANY = list(range(100_000))
HEAVY = {"source": MANY[:250], "target": MANY[:400]}


def as_lines(events):
    return "".join(json.dumps(event) + "\n" for event in events).encode()


def as_parquet(columns, **options):
    pyarrow.parquet.write_table(pa.table(columns), sink := io.BytesIO(), compression="zstd", **options)
    return sink.getvalue()


def test_rows_with_a_long_source_and_many_targets_are_one_dead_letter_each():
    batch = read(long_lists())
    assert batch.events["place"].to_pylist() == [1, 10]
    assert [(reject.place, reject.reason) for reject in batch.rejects] == [(k, "too_large") for k in range(2, 10)]
    assert "past the limit of 16,777,216 bytes (--max-record-bytes)" in batch.rejects[0].message


@pytest.mark.parametrize(
    "event",
    [
        {"source": MANY, "target": MANY},
        {"source": "a", "target": MANY, "id": LONG},
        {"source": "a", "target": MANY, "stream": LONG},
        {"source": LONG, "target": "b", "stream": MANY},
        {"source": "a", "target": MANY, "time": LONG},
        {"ranking": MANY, "event": LONG},
        {"ranking": MANY, "context": LONG},
        {"winner": "[" + "1," * 10**6 + "]", "loser": "bob"},
    ],
)
def test_whatever_an_expansion_repeats_counts_towards_the_limit(event):
    batch = batch_of([EDGE, event, EDGE])
    assert batch.events["place"].to_pylist() == [1, 3]
    assert [(reject.place, reject.reason) for reject in batch.rejects] == [(2, "too_large")]


@pytest.mark.parametrize("row", [f"ann,bob,{LONG}", ";".join(f"{k:020}" for k in range(50)) + ",bob,clay"])
def test_a_weight_repeats_contexts_and_line_ups(row):
    batch = read(f"winner,loser,context,weight\n{row},100000\ncat,dan,clay,100000\n", split=["winner=;"])
    assert (len(batch.events), [(reject.place, reject.reason) for reject in batch.rejects]) == (
        100_000,
        [(2, "too_large")],
    )


def test_a_cell_that_is_split_counts_its_names():
    targets = ";".join(map(str, MANY))
    batch = read(f"source,target\n{LONG},{targets}\nann,{targets}\n", split=["target=;"])
    assert (len(batch.events), [reject.place for reject in batch.rejects]) == (100_000, [2])


def test_a_long_list_as_pandas_writes_it_is_read():
    names = [f"it's {k}" if k % 2 else str(k) for k in range(20_000)]
    assert batch_of([{"source": "a", "target": repr(names)}]).events["second"].to_pylist() == names


def test_a_fault_that_all_of_a_rows_events_share_is_one_dead_letter():
    (reject,) = batch_of([{"source": "a", "target": MANY, "time": "never"}]).rejects
    assert (reject.reason, reject.count) == ("invalid_time", 100_000)


def test_a_row_whose_events_the_engine_refuses_is_one_dead_letter():
    events = batch_of([{"source": "a", "target": MANY}, {"source": "a", "target": ["b", "c"]}]).events
    large, small = refusals(events, "too_many_nodes", "no room")
    assert (large.count, dead_letter(large)["truncated"]) == (100_000, True)
    assert batch_of([small.data]).events["second"].to_pylist() == ["b", "c"]


def test_rows_that_are_huge_together_flow_from_a_file_in_order_and_in_bounded_batches():
    Path("input").write_bytes(as_lines([HEAVY, EDGE, {"x": 1}] * 20))
    places = []
    rejected = []
    for batch in Files([Path("input")], Reading()).batches({}, threading.Event()):
        assert batch.events.nbytes < 2**25
        places += batch.events["place"].value_counts().to_pylist()
        rejected += [reject.place for reject in batch.rejects]
    assert places == [{"values": k, "counts": 100_000 if k % 3 == 1 else 1} for k in range(1, 61) if k % 3]
    assert rejected == list(range(3, 61, 3))


def test_a_post_that_is_huge_together_flows_in_bounded_batches_and_has_one_receipt():
    inbox = Inbox(Reading())
    future = inbox.submit(as_lines([HEAVY] * 20))
    for batch in inbox.batches({}, threading.Event()):
        assert batch.events.nbytes < 2**25
        batch.on_durable(IngestResult(accepted=len(batch.events)))
        if future.done():
            break
    assert future.result().accepted == 2_000_000


def test_the_items_of_a_message_that_must_stay_whole_share_the_limit():
    chunk = message_chunk([as_lines([*[HEAVY] * 5, EDGE]), as_lines([HEAVY])], "offset", [1, 2], Reading())
    first, second = (validate_part(part, Reading()) for part in bounded_parts(chunk, Reading(), 2**20, True))
    assert (len(first.events), len(second.events)) == (200_001, 100_000)
    assert [reject.position for reject in first.rejects] == [f"offset 1 item {k}" for k in (3, 4, 5)]


def test_a_file_that_is_too_large_to_sort_is_refused():
    with pytest.raises(InputError, match=r"must be sorted, and take more than the limit of 100 MB"):
        read(as_lines(HEAVY | {"time": 1_700_000_000 - k} for k in range(1000)), max_memory=200)


@pytest.mark.parametrize(
    ("events", "fault"),
    [([{"source": LONG, "target": MANY}], "event 1: its lists"), ([HEAVY] * 1000, "give fewer at a time")],
)
def test_a_monitor_refuses_what_it_cannot_hold(events, fault):
    with pytest.raises(ValueError, match=fault):
        Monitor().update(events)


@pytest.mark.parametrize("line", [b"x", b"7", b"{}", b'{"source": "", "target": "b"}'])
def test_junk_in_a_message_is_all_kept_in_few_dead_letters(line):
    batch = batch_of([GOOD + (line + b"\n") * 50_000 + GOOD])
    letters = list(map(dead_letter, batch.rejects))
    assert len(batch.events) == 2
    assert [reject.item for reject in batch.rejects[:1001]] == list(range(2, 1003))
    assert len(letters) < 1020
    assert "\n".join(letter["data"] for letter in letters).encode().split(b"\n") == [line] * 50_000


def test_a_million_junk_lines_in_a_message_are_counted():
    batch = batch_of([junk_lines()])
    assert (len(batch.events), sum(reject.count for reject in batch.rejects)) == (2, 10**6)
    assert len(json.dumps(list(map(dead_letter, batch.rejects)))) < 2 * len(junk_lines())


def test_a_flood_of_blank_lines_is_one_reject_and_the_rows_around_it_count():
    batch = read(blank_lines())
    assert batch.events["place"].to_pylist() == [2, 3 + 280 * 2**20]
    assert ["more blank lines than the limit" in reject.message for reject in batch.rejects] == [True]


def test_blank_lines_without_end_stop_the_reading():
    with pytest.raises(InputError, match="input unpacks to more blank lines than the limit of 536,870,912 bytes"):
        read(blank_lines(600))


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [lambda: Files([Path("input")], Reading()), lambda: Pipe("input", Reading())], ids=["file", "pipe"]
)
@pytest.mark.parametrize("line", [b",\n", b"x" * 500 + b"\n", b"x" * 2000 + b",b\n"], ids=["blank", "row", "name"])
def test_packed_junk_stops_the_reading(source, line):
    junk = gzip.compress(line * (2**24 // len(line)))
    Path("input").write_bytes(gzip.compress(b"source,target\n" + b"a,b\n" * 400) + junk * 30)
    with pytest.raises(InputError, match="input unpacks to more unusable rows than the limit for its size"):
        list(source().batches({}, threading.Event()))


def test_a_highly_compressible_file_with_some_bad_rows_is_read():
    batch = read(gzip.compress(b"source,target\n" + (b"a,b\n" * 999 + b",b\n") * 200))
    assert (len(batch.events), len(batch.rejects)) == (199_800, 200)


def test_parquet_that_unpacks_to_20_gb_of_junk_is_refused_for_its_true_cause():
    with pytest.raises(InputError, match=r"more unusable rows .* input row 2: source .*--max-name-length"):
        read(huge_parquet())


def test_a_long_shared_text_is_found_in_a_column_that_starts_with_nulls():
    codes = pa.array([None] * 5000 + [0] * 20_000, pa.int32())
    columns = {"source": ["a"] * 25_000, "target": ["b"] * 25_000}
    columns["text"] = pa.DictionaryArray.from_arrays(codes, ["x" * 10**6])
    assert len(read(as_parquet(columns, store_schema=False)).events) == 25_000


def test_parquet_with_20_gb_in_a_column_that_is_not_used_is_read():
    assert len(read(huge_parquet("text")).events) == 20_002


def test_highly_compressible_parquet_without_dictionaries_is_read():
    content = as_parquet({"source": [LONG] * 100_000, "target": ["b"] * 100_000}, use_dictionary=False)
    assert len(read(content).events) == 100_000


@pytest.mark.parametrize("target", [["x" * 2**25], ["x" * 2**20] * 32], ids=["one text", "a shared text"])
def test_the_neighbours_of_a_huge_parquet_row_count(target):
    batch = read(as_parquet({"source": ["a"] * 9, "target": [["b"], target, *[["b"]] * 7]}))
    assert (len(batch.events), [(reject.place, reject.reason) for reject in batch.rejects]) == (8, [(2, "too_large")])


def test_the_neighbours_of_a_huge_row_in_a_workbook_count():
    book = openpyxl.Workbook()
    for row in (["source", "target"], ["a", "b"], ["x" * 30_000] * 600, ["c", "d"]):
        book.active.append(row)
    book.save(sink := io.BytesIO())
    batch = read(sink.getvalue())
    assert (len(batch.events), [(reject.place, reject.reason) for reject in batch.rejects]) == (2, [(3, "too_large")])


def page(fields, results):
    races = [{"season": "2024", "round": "1", "raceName": "A", "date": "2024-03-02", **fields, "Results": results}]
    return {"MRData": {"RaceTable": {"Races": races}}}


@pytest.mark.parametrize(
    "fields", [{"season": "x" * 10**5}, {f"k{k}": 0 for k in range(5000)}], ids=["a long field", "many fields"]
)
def test_a_page_that_repeats_its_fields_in_many_items_is_one_dead_letter(fields):
    events = [EDGE, page(fields, [{"position": "1", "Driver": {"driverId": "a"}}] * 5000), EDGE]
    tracemalloc.start()
    try:
        batch = batch_of(events)
        assert tracemalloc.get_traced_memory()[1] < 2 * 10**8
    finally:
        tracemalloc.stop()
    assert (len(batch.events), [(reject.place, reject.reason) for reject in batch.rejects]) == (2, [(2, "too_large")])
