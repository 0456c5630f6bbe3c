"""Events that can be seen to be good without making a batch of them: they are like one that was, but for their names,
times and scores, and each of those is good in itself."""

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

_MOST_KNOWN = 10_000
_SCALARS = {str, int, float, bool, type(None)}
# Unix times, in seconds or in milliseconds, that nobody could take for anything else.
_SECONDS, _MILLISECONDS = (10**8, 10**10), (10**11, 10**13)
_LARGEST_SCORE = 10**6


class EventShape(NamedTuple):
    """What is left of an event without the values that are good in themselves."""

    stream: str
    kind: EventKind
    rest: Hashable


class _Plan(NamedTuple):
    layout: Layout
    names: tuple[str, ...]
    stream: str | None
    others: tuple[tuple[str, Callable[[Any], bool] | None], ...]
    """Columns, each with the test of a value that is good in itself."""


class KnownShapes:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._known, self._plans = set[Hashable](), dict[tuple[str, ...], _Plan | None]()

    def shape(self, event: dict[str, Any]) -> EventShape | None:
        """None for what must be looked at in full, however often it comes."""
        if (keys := tuple(event)) not in self._plans:
            self._plans = (self._plans if len(self._plans) < _MOST_KNOWN else {}) | {keys: self._plan(keys)}
        if not (plan := self._plans[keys]) or not _SCALARS.issuperset(map(type, event.values())):
            return None
        names = [event[column] for column in plan.names]
        if not all(map(self._is_name, names)):
            return None
        if (
            not (edge := plan.layout.sides == EDGE_SIDES)
            and len({folded(unicodedata.normalize("NFC", str(name))) for name in names[:2]}) < 2
        ):
            return None
        rest: list[object] = [keys]
        for column, good in plan.others:
            value = event[column]
            side = names.index(value) if value in names[:2] and not edge else None
            rest.append(None if good and good(value) else (type(value), value) if side is None else side)
        stream = DEFAULT_STREAM if plan.stream is None else unicodedata.normalize("NFC", str(event[plan.stream]))
        return EventShape(
            folded(stream) if self.reading.fold_names else stream, kind_of_sides(plan.layout.sides), tuple(rest)
        )

    def knows(self, shape: EventShape) -> bool:
        return shape.rest in self._known

    def learn(self, shape: EventShape) -> None:
        """An event of this form has proved good."""
        self._known = self._known if len(self._known) < _MOST_KNOWN else set()
        self._known.add(shape.rest)

    def _plan(self, keys: tuple[str, ...]) -> _Plan | None:
        layout, reading = layout_of(keys, self.reading), self.reading
        if (
            not isinstance(layout, Layout)
            or layout.sides[0] in ("team", *MATCHUP)
            or not set(layout.columns) <= set(keys)
        ):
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
            return bool(_SECONDS[0] <= value < _SECONDS[1] or _MILLISECONDS[0] <= value < _MILLISECONDS[1])
        try:
            return type(value) is str and adapter(kind).validate_python(value, context=self.reading) is not None
        except ValueError:
            return False


def _is_score(value: object) -> bool:
    return type(value) is int and 0 <= value < _LARGEST_SCORE
