import csv
import io
import json
import unicodedata
from contextlib import suppress
from math import prod
from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats.json import flat
from shiftwatch.connectors.wire.events import Edge
from tests.connectors.reading.test_files import EDGE_SIDES, FORMS, MATCHES
from tests.support.monitor import batch_of, read, rows

SAMPLES = [
    saved if isinstance(saved := form(table), bytes) else saved.encode()
    for form in FORMS.values()
    for table in (EDGE_SIDES, MATCHES)
]
NOISE = st.binary(max_size=6) | st.sampled_from([b'"', b"\n", b",", b"\r", b"[", b"{", b"\0", b"#", b" ", b"\\", b"\t"])
FIELDS = [
    "source",
    "target",
    "winner",
    "loser",
    "home",
    "away",
    "home_score",
    "away_score",
    "neutral",
    "time",
    "stream",
    "id",
]
KEYS = st.sampled_from([*FIELDS, "did", "time_us", "kind", "commit", "result", "date"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)
NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff\u200b"), min_size=1, max_size=8).map(
    lambda name: f"a{name}z"
)


@given(st.sampled_from(SAMPLES), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 3), NOISE), max_size=4))
def test_a_damaged_file_gives_events_rejects_or_a_plain_error(content, edits):
    for at, length, noise in edits:
        at %= len(content) + 1
        content = content[:at] + noise + content[at + length :]
    with suppress(InputError):
        batch = read(content)
        batch.events.validate(full=True)
        assert all(reject.message for reject in batch.rejects)


def outcomes(batch):
    return len(batch.events) + sum(reject.count for reject in batch.rejects) + batch.skipped.total()


def lists_several(value):
    inner = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    return (isinstance(value, list) and len(value) > 1) or any(map(lists_several, inner))


MEMBERS = st.lists(st.sampled_from(["a", "b", "c", 1, 2, None, 2.5]), max_size=4, unique=True)


@given(st.lists(st.fixed_dictionaries({"source": MEMBERS, "target": MEMBERS, "stream": MEMBERS}), max_size=4))
def test_an_object_with_lists_has_one_outcome_for_each_combination_of_their_members(events):
    assert outcomes(batch_of(events)) == sum(prod(max(len(own), 1) for own in event.values()) for event in events)


@given(st.lists(st.dictionaries(KEYS, VALUES, max_size=9), max_size=6))
def test_every_object_is_accepted_rejected_or_skipped_whatever_its_neighbours(events):
    batch = batch_of(events)
    alone = [outcomes(batch_of([event])) for event in events]
    assert outcomes(batch) == sum(alone)
    assert all(count == 1 for event, count in zip(events, alone, strict=True) if not lists_several(event))
    assert sorted(r.message for r in batch.rejects) == sorted(
        r.message for event in events for r in batch_of([event]).rejects
    )
    assert rows(batch) == [row for event in events for row in rows(batch_of([event]))]


@given(st.lists(st.none() | st.binary(max_size=30), max_size=4))
def test_no_message_goes_unaccounted_for(messages):
    batch = batch_of(messages)
    unnoticed = set(range(1, len(messages) + 1)) - {reject.place for reject in batch.rejects}
    assert all(json.loads(messages[place - 1] or "[]") == [] for place in unnoticed)
    assert batch.skipped["tombstone"] == messages.count(None)


@given(st.text(max_size=6), st.text(max_size=6))
def test_columns_are_judged_as_the_pydantic_model_judges_an_event(source, target):
    try:
        edge = Edge(source=source, target=target)
        expected = [(edge.source, edge.target)]
    except ValidationError:
        expected = []
    assert [row[:2] for row in rows(batch_of([{"source": source, "target": target}]))] == expected


@given(
    st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_what_a_csv_writer_wrote_is_read_back(edges, separator, encoding):
    file = io.StringIO()
    csv.writer(file, delimiter=separator).writerows([("source", "target"), *edges])
    expected = [tuple(unicodedata.normalize("NFC", name) for name in edge) for edge in edges]
    assert [row[:2] for row in rows(read(file.getvalue().encode(encoding)))] == expected


FLAT = [
    {"source": "a", "target": 7, "time": 1_700_000_000},
    {"time": "2024-01-02", "source": "a long name é", "target": -70, "text": "a: 1, {"},
    {"home": "é", "away": "b", "home_score": 1, "away_score": 0, "neutral": False},
]


@given(
    st.sampled_from(FLAT),
    st.lists(
        st.tuples(
            st.integers(0, 999),
            st.integers(0, 3),
            NOISE | st.sampled_from([b"\\udc00", *(bytes([c]) for c in b'0-." \\\t')]),
        ),
        max_size=2,
    ),
)
def test_the_quick_readings_of_json_agree_with_the_careful_one(event, edits):
    line = json.dumps(event, ensure_ascii=False).encode()
    message = b"\n".join([line] * 3)
    for at, length, noise in edits:
        at %= len(message)
        message = message[:at] + noise + message[at + length :]
    messages = [line, message, line + b"\n"]
    careful = batch_of(messages)
    with patch.object(flat, "MIN_LINES", 1):
        fast, as_file = batch_of(messages), _read_or_refused(line + b"\n" + message)
    assert as_file == _read_or_refused(line + b"\n" + message)
    assert repr(fast.events.to_pylist()) == repr(careful.events.to_pylist())
    assert list(map(str, fast.rejects)) == list(map(str, careful.rejects))


def _read_or_refused(content):
    try:
        batch = read(content)
    except InputError as error:
        return str(error)
    return repr(batch.events.to_pylist()), list(map(str, batch.rejects))
