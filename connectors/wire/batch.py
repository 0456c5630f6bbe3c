"""Batches of validated events, as Arrow columns. Every source delivers its events in this form."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import isnan
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import RunError
from shiftwatch.core.event_kind import EDGES, MATCHES, RACES
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.status import FINAL, VOID
from shiftwatch.core.tick import Tick

NO_OUTCOME, STARTER, RANKED, LAST_RANKED = range(2, 6)
"""The values of the column `outcome` besides a match's 1, 0 and -1. They mark an edge, a starter that was given in a
row of its own, a starter in a whole ranking, and the last starter in one."""
MEMBER_SEPARATOR = "\0"
"""Stands between the members of a line-up in a batch. No name can hold it."""
ROLE_SEPARATOR = "\0"
"""Stands between a role and a party's id, where the id holds only in that role."""
_LABEL = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    {
        "stream": _LABEL,
        "first": pa.string(),
        "second": pa.string(),
        "outcome": pa.int8(),
        "home": pa.int8(),
        "margin": pa.float32(),
        "time": pa.int64(),
        "id": pa.string(),
        "origin": _LABEL,
        "place": pa.int64(),
        "item": pa.int32(),
        "context": pa.string(),
        "first_id": pa.string(),
        "second_id": pa.string(),
        "status": pa.int8(),
        "competition": pa.string(),
        "season": pa.string(),
        "round": pa.float32(),
        "kept": pa.string(),
        "is_arrival": pa.bool_(),
    }
)
"""The columns of a batch of events.

`first` and `second` are an edge's source and target, or a match's teams. `home` is 1 if the first team played at home.
`margin` is the first team's score less the second's, or NaN. `time` is in microseconds since 1970.

A race has a row for each starter. `first` is the competitor, `second` its team or empty, `home` is 1 if it finished,
`margin` is its position or NaN, and `id` is the name of the race.

`first_id` and `second_id` say who a party is, where the input has ids beside names. `status` is one of `core.status`.
`round` is a number that rises through a tournament, or NaN. `kept` has an edge's columns of --keep; see `kept.py`.
`is_arrival` is true where `time` is only the time at which a live source got the event.

`origin` and `place` locate the event in the input, as in "results.csv line" and 14. `item` numbers the events that
share a place, from 1.
"""
_DEFAULTS: dict[str, np.generic] = {
    "outcome": np.int8(NO_OUTCOME),
    "home": np.int8(0),
    "margin": np.float32("nan"),
    "place": np.int64(0),
    "item": np.int32(0),
    "status": np.int8(FINAL),
    "round": np.float32("nan"),
}
"""The values of columns that are not given. A journal leaves such columns out, so these are part of its format."""
_KIND_CODES = np.array([MATCHES.code] * 2 + [EDGES.code] + [RACES.code] * 3 + [MATCHES.code], np.int8)
"""The code of the kind of event, indexed by the column `outcome`."""
_MAX_SHARED_ROWS = 2**17
"""Smaller batches share the memory of the columns that they were not given."""
NO_EVENTS = pa.RecordBatch.from_pylist([], SCHEMA)
VERSION_REASONS = ("fixture", "correction", "taken_back")


@dataclass(frozen=True)
class Reject:
    """An input record that could not be used.

    `origin`, `place` and `item` locate the record, as in `SCHEMA`. `reason` is one of a few fixed words, so it can be a
    metric's label. `data` is the record's bytes.
    """

    origin: str
    place: int
    item: int
    reason: str
    message: str
    data: bytes
    column: str | None = None
    """The column whose `value` was not understood, if the fault lies in one column."""
    value: str = ""
    count: int = 1
    """The number of events or items that it stands for."""
    truncated: bool = False
    """Whether `data` leaves some of them out."""

    @property
    def position(self) -> str:
        return f"{self.origin} {self.place}" + (f" item {self.item}" if self.item else "")

    def __str__(self) -> str:
        return f"{self.position}: {self.message}"


@dataclass
class Batch:
    """Events from a source, with the rows that were left out and the source's position."""

    events: pa.RecordBatch = field(default_factory=lambda: NO_EVENTS)
    rejects: list[Reject] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """The number of rows left out on purpose, by reason."""
    position: dict[str, Any] = field(default_factory=dict)
    """Where the source resumes after this batch."""
    gaps: int = 0
    """The number of times that the source found events lost before they could be read."""
    doubts: list[str] = field(default_factory=list)
    """Warnings for the user about how the input was read."""
    presets: set[str] = field(default_factory=set)
    """The names of the presets that read the rows."""
    arrivals: Ints | None = None
    """When each event reached a live source, if that is known. It stands in for a missing time."""
    deleted: list[str] = field(default_factory=list)
    """The accounts that were deleted after these events."""
    tick: Tick | None = None
    """A tick that follows the events."""
    on_durable: Callable[["IngestResult"], None] | None = None
    """Called once a checkpoint holds the events."""


