"""A fast path that accepts a single event without validating a batch.

An event is known to be valid if it differs from an earlier valid event only in names, times and scores, and each of
those is valid by itself. A match with the same difference in scores then has the same result, too.
"""

import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.formats.json.exports import presets_for
from shiftwatch.connectors.reading.formats.json.objects import layout_of
from shiftwatch.connectors.reading.layout import (
    BY_ID,
    EDGE_SIDES,
    MATCHUP,
    PARTY_IDS,
    RACE_SIDES,
    TEAM_OPPONENT,
    Layout,
    kind_of_sides,
)
from shiftwatch.connectors.reading.values.names import is_ordinary
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR, Batch, events_of, labels
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading, folded
from shiftwatch.connectors.wire.times import LATEST
from shiftwatch.core.event_kind import EDGES, MAX_LINEUP, EventKind
from shiftwatch.core.status import FINAL
from shiftwatch.core.units import NO_TIME, SECOND

_MAX_CACHED = 10_000
"""The caches of shapes and of plans are each emptied at this size, which bounds their memory."""
_SCALARS = {str, int, float, bool, type(None)}
_UNIX_SECONDS = (10**8, 10**10)
"""The range of numbers that can only be Unix times in seconds."""
_UNIX_MILLIS = (10**11, 10**13)
"""The range of numbers that can only be Unix times in milliseconds."""
_MAX_SCORE = 10**6
"""A whole score below this is valid by itself."""


PlainEdge = tuple[str, str, str, str | None, int]
"""An edge's stream, source, target, id and timestamp."""


def plain_batch(rows: Sequence[PlainEdge]) -> Batch:
    """Builds a batch of edges without validating them again, which for a few edges takes a tenth of the time."""
    *texts, times = zip(*rows, strict=True)
    streams, sources, targets, ids = (pa.array(own, pa.string()) for own in texts)
    columns = {"stream": streams.dictionary_encode(), "first": sources, "second": targets, "id": ids}
    columns |= {
        "time": np.array(times, np.int64),
        "origin": labels("event", len(rows)),
        "place": np.arange(len(rows)) + 1,
    }
    return Batch(events_of(columns))


class PlainMatch(NamedTuple):
    """A final result without a context, as validation would give it."""

    sides: Sequence[Sequence[str]]
    result: tuple[int, int, float]
    """The columns `outcome`, `home` and `margin`."""
    time: int
    id: str | None
    competition: str | None


class EventShape(NamedTuple):
    """An event's stream and kind, and in `rest` its keys and those values that are not valid by themselves."""

    stream: str
    kind: EventKind
    rest: Hashable
    time: int
    """The event's timestamp, `NO_TIME` if it has none, or `LATEST` if only full validation can tell."""
    sides: tuple[list[str], list[str]]
    """The members of each side, in order of name."""
    id: str | None
    row: PlainEdge | None
    """The event as validation would give it, if it is an edge that needs no cleaning or filtering."""


class _Plan(NamedTuple):
    """How to take the shape of events with one set of keys. It names their columns."""

    kind: EventKind
    sides: tuple[str, str]
    stream: str | None
    id: str | None
    has_ids: bool
    """Whether the column `id` is used as one."""
    scores: tuple[str, ...]
    others: tuple[str, ...]
    time: tuple[str, Any] | None
    """The column of the time, and its pydantic type."""
    is_plain: bool
    """Whether validation keeps names and rows as they are."""


class _Result(NamedTuple):
    """What validation made of a match. `step` is -1 if it swapped the sides."""

    step: int
    result: tuple[int, int, float]
    competition: str | None


