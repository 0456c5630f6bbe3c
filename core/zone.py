"""A time zone, as a table that compiled code can read."""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Flags, Ints, inline
from shiftwatch.core.units import NO_TIME


class Zone(NamedTuple):
    """From each of `starts`, which are in UTC, local time is ahead of UTC by that row of `offsets`. In microseconds."""

    starts: Ints
    offsets: Ints

    @staticmethod
    def utc() -> "Zone":
        return Zone(np.array([NO_TIME]), np.zeros(1, np.int64))

    def is_repeated(self, times: Ints) -> Flags:
        """For each time, whether the clocks will go back and show the same again."""
        rows = np.minimum(self.starts.searchsorted(times, "right"), len(self.starts) - 1)
        return np.asarray(
            (self.starts[rows] - self.offsets[rows - 1] + self.offsets[rows] <= times) & (times < self.starts[rows])
        )

    def to_utc(self, local: Ints) -> Ints:
        """Converts local times. One that is skipped or repeated when the clocks change gets the earlier offset."""
        changes = self.starts[1:] + np.maximum(self.offsets[:-1], self.offsets[1:])
        return np.asarray(local - self.offsets[changes.searchsorted(local, "right")])


@inline
def _row_at(zone: Zone, time: int) -> int:
    """The last row that starts no later than `time`, by binary search."""
    low, high = 0, len(zone.starts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if zone.starts[middle] <= time else (low, middle)
    return low


@inline
def offset_at(zone: Zone, time: int) -> int:
    return int(zone.offsets[_row_at(zone, time)])


@inline
def repeat_delay(zone: Zone, time: int) -> int:
    """If the clocks are about to go back, the microseconds until they show the same as at `time`. Otherwise 0."""
    row = _row_at(zone, time) + 1
    if row == len(zone.starts):
        return 0
    back = zone.offsets[row - 1] - zone.offsets[row]
    return int(back) if time >= zone.starts[row] - back else 0