@dataclass(frozen=True)
class IngestResult:
    """Counts of the input that was accepted and left out. A late event is older than one that came before it."""

    accepted: int = 0
    late: int = 0
    gaps: int = 0
    rejects: Sequence[Reject] = ()
    skipped: Counter[str] = field(default_factory=Counter)
    races: int = 0
    """The races that these events began."""

    @property
    def versions(self) -> int:
        """The skipped rows that were used all the same, though they are no new events."""
        return sum(self.skipped[reason] for reason in VERSION_REASONS)

    @staticmethod
    def of(batch: Batch) -> "IngestResult":
        """Returns the result of `batch` before any event is ingested: its gaps, rejects and skipped rows."""
        return IngestResult(gaps=batch.gaps, rejects=batch.rejects, skipped=batch.skipped)

    @staticmethod
    def total(parts: Sequence["IngestResult"]) -> "IngestResult":
        return IngestResult(
            sum(part.accepted for part in parts),
            sum(part.late for part in parts),
            sum(part.gaps for part in parts),
            [reject for part in parts for reject in part.rejects],
            sum((part.skipped for part in parts if part.skipped), Counter()),
            sum(part.races for part in parts),
        )


def joined(batches: Iterable[Batch]) -> Batch:
    """Concatenates batches into one. Later positions override earlier ones."""
    total = Batch()
    parts = []
    for batch in batches:
        parts += [batch.events] if len(batch.events) else []
        total.rejects += batch.rejects
        total.skipped += batch.skipped
        total.doubts += batch.doubts
        total.presets |= batch.presets
        total.gaps += batch.gaps
        total.position |= batch.position
    try:
        total.events = pa.concat_batches(parts) if len(parts) > 1 else next(iter(parts), NO_EVENTS)
    except (pa.ArrowInvalid, pa.ArrowCapacityError):
        raise RunError("a column of names is past the limit of 2 GB; watch streams an ordered file instead") from None
    return total


def events_of(columns: Mapping[str, Any]) -> pa.RecordBatch:
    """Builds a batch of events from some of its columns. The others are null, or have their value in `_DEFAULTS`."""
    count = len(columns["first"])
    blank = _shared_blank(1 << count.bit_length()) if count < _MAX_SHARED_ROWS else _blank(count)
    return pa.record_batch([columns[name] if name in columns else own[:count] for name, own in blank.items()], SCHEMA)


def _blank(count: int) -> dict[str, pa.Array]:
    def missing(field: pa.Field) -> pa.Array:
        if field.name in _DEFAULTS:
            return pa.array(np.full(count, _DEFAULTS[field.name]))
        return labels("", count) if field.type == _LABEL else pa.nulls(count, field.type)

    return {field.name: missing(field) for field in SCHEMA}


_shared_blank = cache(_blank)


def given_columns(events: pa.RecordBatch) -> dict[str, pa.Array]:
    """The columns that `events_of` would not restore. For edges, that is under half of the bytes."""
    columns = zip(events.schema.names, events.columns, strict=True)
    return {name: column for name, column in columns if not len(column) or not _is_default(name, column)}


def _is_default(name: str, column: pa.Array) -> bool:
    if name not in _DEFAULTS:
        return bool(column.null_count == len(column))
    # Bits are compared, since NaN does not equal itself.
    bits = f"u{_DEFAULTS[name].itemsize}"
    return bool((column.to_numpy().view(bits) == _DEFAULTS[name].view(bits)).all())


def labels(text: str, count: int) -> pa.DictionaryArray:
    """Returns a dictionary-encoded column that repeats `text` `count` times."""
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), pa.array([text]))


def numbers(events: pa.RecordBatch, column: str) -> Array:
    """Returns a numeric column as a writable copy, since numba compiles each kernel again for read-only arrays."""
    return np.array(events[column].to_numpy())


def kind_codes(events: pa.RecordBatch) -> Array:
    """Returns each event's kind, as its index in `KINDS`."""
    return np.asarray(_KIND_CODES[events["outcome"].to_numpy()])


