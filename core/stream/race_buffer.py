"""The event buffer of a stream of races."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.event_kind import MAX_STARTERS, RACES
from shiftwatch.core.models.plackett_luce.races import Races, ranked
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.stream.event_buffer import NEVER, ContestBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.zone import Zone

BUFFERED_RACES = 5000
BUFFERED_STARTERS = 200_000
"""The buffer holds the latest races that are within both limits."""
_STARTER_ID_COLUMNS = ("competitors", "teams", "contexts")
_GIVEN_COLUMNS = (*_STARTER_ID_COLUMNS, "positions", "finished")
_RACE_COLUMNS = {"keys": np.uint64, "competitions": np.int32, "seasons": np.int32}
"""What a race takes from its first row besides its time, with the types. Each is 0 if it is not given."""


class RaceBuffer(ContestBuffer):
    """The latest races. Its columns include `starts`, the index of each race's first row in `starters`.

    `starters` has the columns `competitors`, `teams`, `contexts`, `positions`, `finished` and `places`, by position.
    """

    starters: ColumnBuffer

    _ID_COLUMNS = ()

    def __init__(self, zone: Zone | None = None, lookback: int | None = None) -> None:
        """A `lookback` replaces both limits."""
        super().__init__(lookback or BUFFERED_RACES, watermark=Watermark(RACES, zone))
        self._max_starters = lookback or BUFFERED_STARTERS
        self.starters = ColumnBuffer(self._max_starters, id_columns=_STARTER_ID_COLUMNS)

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Appends whole races, given with a row for each starter. `races` numbers them in ascending order.

        A race has the time of its first row. `positions` need only be in order.
        """
        if len(events["races"]):
            firsts = np.flatnonzero(np.diff(events["races"], prepend=-1))
            own = {name: np.zeros(len(firsts), kind) for name, kind in _RACE_COLUMNS.items()}
            own |= {name: events[name][firsts] for name in own if name in events}
            super().add({"times": events["times"][firsts], "starts": self.starters.end + firsts, **own})
            self.starters.append(_in_finishing_order(events))
        return {}

    def replace(self, index: int, event: Mapping[str, Array] | None) -> None:
        start, end = self.bounds(index, index + 1).tolist()
        self.starters.splice(start, end, _in_finishing_order(event) if event else {})
        self.get("starts", index + 1, self.end)[:] += (len(event["races"]) if event else 0) - (end - start)
        if not event:
            super().replace(index, None)
            return
        for name in ("competitions", "seasons"):
            if name in event and event[name].any():
                self.get(name, index, index + 1)[0] = event[name][event[name] > 0][-1]

    def starter_rows(self, start: int, end: int) -> dict[str, Array]:
        """A range of races, as `add` takes them."""
        sizes = np.diff(self.bounds(start, end))
        rows = {name: self.column(name, start, end) for name in _GIVEN_COLUMNS}
        rows["races"] = np.repeat(np.arange(end - start), sizes)
        rows["times"] = np.repeat(self.get("stamps", start, end), sizes)
        return rows | {name: np.repeat(self.get(name, start, end), sizes) for name in _RACE_COLUMNS}

    @property
    def rows(self) -> ColumnBuffer:
        return self.starters

    def leaves_at(self, index: int) -> int:
        full = self.row(index) + self._max_starters
        if self.starters.end < full:
            return index + self.lookback if index + self.lookback <= self.end else NEVER
        return index + min(int(np.searchsorted(self.bounds(index, self.end), full)), self.lookback)

    def keep_history(self, is_needed: bool) -> None:
        super().keep_history(is_needed)
        self.starters.capacity = 2 * (self._max_starters + MAX_STARTERS) if is_needed else self._max_starters

    def row(self, index: int) -> int:
        """The index in `starters` at which a race starts."""
        return self.starters.end if index == self.end else int(self.get("starts", index, index + 1)[0])

    def bounds(self, start: int, end: int) -> Ints:
        """The rows in `starters` at which each of these races starts, and the last one ends."""
        return np.append(self.get("starts", start, end), self.row(end))

    def indices(self, start: int, end: int) -> Ints:
        """The index of each starter's race, for a range of races."""
        return np.repeat(np.arange(start, end), np.diff(self.bounds(start, end)))

    def column(self, name: str, start: int, end: int) -> Array:
        """One column of `starters`, for a range of races."""
        return self.starters.get(name, self.row(start), self.row(end))

    def races(self, start: int, end: int) -> Races:
        bounds = self.bounds(start, end)
        return Races(bounds - bounds[0], self.column("competitors", start, end), self.column("places", start, end))

    def oldest_index(self, now: int) -> int:
        if (oldest := super().oldest_index(now)) >= now:
            return oldest
        return oldest + int(np.searchsorted(self.get("starts", oldest, now), self.row(now) - self._max_starters))


def _in_finishing_order(rows: Mapping[str, Array]) -> dict[str, Array]:
    order, places = ranked(rows["races"], rows["positions"], rows["finished"])
    return {name: rows[name][order] for name in _GIVEN_COLUMNS} | {"places": places}
