"""What is usual at an hour: the medians of the same hour on earlier days and weeks."""

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel, larger, row_type

SPANS = np.array([3.0, 30.0, 360.0])
"""The scales of a rate, in minutes."""
SCALES = len(SPANS)
_DAYS, _WEEKS, WEEK_HOURS = 14, 4, 168
HOURS = _WEEKS * WEEK_HOURS + 2
HOUR_ROW = row_type(high=(np.float32, SCALES), low=(np.float32, SCALES), edges=np.float32)
"""The extremes of the rate in one hour, and its count of edges."""

# Yesterday's high counts for this much less than a habit.
_YESTERDAY = 1.25


_LOWS = SCALES
_EDGES = 2 * SCALES
"""Rows of the table that `_same_hours` returns. Those before `_LOWS` are the highs."""


@inline
def _middle(values: Floats) -> float:
    """The median of sorted values."""
    return float(values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@kernel
def _same_hours(hours: Table, age: int, period: int, count: int) -> Floats:
    """The highs, lows and edge counts of this hour in the last `count` periods, each row sorted.

    The highs and lows include the hours on either side, since a daily peak is not punctual.
    """
    found = np.empty((_EDGES + 1, count))
    for k in range(count):
        then = age - (k + 1) * period
        a, b, c = hours[max(then - 1, 0) % HOURS], hours[then % HOURS], hours[(then + 1) % HOURS]
        for scale in range(SCALES):
            found[scale, k] = max(a["high"][scale], b["high"][scale], c["high"][scale])
            found[_LOWS + scale, k] = min(a["low"][scale], b["low"][scale], c["low"][scale])
        found[_EDGES, k] = b["edges"]
    for row in range(len(found)):
        found[row].sort()
    return found


@inline
def _first_day(clock: Row, hours: Table, age: int) -> None:
    """There is no yesterday. Anything seen before the last hour is usual."""
    seen, edges = max(age - 1, 1), np.float32(0)
    for scale in range(SCALES):
        high, low = 0.0, np.inf
        for then in range(seen):
            high, low = max(high, hours[then]["high"][scale]), min(low, hours[then]["low"][scale])
        clock["high"][scale] = clock["summit"][scale] = clock["habit"][scale] = high
        clock["low"][scale] = low
    for then in range(seen):
        edges += hours[then]["edges"]
    clock["usual"] = edges / (60 * seen - clock["born"] % 60)


@inline
def _summits(clock: Row, hours: Table, age: int) -> None:
    highs = np.empty(min(age // 24, _DAYS))
    for scale in range(SCALES):
        for k in range(len(highs)):
            highs[k] = 0.0
            for then in range(age - 24 * (k + 1), age - 24 * k):
                highs[k] = larger(highs[k], hours[then % HOURS]["high"][scale])
        highs.sort()
        clock["summit"][scale] = _middle(highs)


@kernel
def expect(clock: Row, hours: Table) -> None:
    """Sets the clock's `high`, `low`, `habit`, `summit` and `usual` for the hour that starts now."""
    age = clock["minute"] // 60 - clock["born"] // 60
    if age < 24:
        if clock["way"] < 0:
            _first_day(clock, hours, age)
        return
    if age % 24 == 0:
        _summits(clock, hours, age)
    days, yesterday = _same_hours(hours, age, 24, min(age // 24, _DAYS)), _same_hours(hours, age, 24, 1)
    for scale in range(SCALES):
        clock["habit"][scale], clock["low"][scale] = _middle(days[scale]), _middle(days[_LOWS + scale])
        # What came at this hour yesterday is no news today. It is not held against today's lows, though.
        clock["high"][scale] = max(yesterday[scale, 0] / _YESTERDAY, clock["habit"][scale])
    clock["usual"] = _middle(days[_EDGES]) / 60
    count = min(age // WEEK_HOURS, _WEEKS)
    if not count:
        return
    weeks = _same_hours(hours, age, WEEK_HOURS, count)
    for scale in range(SCALES):
        # A weekly habit is one that most weeks had.
        high, low = weeks[scale, (count - 1) // 2], weeks[_LOWS + scale, count // 2]
        clock["habit"][scale], clock["high"][scale] = max(high, clock["habit"][scale]), max(high, clock["high"][scale])
        clock["low"][scale] = min(low, clock["low"][scale])
    if count > 2:
        clock["usual"] = _middle(weeks[_EDGES]) / 60
