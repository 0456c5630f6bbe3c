"""Event time as forgetting sees it: in ticks, and unmoved by a stray time stamp."""

from collections.abc import Iterator

import numpy as np

from shiftwatch.core.native.arrays import Ints, State, Table, columns_of, kernel, row_type, table_of
from shiftwatch.core.units import NO_TIME, SECOND

TICKS = 32
"""To a span. With so many, what goes at one tick is too little to pass for a change."""
WITNESSES = 3
"""So many different stamps in a row show that time has moved."""
# So do this many events in a row, whatever their stamps.
_LONGEST_RUN = 100
# A tick's number then fits 32 bits until the year 2106.
_SHORTEST_TICK = 2 * SECOND
_CLOCK = row_type(time=np.int64, run=np.int64, stamps=np.int64, nearest=np.int64, last=np.int64)
"""`run` events in a row, with so many `stamps`, have been out of this tick. Of their times, one is the `nearest`."""


class Watermark:
    def __init__(self, seconds: float) -> None:
        self.span = int(seconds * SECOND)
        self.tick = max(-(-self.span // TICKS), _SHORTEST_TICK)
        self._row = np.zeros(1, _CLOCK)
        self._row["time"] = NO_TIME

    @property
    def time(self) -> int:
        """When the present tick began."""
        return int(self._row[0]["time"])

    def stretches(self, times: Ints) -> Iterator[tuple[slice, bool]]:
        """The events in stretches, each with whether the clock moves after it. By then, it has moved."""
        start = 0
        while start < len(times):
            end, moved = _advance(self._row, times, start, self.tick, self.span)
            yield slice(start, end), moved
            start = end

    def save(self) -> State:
        return columns_of(self._row)

    def load(self, state: State) -> None:
        self._row = table_of(_CLOCK, state)


@kernel
def _advance(clocks: Table, times: Ints, start: int, tick: int, span: int) -> tuple[int, bool]:
    """It goes back too, if it is more than a span ahead."""
    clock = clocks[0]
    for k in range(start, len(times)):
        time, now = times[k], clock["time"]
        if time == NO_TIME:
            continue
        if time < now + tick and now <= time + span:
            clock["run"] = 0
            continue
        if not clock["run"] or (time > now) != (clock["nearest"] > now):
            clock["run"], clock["stamps"], clock["nearest"], clock["last"] = 0, 0, time, NO_TIME
        clock["nearest"] = min(clock["nearest"], time) if time > now else max(clock["nearest"], time)
        clock["run"], clock["stamps"], clock["last"] = clock["run"] + 1, clock["stamps"] + (time != clock["last"]), time
        if clock["stamps"] == WITNESSES or clock["run"] == _LONGEST_RUN:
            clock["time"], clock["run"] = clock["nearest"] // tick * tick, 0
            return k + 1, True
    return len(times), False
