"""The watermark: how far event time has come, in whole ticks, unmoved by a stray timestamp. Expiry runs on it."""

from collections.abc import Iterator

import numpy as np

from shiftwatch.core.native.arrays import Ints, State, Table, columns_of, kernel, row_type, table_of
from shiftwatch.core.units import NO_TIME, SECOND

_TICKS_PER_SPAN = 32
"""Ticks in one --forget-after span. The names that expire at one tick are then too few to look like a change."""
WITNESSES = 3
"""The watermark moves once consecutive events outside the current tick have shown this number of timestamps."""
_MAX_RUN_EVENTS = 100
"""The watermark also moves after this number of consecutive events outside the tick, even with one timestamp."""
_MIN_TICK = 2 * SECOND
"""Microseconds. With ticks this long, a tick's number fits 32 bits until the year 2106."""
_STATE = row_type(time=np.int64, run=np.int64, stamps=np.int64, nearest=np.int64, last=np.int64)
"""The watermark's state.

- `time`: the start of the current tick.
- `run`: the number of consecutive events that would move the watermark in the same direction.
- `stamps`: the number of timestamps in that run, not counting immediate repeats.
- `nearest`, `last`: the run's timestamp that is nearest to `time`, and its latest.
"""


class Watermark:
    """Follows event time in ticks of 1/32 of a span of `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.span = int(seconds * SECOND)
        self.tick = max(-(-self.span // _TICKS_PER_SPAN), _MIN_TICK)
        self._row = np.zeros(1, _STATE)
        self._row["time"] = NO_TIME

    @property
    def time(self) -> int:
        """The timestamp at which the current tick began, or `NO_TIME` before the first tick."""
        return int(self._row[0]["time"])

    def stretches(self, times: Ints) -> Iterator[tuple[slice, bool]]:
        """Splits a batch wherever the watermark moves. Yields each slice, and whether the watermark moved at its end.

        The watermark has already moved when the slice is yielded.
        """
        start = 0
        while start < len(times):
            end, moved = _advance(self._row, times, start, self.tick, self.span)
            yield slice(start, end), moved
            start = end

    def save(self) -> State:
        return columns_of(self._row)

    def load(self, state: State) -> None:
        self._row = table_of(_STATE, state)


@kernel
def _advance(states: Table, times: Ints, start: int, tick: int, span: int) -> tuple[int, bool]:
    """Reads timestamps until the watermark moves. Returns the position after the last one read, and whether it moved.

    The watermark also moves back, if it is more than a span ahead of the events.
    """
    state = states[0]
    for k in range(start, len(times)):
        time, now = times[k], state["time"]
        if time == NO_TIME:
            continue
        if time < now + tick and now <= time + span:
            state["run"] = 0
            continue
        if not state["run"] or (time > now) != (state["nearest"] > now):
            state["run"], state["stamps"], state["nearest"], state["last"] = 0, 0, time, NO_TIME
        state["nearest"] = min(state["nearest"], time) if time > now else max(state["nearest"], time)
        state["run"], state["stamps"], state["last"] = state["run"] + 1, state["stamps"] + (time != state["last"]), time
        if state["stamps"] == WITNESSES or state["run"] == _MAX_RUN_EVENTS:
            state["time"], state["run"] = state["nearest"] // tick * tick, 0
            return k + 1, True
    return len(times), False
