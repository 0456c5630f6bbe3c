"""A fast path that accepts a single event without validating a batch.

An event is known to be valid if it differs from an earlier valid event only in names, times and scores, and each of
those is valid by itself.
"""

import unicodedata
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

from shiftwatch.connectors.reading.formats.json.objects import layout_of
from shiftwatch.connectors.reading.layout import EDGE_SIDES, MATCHUP, Layout, kind_of_sides
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading, folded
from shiftwatch.core.event_kind import EventKind

_MAX_CACHED = 10_000
"""The caches of shapes and of plans are each emptied at this size, which bounds their memory."""
_SCALARS = {str, int, float, bool, type(None)}
_UNIX_SECONDS = (10**8, 10**10)
"""The range of numbers that can only be Unix times in seconds."""
_UNIX_MILLIS = (10**11, 10**13)
"""The range of numbers that can only be Unix times in milliseconds."""
_MAX_SCORE = 10**6
"""A whole score below this is valid by itself."""


class EventShape(NamedTuple):
    """An event's stream and kind, and in `rest` its keys and those values that are not valid by themselves."""

    stream: str
    kind: EventKind
    rest: Hashable


class _Plan(NamedTuple):
    """How to take the shape of events with one set of keys. `names` are the columns of the sides, stream and id."""

    layout: Layout
    names: tuple[str, ...]
    stream: str | None
    others: tuple[tuple[str, Callable[[Any], bool] | None], ...]
    """The other columns, each with any test for a value that is valid by itself."""


class KnownShapes:
    """A cache of the shapes of events that have passed full validation."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._known, self._plans = set[Hashable](), dict[tuple[str, ...], _Plan | None]()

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
        stream = DEFAULT_STREAM if plan.stream is None else unicodedata.normalize("NFC", str(event[plan.stream]))
        stream = folded(stream) if self.reading.fold_names else stream
        return EventShape(stream, kind_of_sides(plan.layout.sides), tuple(rest))

    def knows(self, shape: EventShape) -> bool:
        return shape.rest in self._known

    def learn(self, shape: EventShape) -> None:
        """Records that an event of this shape passed full validation."""
        self._known = self._known if len(self._known) < _MAX_CACHED else set()
        self._known.add(shape.rest)

    def _plan(self, keys: tuple[str, ...]) -> _Plan | None:
        layout, reading = layout_of(keys, self.reading), self.reading
        if not isinstance(layout, Layout):
            return None
        if layout.sides[0] in ("team", *MATCHUP) or not set(layout.columns) <= set(keys):
            return None
        fields = dict(layout.fields)
        if reading.split or reading.aliases or "weight" in fields or {"time", "date"} <= fields.keys():
            return None
        tests = {"time": partial(self._is_time, wire.Time), "date": partial(self._is_time, wire.Date)}
        named = [field for field in (*layout.sides, "stream", "id") if field in fields]
        others = [
            (column, _is_score if field.endswith("_score") else tests.get(field))
            for field, column in fields.items()
            if field not in named
        ]
        others += [(each.column, None) for each in layout.where]
        return _Plan(layout, tuple(fields[field] for field in named), fields.get("stream"), tuple(others))

    def _is_name(self, value: object) -> bool:
        if type(value) is int:
            return len(str(value)) <= self.reading.max_name_length
        # Brackets may hold a list, and normalising may make a name three times as long.
        plain = type(value) is str and value.isprintable() and "[" not in value and value == value.strip()
        return plain and 0 < 3 * len(str(value)) <= self.reading.max_name_length

    def _is_time(self, kind: Any, value: Any) -> bool:
        if type(value) in (int, float):
            return bool(_UNIX_SECONDS[0] <= value < _UNIX_SECONDS[1] or _UNIX_MILLIS[0] <= value < _UNIX_MILLIS[1])
        try:
            return type(value) is str and adapter(kind).validate_python(value, context=self.reading) is not None
        except ValueError:
            return False


def _is_score(value: object) -> bool:
    return type(value) is int and 0 <= value < _MAX_SCORE