def is_bare_deletion(events: pa.RecordBatch) -> Flags:
    """Returns which rows take an event back by its id alone. Such a row has the form of a match without sides."""
    is_void = events["status"].to_numpy() == VOID
    return np.asarray(
        is_void & pc.equal(events["first"], "").to_numpy(zero_copy_only=False) if is_void.any() else is_void
    )


def first_kind(events: pa.RecordBatch) -> int:
    """The kind of a stream's first event. A bare deletion has none."""
    return int(kind_codes(events)[is_bare_deletion(events).argmin()])


def is_plain(events: pa.RecordBatch) -> Flags:
    """Returns which events are edges, or matches between single competitors without a context."""
    if ((kinds := kind_codes(events)) == EDGES.code).all():
        return np.ones(len(events), np.bool_)
    plain = (
        (kinds != RACES.code) & ~is_bare_deletion(events) & events["context"].is_null().to_numpy(zero_copy_only=False)
    )
    for side in ("first", "second"):
        plain &= ~pc.match_substring(events[side], MEMBER_SEPARATOR).to_numpy(zero_copy_only=False)
    return np.asarray(plain)


def names_in(events: pa.RecordBatch) -> tuple[pa.StringArray, Array]:
    """Returns every name in the events, in order.

    Also each event's number of names in `first`, `second` and `context`.
    """
    fields = [pc.if_else(pc.equal(events[name], ""), None, events[name]) for name in ("first", "second", "context")]
    counts = [pc.add(pc.count_substring(own, MEMBER_SEPARATOR), 1).fill_null(0).to_numpy() for own in fields]
    texts = pc.binary_join_element_wise(*fields, MEMBER_SEPARATOR, null_handling="skip")
    texts = texts.filter(pc.not_equal(texts, ""))
    return pc.split_pattern(texts, MEMBER_SEPARATOR).flatten(), np.stack(counts, axis=1)


def count_names(events: pa.RecordBatch) -> int:
    """Returns the number of names in the events, with repeats."""
    return 2 * len(events) if is_plain(events).all() else int(names_in(events)[1].sum())


def members(side: str) -> str | list[str]:
    """Returns a match's side as users give it: a name, or a list of them."""
    return side.split(MEMBER_SEPARATOR) if MEMBER_SEPARATOR in side else side


def starter_fields(row: dict[str, Any]) -> dict[str, Any]:
    """Returns a batch's row of a race as users give it."""
    position = None if isnan(row["margin"]) else int(row["margin"]) if row["margin"].is_integer() else row["margin"]
    result = {"position": position, "team": row["second"] or None, "status": "finished" if row["home"] else "DNF"}
    return {"event": row["id"] or f"{row['origin']} {row['place']}.{row['item']}", "competitor": row["first"], **result}


def text_buffers(column: pa.StringArray) -> tuple[Array, Array]:
    """Returns a text column's UTF-8 bytes, and the offsets at which each value starts and the last one ends."""
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets or bytes(4), np.int32)[column.offset : column.offset + len(column) + 1]
    return np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]].copy(), bounds.astype(np.int64) - bounds[0]


def text_column(text: Array, bounds: Array) -> pa.LargeStringArray:
    """Builds a text column from bytes and offsets. The inverse of `text_buffers`."""
    return pa.LargeStringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds), pa.py_buffer(text))


def starts_of_runs(*keys: Array) -> Ints:
    """Returns the indices at which a run of rows with equal keys starts."""
    is_new = np.ones(len(keys[0]), np.bool_)
    is_new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(is_new)


def by_stream(events: pa.RecordBatch) -> list[tuple[str, Array, pa.RecordBatch]]:
    """Splits events by stream. Returns each stream's name, row numbers and events, in order of first appearance."""
    if not len(events):
        return []
    names = events["stream"].dictionary.to_pylist()
    codes = events["stream"].indices.to_numpy()
    if len(names) == 1:
        return [(names[0], np.arange(len(events)), events)]
    order = np.argsort(codes, kind="stable")
    bounds = np.searchsorted(codes[order], np.arange(len(names) + 1)).tolist()
    grouped = events.take(order)
    spans = [(name, a, b) for name, a, b in zip(names, bounds, bounds[1:], strict=False) if a < b]
    return [(name, order[a:b], grouped[a:b]) for name, a, b in sorted(spans, key=lambda span: order[span[1]])]
