"""A fast path that accepts a single event without validating a batch.

An event is known to be valid if it differs from an earlier valid event only in names, times and scores, and each of
those is valid by itself.
"""

import unicodedata
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.formats.json.exports import presets_for
from shiftwatch.connectors.reading.formats.json.objects import layout_of
from shiftwatch.connectors.reading.layout import (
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
from shiftwatch.connectors.wire.batch import Batch, events_of, labels
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading, folded
from shiftwatch.connectors.wire.times import LATEST
from shiftwatch.core.event_kind import EventKind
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


class EventShape(NamedTuple):
    """An event's stream and kind, and in `rest` its keys and those values that are not valid by themselves."""

    stream: str
    kind: EventKind
    rest: Hashable
    time: int
    """The event's timestamp, `NO_TIME` if it has none, or `LATEST` if only full validation can tell."""
    row: PlainEdge | None
    """The event as validation would give it, if it is an edge that needs no cleaning or filtering."""


class _Plan(NamedTuple):
    """How to take the shape of events with one set of keys. `names` are the columns of the sides, stream and id."""

    layout: Layout
    names: tuple[str, ...]
    stream: str | None
    id: str | None
    others: tuple[tuple[str, Callable[[Any], bool] | None], ...]
    """The other columns, each with any test for a value that is valid by itself."""
    time: tuple[str, Any] | None
    """The column of the time, and its pydantic type."""


class KnownShapes:
    """A cache of the shapes of events that have passed full validation."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._known = set[Hashable]()
        self._plans = dict[tuple[str, ...], _Plan | None]()

    def shape(self, event: dict[str, Any]) -> EventShape | None:
        """Returns the event's shape, or None if such an event always needs full validation."""
        if (keys := tuple(event)) not in self._plans:
            self._plans = (self._plans if len(self._plans) < _MAX_CACHED else {}) | {keys: self._plan(keys)}
        if not (plan := self._plans[keys]) or not _SCALARS.issuperset(map(type, event.values())):
            return None
        names = [event[column] for column in plan.names]
        if not all(map(self._is_name, names)):
            return None
        edge = plan.layout.sides == EDGE_SIDES
        if not edge and len({folded(unicodedata.normalize("NFC", str(name))) for name in names[:2]}) < 2:
            return None
        rest: list[object] = [keys]
        for column, is_valid in plan.others:
            value = event[column]
            side = names.index(value) if value in names[:2] and not edge else None
            rest.append(None if is_valid and is_valid(value) else (type(value), value) if side is None else side)
        time = NO_TIME
        if plan.time:
            value = event[plan.time[0]]
            known = self._time(plan.time[1], value)
            time = LATEST if known is None else known
            rest = [*rest, known is None and (type(value), value)]
        stream = DEFAULT_STREAM if plan.stream is None else unicodedata.normalize("NFC", str(event[plan.stream]))
        stream = folded(stream) if self.reading.fold_names else stream
        row = None
        if edge and time != LATEST and not (plan.layout.where or self.reading.fold_names or self.reading.keep):
            texts = list(map(str, names))
            if "".join(texts).isascii():
                row = stream, texts[0], texts[1], plan.id and str(event[plan.id]), time
        return EventShape(stream, kind_of_sides(plan.layout.sides), tuple(rest), time, row)

    def knows(self, shape: EventShape) -> bool:
        return shape.rest in self._known

    def learn(self, shape: EventShape) -> None:
        """Records that an event of this shape passed full validation."""
        self._known = self._known if len(self._known) < _MAX_CACHED else set()
        self._known.add(shape.rest)

    def _plan(self, keys: tuple[str, ...]) -> _Plan | None:
        layout = layout_of(keys, self.reading)
        reading = self.reading
        if not isinstance(layout, Layout) or presets_for(keys, reading):
            return None
        if layout.sides in (TEAM_OPPONENT, MATCHUP, *RACE_SIDES) or not set(layout.columns) <= set(keys):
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
        named = [field for field in (*layout.sides, "stream", "id") if field in fields]
        others: list[tuple[str, Callable[[Any], bool] | None]] = [
            (column, _is_score if field.endswith("_score") else None)
            for field, column in fields.items()
            if field not in named and field not in kinds
        ]
        id_column = None if ("id", "") in reading.mapping else fields.get("id")
        others += [(each.column, None) for each in layout.where]
        return _Plan(
            layout, tuple(fields[field] for field in named), fields.get("stream"), id_column, tuple(others), time
        )

    def _is_name(self, value: object) -> bool:
        if type(value) is int:
            return len(str(value)) <= self.reading.max_name_length
        # Brackets may hold a list, and normalising may make a name three times as long.
        plain = type(value) is str and value.isprintable() and "[" not in value and value == value.strip()
        return plain and is_ordinary(str(value)) and 0 < 3 * len(str(value)) <= self.reading.max_name_length

    def _time(self, kind: Any, value: Any) -> int | None:
        """The timestamp of a value that is valid by itself, or else None."""
        if type(value) in (int, float):
            unit = SECOND if _UNIX_SECONDS[0] <= value < _UNIX_SECONDS[1] else SECOND // 1000
            known = unit == SECOND or _UNIX_MILLIS[0] <= value < _UNIX_MILLIS[1]
            return int(Decimal(repr(value)) * unit) if known else None
        try:
            return adapter(kind).validate_python(value, context=self.reading) if type(value) is str else None
        except ValueError:
            return None


def _is_score(value: object) -> bool:
    return type(value) is int and 0 <= value < _MAX_SCORE
