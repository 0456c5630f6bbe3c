"""Makes a live source's ticks from the wall clock."""

import time

from shiftwatch.core.tick import Tick
from shiftwatch.core.units import NO_TIME, SECOND

TICK_SECONDS = 5.0
"""The time between ticks."""
_MAX_BREAK = 30 * SECOND
"""If two ticks are further apart than this, the source was behind or cut off, and was not watched in between."""


def wall_time() -> int:
    """The present time, in microseconds since 1970."""
    return time.time_ns() // 1000


class Ticker:
    """The ticks of one shard."""

    def __init__(self) -> None:
        self._last = NO_TIME

    def is_due(self, now: int) -> bool:
        return abs(now - self._last) >= TICK_SECONDS * SECOND

    def tick(self, now: int) -> Tick:
        """Returns the tick for a time at which the source was connected and had no backlog."""
        since, self._last = self._last if 0 <= now - self._last <= _MAX_BREAK else now, now
        return Tick(now, since)
