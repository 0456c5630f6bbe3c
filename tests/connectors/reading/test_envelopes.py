import base64
import json

import pytest

from shiftwatch.connectors.reading.formats.json.envelopes import with_headers
from shiftwatch.connectors.wire.times import format_time
from tests.support.monitor import batch_of, finals, json_lines, read, told

WHEN = "2024-02-03T04:05:06Z"
EDGE = {"source": "p", "target": "q"}
ATTRIBUTES = {"specversion": "1.0", "source": "/app", "type": "org.example.follow.created", "id": "7", "time": WHEN}


def events(batch):
    assert not batch.rejects
    return [(row["first"], row["second"], format_time(row["time"])) for row in finals(batch).to_pylist()]


@pytest.mark.parametrize(
    "message",
    [
        ATTRIBUTES | {"data": EDGE},
        ATTRIBUTES | {"data": json.dumps(EDGE)},
        ATTRIBUTES | {"data_base64": base64.b64encode(json.dumps(EDGE).encode()).decode()},
        ATTRIBUTES | {"time": "2030-01-01T00:00:00Z", "data": EDGE | {"created_at": WHEN}},
        with_headers(json.dumps(EDGE).encode(), [(f"ce_{key}", own.encode()) for key, own in ATTRIBUTES.items()]),
    ],
    ids=["object", "text", "base64", "own time", "headers"],
)
def test_a_cloud_event_gives_its_data_and_its_time(message):
    assert events(batch_of([message])) == [("p", "q", WHEN)]


def test_other_headers_change_nothing():
    assert with_headers(b'{"a": 1}', [("ce_id", b"7"), ("trace", None)]) == b'{"a": 1}'


def test_a_cloud_event_is_the_same_by_its_source_and_id_and_may_undo():
    event = ATTRIBUTES | {"data": EDGE}
    undone = event | {"id": "8", "type": "org.example.follow.deleted"}
    assert told(json_lines(event, event, event | {"source": "/web"}, undone)) == "p-q p-q"


def change(operation, row):
    side = "before" if operation == "d" else "after"
    return {"before": None, "after": None, side: row, "source": {"db": "app"}, "op": operation, "ts_ms": 1}


def test_only_new_rows_of_debezium_are_edges():
    batch = batch_of([*(change(operation, EDGE) for operation in "rcud"), change("t", None), None])
    assert (len(events(batch)), batch.skipped["not_new"]) == (2, 2)


def test_debezium_counts_dates_in_days_and_updates_a_match():
    match = {"id": 1, "home": "p", "away": "q", "home_score": 1, "away_score": 0, "match_date": 19756}
    assert events(batch_of([change("c", match)])) == [("p", "q", "2024-02-03T00:00:00Z")]
    assert told(json_lines(change("c", match), change("u", match | {"away_score": 2}))) == "p*<q"


@pytest.mark.parametrize(
    ("kind", "value", "time"),
    [
        ("org.apache.kafka.connect.data.Date", 19756, "2024-02-03T00:00:00Z"),
        ("org.apache.kafka.connect.data.Timestamp", 86_400_000, "1970-01-02T00:00:00Z"),
        ("io.debezium.time.MicroTimestamp", 1_706_933_106_000_000, WHEN),
    ],
)
def test_connect_says_what_its_numbers_mean(kind, value, time):
    decimal = {"field": "home_score", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}}
    schema = {"fields": [{"field": "time", "name": kind}, decimal]}
    match = {"home": "p", "away": "q", "home_score": base64.b64encode(bytes([25])).decode(), "away_score": 1}
    plain = {"schema": schema, "payload": match | {"time": value}}
    changed = {"schema": {"fields": [schema | {"field": "after"}]}, "payload": change("c", plain["payload"])}
    batch = batch_of([plain, changed])
    assert (events(batch), batch.events["margin"].to_pylist()) == ([("p", "q", time)] * 2, [1.5] * 2)


def test_a_mapped_path_into_an_array_gives_each_item_with_its_time():
    chat = {"room": "x", "posts": [{"by": name, "date": WHEN} for name in "ppq"]}
    assert events(read(json.dumps(chat), map=["source=posts.by", "target=room"])) == [(a, "x", WHEN) for a in "ppq"]


def test_a_document_may_break_its_lines_anywhere():
    assert told('{"edges": [{"source": "p", "target": "q"},\n{"source": "q", "target": "p"}\n]}') == "p-q q-p"