class KnownShapes:
    """A cache of the shapes of events that have passed full validation."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._known = dict[Hashable, _Result | None]()
        self._plans = dict[tuple[str, ...], _Plan | None]()
        self._last_time: tuple[Any, Any, int | None] = None, None, None

    def shape(self, event: dict[str, Any]) -> EventShape | None:
        """Returns the event's shape, or None if such an event always needs full validation."""
        if (keys := tuple(event)) not in self._plans:
            self._plans = (self._plans if len(self._plans) < _MAX_CACHED else {}) | {keys: self._plan(keys)}
        if not (plan := self._plans[keys]):
            return None
        cells = event[plan.sides[0]], event[plan.sides[1]]
        lineups = 0 if plan.kind is EDGES else (type(cells[0]) is list) + (type(cells[1]) is list)
        if sum(map(_SCALARS.__contains__, map(type, event.values()))) + lineups != len(keys):
            return None
        sides = self._members(cells[0]), self._members(cells[1])
        stream = DEFAULT_STREAM if plan.stream is None else self._name(event[plan.stream])
        event_id = plan.id and self._name(event[plan.id])
        if not (sides[0] and sides[1] and stream) or (plan.id and not event_id):
            return None
        if plan.kind is not EDGES and len(set(map(_folded, sides[0] + sides[1]))) < len(sides[0]) + len(sides[1]):
            return None
        rest: list[object] = [keys, lineups, _difference([event[column] for column in plan.scores])]
        for column in plan.others:
            value = event[column]
            rest.append(cells.index(value) if plan.kind is not EDGES and value in cells else (type(value), value))
        time = NO_TIME
        if plan.time:
            value = event[plan.time[0]]
            known = self._time(plan.time[1], value)
            time = LATEST if known is None else known
            rest.append(known is None and (type(value), value))
        stream = folded(stream) if self.reading.fold_names else stream
        event_id = event_id if plan.has_ids else None
        row = None
        if plan.kind is EDGES and plan.is_plain and time != LATEST:
            row = stream, sides[0][0], sides[1][0], event_id, time
            row = row if "".join(filter(None, row[:-1])).isascii() else None
        return EventShape(stream, plan.kind, tuple(rest), time, sides, event_id, row)

    def knows(self, shape: EventShape) -> bool:
        return shape.rest in self._known

    def learn(self, shape: EventShape, batch: Batch) -> None:
        """Records that an event of this shape passed full validation, and gave this batch."""
        self._known = self._known if len(self._known) < _MAX_CACHED else {}
        is_match = shape.kind is not EDGES and len(batch.events) == 1 and not self.reading.fold_names
        self._known[shape.rest] = _result(shape, batch.events.to_pylist()[0]) if is_match else None

    def match(self, shape: EventShape) -> PlainMatch | None:
        """The event of a known shape, if it is a plain match."""
        found = self._known[shape.rest]
        return found and PlainMatch(shape.sides[:: found.step], found.result, shape.time, shape.id, found.competition)

    def _plan(self, keys: tuple[str, ...]) -> _Plan | None:
        layout = layout_of(keys, self.reading)
        reading = self.reading
        if not isinstance(layout, Layout) or presets_for(keys, reading):
            return None
        if layout.sides in (TEAM_OPPONENT, MATCHUP, BY_ID, *RACE_SIDES) or not set(layout.columns) <= set(keys):
            return None
        fields = dict(layout.fields)
        if (
            reading.split
            or reading.aliases
            or {"weight", "context"} & fields.keys()
            or {"time", "date"} <= fields.keys()
        ):
            return None
        kinds = {"time": wire.Time, "date": wire.Date}
        time = next(((fields[field], kind) for field, kind in kinds.items() if field in fields), None)
        if fields.keys() & {*PARTY_IDS.values(), "operation"} and layout.sides == EDGE_SIDES:
            return None
        named = (*layout.sides, "stream", "id", *kinds)
        scores = [column for field, column in fields.items() if field.endswith("_score")]
        others = [column for field, column in fields.items() if field not in named and not field.endswith("_score")]
        return _Plan(
            kind=kind_of_sides(layout.sides),
            sides=(fields[layout.sides[0]], fields[layout.sides[1]]),
            stream=fields.get("stream"),
            id=fields.get("id"),
            has_ids=("id", "") not in reading.mapping,
            scores=tuple(scores),
            others=(*others, *(each.column for each in layout.where)),
            time=time,
            is_plain=not (layout.where or reading.fold_names or reading.keep),
        )

    def _members(self, cell: Any) -> list[str]:
        """A side's names in order. Empty unless each is valid by itself."""
        if type(cell) is not list:
            name = self._name(cell)
            return [name] if name else []
        names = sorted(map(self._name, cell))
        return names if all(names) and len(names) <= MAX_LINEUP else []

    def _name(self, value: object) -> str:
        """A value as validation would give it, if it is a valid name by itself. Otherwise empty."""
        if type(value) is int:
            return str(value) if len(str(value)) <= self.reading.max_name_length else ""
        # Brackets may hold a list, and normalising may make a name three times as long.
        if type(value) is not str or 3 * len(value) > self.reading.max_name_length or "[" in value:
            return ""
        is_plain = value.isprintable() and value == value.strip() and is_ordinary(value)
        return unicodedata.normalize("NFC", value) if is_plain else ""

    def _time(self, kind: Any, value: Any) -> int | None:
        """The timestamp of a value that is valid by itself, or else None."""
        if type(value) in (int, float):
            unit = SECOND if _UNIX_SECONDS[0] <= value < _UNIX_SECONDS[1] else SECOND // 1000
            known = unit == SECOND or _UNIX_MILLIS[0] <= value < _UNIX_MILLIS[1]
            return int(Decimal(repr(value)) * unit) if known else None
        if type(value) is not str:
            return None
        # Matches often share a date.
        if self._last_time[0] is not kind or self._last_time[1] != value:
            try:
                self._last_time = kind, value, adapter(kind).validate_python(value, context=self.reading)
            except ValueError:
                return None
        return self._last_time[2]


_folded = lru_cache(maxsize=_MAX_CACHED)(folded)


def _difference(scores: list[Any]) -> object:
    """The difference of two scores that are valid by themselves. Otherwise the scores, with their types."""
    if len(scores) == 2 and all(type(score) is int and 0 <= score < _MAX_SCORE for score in scores):
        return int(scores[0] - scores[1])
    return tuple((type(score), score) for score in scores)


def _result(shape: EventShape, row: dict[str, Any]) -> _Result | None:
    """What a validated row adds to its shape, if it is a final result and has the shape's sides, time and id."""
    sides = row["first"].split(MEMBER_SEPARATOR), row["second"].split(MEMBER_SEPARATOR)
    step = 1 if sides == shape.sides else -1
    is_alike = (sides[::step], row["time"], row["id"]) == (shape.sides, shape.time, shape.id)
    if not is_alike or row["status"] != FINAL or row["first_id"] or row["second_id"]:
        return None
    return _Result(step, (row["outcome"], row["home"], row["margin"]), row["competition"])
