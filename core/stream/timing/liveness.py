"""Compares a feed's timestamps with the clock of its ticks, to tell a live feed from a replay of history."""

from dataclasses import dataclass
from math import inf

from shiftwatch.core.tick import Tick
from shiftwatch.core.units import MINUTE, NO_TIME

_MAX_OFFSET = 2 * MINUTE
"""A feed is live if its newest timestamp was within this distance of the clock when it came."""
_MIN_STEADY = 10 * MINUTE
"""A feed is also live once its distance from the clock has been steady for this long, as with a wrong time zone."""


@dataclass
class Liveness:
    """What the ticks have shown about one feed. Times are by the ticks' clock."""

    live: bool = False
    offset: int = 0
    """How far the timestamps are behind the clock."""
    heard: int = NO_TIME
    """When the last event came."""
    ticked: int = NO_TIME
    """The time of the last tick."""
    watched_from: int = NO_TIME
    """The start of the time that the ticks cover without a break."""
    events: int = 0
    """The watermark's count of events at the last tick."""
    steady_offset: int = 0
    steady_from: int = NO_TIME
    """Since this time, the offset has stayed near `steady_offset`."""

    def goes_back(self, tick: Tick, newest: int) -> bool:
        """Whether the ticks' clock has been set back. If so, forgets any later time that no event vouches for."""
        if tick.time >= self.ticked - _MAX_OFFSET:
            return False
        self.heard = min(self.heard, max(tick.time, newest))
        self.ticked = self.watched_from = tick.time
        self.steady_from = NO_TIME
        return True

    def last_live_tick(self, newest: int) -> float:
        """The latest start of a first tick that could find events up to `newest` live."""
        return newest + _MAX_OFFSET if self.steady_from == NO_TIME else inf

    def note_events(self, tick: Tick, newest: int, step: int) -> None:
        """Judges the events that came before this tick. `newest` is their latest date, and `step` its resolution."""
        earliest = min(self.ticked, tick.since) if self.live else tick.since
        # The events came between `earliest` and the tick. Take the offset nearest to zero that this allows.
        offset = min(max(earliest - newest - step, 0), tick.time - newest)
        if self.steady_from == NO_TIME or abs(offset - self.steady_offset) > _MAX_OFFSET:
            self.steady_offset, self.steady_from = offset, tick.time
        self.live = abs(offset) <= _MAX_OFFSET or tick.time - self.steady_from >= _MIN_STEADY
        self.offset, self.heard = offset, min(max(newest + step + offset, earliest), tick.time)

    def note_tick(self, tick: Tick) -> None:
        if self.ticked == NO_TIME or tick.since > self.ticked:
            self.watched_from = tick.since
        self.ticked = tick.time
