"""Rows of text to a batch of events.

A column is checked whole where it is plainly good. Otherwise pydantic judges each distinct value once.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import TypeAdapter, ValidationError

from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.batch import EDGE, SCHEMA, Batch, Reject, labels, text_buffers
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, NOT_TEXT, Reading
from shiftwatch.connectors.wire.times import EARLIEST, LATEST, NO_TIME, SECOND, UNIT_LIMITS
from shiftwatch.core.arrays import Array, Flags, Ids, Ints

_LONGEST_SHOWN = 60
_SPACE, _DELETE = 32, 127


@dataclass(frozen=True)
class Rows:
    """Decoded rows with one layout. A column is text, and empty where a row has no value."""

    layout: Layout
    column: Callable[[str], pa.StringArray]
    data: Callable[[int], bytes]
    origin: str
    places: Ints
    items: Ids | None = None
    open_ended: bool = False


@dataclass(frozen=True)
class Chunk:
    """What a decoder made of some input."""

    rows: list[Rows] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)


def validate(chunk: Chunk, reading: Reading) -> Batch:
    batch, parts = Batch(rejects=list(chunk.rejects), skipped=+chunk.skipped), []
    for rows in chunk.rows:
        if len(rows.places):
            parts.append(_Check(rows, reading, batch).events())
    if len(parts) > 1:
        batch.events = pa.concat_batches(parts).sort_by([("place", "ascending"), ("item", "ascending")])
    elif parts:
        batch.events = parts[0]
    batch.rejects.sort(key=lambda reject: (reject.place, reject.item))
    return batch


def time_text(rows: Rows) -> pa.StringArray | None:
    """A date column and a time column make one time, where the second holds only a time of day."""
    fields = dict(rows.layout.fields)
    date, time = (rows.column(fields[name]) if name in fields else None for name in ("date", "time"))
    if date is None or time is None:
        return time if date is None else date
    is_clock = pc.match_substring_regex(time, r"^\s*(\d\d?:\d\d[^/]*)?$")
    return pc.if_else(is_clock, pc.binary_join_element_wise(date, pc.utf8_trim_whitespace(time), " "), time)


def kept_times(rows: Rows, reading: Reading) -> Ints:
    """The times alone, of the rows that the filter keeps."""
    check = _Check(rows, reading, Batch())
    times = check.times()
    return np.asarray(times[check.alive & (times != NO_TIME)])


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _flags(column: pa.BooleanArray) -> Flags:
    return np.asarray(column.to_numpy(zero_copy_only=False))


class _Check:
    """A row stays `alive` until it is skipped or rejected, which is noted in `batch` once."""

    def __init__(self, rows: Rows, reading: Reading, batch: Batch) -> None:
        self.rows, self.reading, self.batch = rows, reading, batch
        self.fields = dict(rows.layout.fields)
        self.count = len(rows.places)
        self.items = np.zeros(self.count, np.int32) if rows.items is None else rows.items
        self.alive = np.ones(self.count, np.bool_)
        for column in dict(rows.layout.where):
            wanted = pa.array([value for name, value in rows.layout.where if name == column])
            values = pc.utf8_trim_whitespace(pc.utf8_ltrim(rows.column(column), NOT_TEXT))
            self._skip(~_flags(pc.is_in(values, wanted)), "filtered")

    def events(self) -> pa.RecordBatch:
        one, other = self.rows.layout.shape[:2]
        first, second = self._names(one), self._names(other)
        outcomes, home = np.full(self.count, EDGE, np.int8), np.zeros(self.count, np.int8)
        margins = np.full(self.count, np.nan, np.float32)
        if one != "source":
            same = _flags(pc.equal(first, second))
            self._reject(same, "invalid_result", lambda _: f"{one} and {other} are the same; expected two teams")
            results = self._results(first, second)
            outcomes = np.sign(np.nan_to_num(results)).astype(np.int8)
            margins = results.astype(np.float32) if self.rows.layout.shape[-1].endswith("score") else margins
        if one == "home":
            neutral = self._judged("neutral", wire.Flag, "invalid_result") == 1 if "neutral" in self.fields else False
            home[:] = ~np.asarray(neutral) & (not self.reading.ignore_home)
        streams, ids = labels(DEFAULT_STREAM, self.count), pa.nulls(self.count, pa.string())
        if "stream" in self.fields:
            streams = self._optional_names("stream").fill_null(DEFAULT_STREAM).dictionary_encode()
        if "id" in self.fields:
            ids = self._optional_names("id")
        where = (labels(self.rows.origin, self.count), self.rows.places, self.items)
        events = pa.record_batch(
            [streams, first, second, outcomes, home, margins, self.times(), ids, *where], schema=SCHEMA
        )
        return events if self.alive.all() else events.filter(self.alive)

    def times(self) -> Ints:
        text = time_text(self.rows)
        if text is None or not self.count:
            return np.full(self.count, NO_TIME)
        field, kind = ("time", wire.Time) if "time" in self.fields else ("date", wire.Date)
        if (times := _plain_times(text, numbers_too=field == "time")) is not None:
            return times
        # In JSON, a field that only resembles a time may be an unknown one, and those are ignored.
        guessed = self.rows.open_ended and self.fields[field] not in ("time", dict(self.reading.mapping).get(field))
        values, codes = self._distinct(field, text, kind, None if guessed else "invalid_time")
        return np.array([NO_TIME if value is None else value for value in values], np.int64)[codes]

    def _results(self, first: pa.StringArray, second: pa.StringArray) -> Array:
        shape = self.rows.layout.shape
        if shape[-1] == "loser":
            return np.ones(self.count)
        if shape[-1] == "result":
            text = pc.utf8_trim_whitespace(self._text("result"))
            text = pc.if_else(pc.equal(text, first), "H", pc.if_else(pc.equal(text, second), "A", text))
            margins = self._judged("result", wire.Result, "invalid_result", text)
        else:
            ours, theirs = (self._judged(name, wire.Score, "invalid_score") for name in shape[2:])
            self._reject(np.isnan(ours) != np.isnan(theirs), "invalid_score", lambda _: "only one side has a score")
            margins = ours - theirs
        self._skip(np.isnan(margins), "unplayed")
        return margins

    def _names(self, field: str, optional: bool = False) -> pa.StringArray:
        text = self._text(field)
        used, bounds = text_buffers(text)
        lengths = np.diff(bounds)
        if not optional:
            self._reject(lengths == 0, "missing_field", lambda _: f"{self.fields[field]} is empty; expected a name")
        doubtful = lengths > self.reading.max_name_length
        if len(used) and (used.min() <= _SPACE or used.max() >= _DELETE):
            doubtful |= _flags(pc.match_substring_regex(text, r"^ | $|[^ -~]"))
        if not doubtful.any():
            return text
        if optional:
            text = pc.utf8_trim_whitespace(text)
            doubtful &= _flags(pc.not_equal(text, ""))
        values, codes = self._distinct(field, pc.if_else(doubtful, text, "plain"), wire.Name, "invalid_name", doubtful)
        return pc.if_else(doubtful, pa.array([value or "" for value in values], pa.string()).take(codes), text)

    def _optional_names(self, field: str) -> pa.StringArray:
        names = self._names(field, optional=True)
        return pc.if_else(pc.equal(names, ""), None, names)

    def _text(self, field: str) -> pa.StringArray:
        return self.rows.column(self.fields[field])

    def _judged(self, field: str, kind: Any, reason: str, text: pa.StringArray | None = None) -> Array:
        """A number per row, and NaN where there is none."""
        if text is None:
            text = pc.utf8_ltrim(self._text(field), NOT_TEXT)
        values, codes = self._distinct(field, text, kind, reason)
        return np.array(values, np.float64)[codes]

    def _distinct(
        self, field: str, text: pa.StringArray, kind: Any, reason: str | None, among: Flags | bool = True
    ) -> tuple[list[Any], Ids]:
        encoded, values, faults = text.dictionary_encode(), [], {}
        for code, value in enumerate(encoded.dictionary.to_pylist()):
            try:
                values.append(_adapter(kind).validate_python(value, context=self.reading))
            except ValidationError as error:
                shown = value.lstrip(NOT_TEXT)[:_LONGEST_SHOWN] + "…" * (len(value) > _LONGEST_SHOWN)
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                faults[code] = f'{self.fields[field]} is "{shown}"; {cause}'
                values.append(None)
        codes = encoded.indices.to_numpy()
        if faults and reason:
            self._reject(np.isin(codes, list(faults)) & among, reason, lambda row: faults[codes[row]])
        return values, codes

    def _skip(self, rows: Flags, reason: str) -> None:
        self.batch.skipped += Counter({reason: int((rows & self.alive).sum())})
        self.alive &= ~rows

    def _reject(self, rows: Flags, reason: str, message: Callable[[int], str]) -> None:
        for row in np.flatnonzero(rows & self.alive).tolist():
            place = (self.rows.origin, int(self.rows.places[row]), int(self.items[row]))
            self.batch.rejects.append(Reject(*place, reason, message(row), self.rows.data(row)))
            self.alive[row] = False


def _plain_times(text: pa.StringArray, numbers_too: bool) -> Ints | None:
    """Whole Unix times of one unit, or ISO 8601 throughout."""
    sample = text[0].as_py()
    if numbers_too and sample.isdigit() and pc.all(pc.ascii_is_decimal(text)).as_py():
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(pa.int64()).to_numpy()
            low, high = int(numbers.min()), int(numbers.max())
            unit = sum(high >= limit for limit in UNIT_LIMITS)
            may_be_dates = low < 22_000_000 and high >= 18_000_000
            if unit == sum(low >= limit for limit in UNIT_LIMITS) and not may_be_dates:
                times = numbers // 1000 if unit == 3 else numbers * (SECOND // 1000**unit)
                return np.asarray(times) if times.max() <= LATEST else None
    elif sample[4:5] == "-":
        with suppress(pa.ArrowInvalid):
            zone = "UTC" if sample.endswith("Z") or sample[-6:-5] == "+" else None
            times = text.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
            return np.asarray(times) if times.min() >= EARLIEST and times.max() <= LATEST else None
    return None
