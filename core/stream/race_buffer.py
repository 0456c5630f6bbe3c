"""The event buffer of a stream of races."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.event_kind import RACES
from shiftwatch.core.models.plackett_luce.races import Races, ranked
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.zone import Zone

_BUFFERED_RACES = 5000
BUFFERED_STARTERS = 200_000
"""The buffer holds the latest races that are within both limits."""
_STARTER_ID_COLUMNS = ("competitors", "teams", "contexts")


class RaceBuffer(EventBuffer):
    """The latest races. Its own column is `starts`, the index of each race's first row in `starters`.

    `starters` has the columns `competitors`, `teams`, `contexts`, `places` and `finished`, in finishing order.
    """

    starters: ColumnBuffer

    _ID_COLUMNS = ()

    def __init__(self, zone: Zone | None = None) -> None:
        super().__init__(_BUFFERED_RACES, watermark=Watermark(RACES, zone))
        self.starters = ColumnBuffer(BUFFERED_STARTERS, id_columns=_STARTER_ID_COLUMNS)

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Appends whole races, given with a row for each starter. `races` numbers them in ascending order.

        A race has the time of its first row. `positions` need only be in order.
        """
        if len(events["races"]):
            firsts = np.flatnonzero(np.diff(events["races"], prepend=-1))
            order, places = ranked(events["races"], events["positions"], events["finished"])
            super().add({"times": events["times"][firsts], "starts": self.starters.end + firsts})
            columns = {name: events[name][order] for name in (*_STARTER_ID_COLUMNS, "finished")}
            self.starters.append(columns | {"places": places})
        return {}

    def row(self, index: int) -> int:
        """The index in `starters` at which a race starts."""
        return self.starters.end if index == self.end else int(self.get("starts", index, index + 1)[0])

    def bounds(self, start: int, end: int) -> Ints:
        """The rows in `starters` at which each of these races starts, and the last one ends."""
        return np.append(self.get("starts", start, end), self.row(end))

    def column(self, name: str, start: int, end: int) -> Array:
        """One column of `starters`, for a range of races."""
        return self.starters.get(name, self.row(start), self.row(end))

    def races(self, start: int, end: int) -> Races:
        bounds = self.bounds(start, end)
        return Races(bounds - bounds[0], self.column("competitors", start, end), self.column("places", start, end))

    def oldest_index(self, now: int) -> int:
        if (oldest := super().oldest_index(now)) >= now:
            return oldest
        return oldest + int(np.searchsorted(self.get("starts", oldest, now), self.row(now) - BUFFERED_STARTERS))
