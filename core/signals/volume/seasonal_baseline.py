"""The seasonal baseline: a stream's usual rate at each hour, from medians of that hour on earlier days and weeks.

The history is a ring buffer of hours. An `age` is a number of hours since the stream began, and its row is `age %
HOURS`. `clock` is a row of `clock.CLOCK`.
"""

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel, larger, row_type

SPANS = np.array([3.0, 30.0, 360.0])
"""The time constants of the three moving averages of the rate, in minutes."""
SCALES = len(SPANS)
_BASELINE_DAYS = 14
"""The number of earlier days in the daily baseline."""
_BASELINE_WEEKS = 4
"""The number of earlier weeks in the weekly baseline."""
WEEK_HOURS = 168
"""Hours in a week."""
HOURS = _BASELINE_WEEKS * WEEK_HOURS + 2
"""The rows of the ring buffer: the weeks of the baseline, the hour before them, and the current hour."""
HOUR_ROW = row_type(
    high=(np.float32, SCALES),
    low=(np.float32, SCALES),
    edges=np.float32,
    acts=np.float32,
    shift=np.int8,
    filled=np.bool_,
)
"""One hour of history: the highest and lowest rate at each scale, its counts, and the time zone's offset in hours.

`filled` marks an hour of an outage, whose highs and counts are copied from an earlier one.
"""
MAIN_SCALE = 1
"""The index of the 30-minute scale, at which a surge's peak and growth are measured."""

_YESTERDAY_DISCOUNT = 1.25
"""Yesterday's high is divided by this before it can raise the baseline, since one day shows less than a median."""


_FIRST_LOW_ROW = SCALES
"""In the result of `_same_hours`, the first row of lows. The rows before it are the highs."""
_EDGES_ROW = 2 * SCALES
"""In the result of `_same_hours`, the row of edge counts."""


@inline
def _median(values: Floats) -> float:
    """The median of sorted values."""
    return float(values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@inline
def _sort(values: Floats) -> None:
    """Sorts a few values by insertion. numba's own sort allocates, which takes most of its time at this size."""
    for k in range(1, len(values)):
        value, at = values[k], k
        while at and values[at - 1] > value:
            values[at], at = values[at - 1], at - 1
        values[at] = value


@kernel
def _same_hours(hours: Table, age: int, shift: int, period: int, count: int) -> Floats:
    """The highs, lows and edge counts of this local hour in the last `count` periods, each row sorted.

    The highs and lows include the hours on either side, since a daily peak is not punctual.
    """
    found = np.empty((_EDGES_ROW + 1, count))
    for k in range(count):
        then = age - (k + 1) * period
        then = max(then + min(max(shift - hours[then % HOURS]["shift"], -1), 1), 0)
        a, b, c = hours[max(then - 1, 0) % HOURS], hours[then % HOURS], hours[(then + 1) % HOURS]
        for scale in range(SCALES):
            found[scale, k] = max(a["high"][scale], b["high"][scale], c["high"][scale])
            found[_FIRST_LOW_ROW + scale, k] = min(a["low"][scale], b["low"][scale], c["low"][scale])
        found[_EDGES_ROW, k] = b["edges"]
    for row in range(len(found)):
        _sort(found[row])
    return found


@inline
def _set_first_day(clock: Row, hours: Table, age: int) -> None:
    """Sets the lows on a stream's first day: the lowest rates before the last hour. `first_day` sets the highs."""
    for scale in range(SCALES):
        clock["low"][scale] = np.inf
        for then in range(max(age - 1, 1)):
            clock["low"][scale] = min(clock["low"][scale], hours[then]["low"][scale])


@kernel
def _set_daily_highs(clock: Row, hours: Table, age: int) -> None:
    """Sets `summit` to the median of the recent days' highest rates."""
    highs = np.empty(min(age // 24, _BASELINE_DAYS))
    for scale in range(SCALES):
        for k in range(len(highs)):
            highs[k] = 0.0
            for then in range(age - 24 * (k + 1), age - 24 * k):
                highs[k] = larger(highs[k], hours[then % HOURS]["high"][scale])
        _sort(highs)
        clock["summit"][scale] = _median(highs)


@kernel
def set_baseline(clock: Row, hours: Table) -> None:
    """Sets the baseline for the hour that starts now: its `high`, `low`, `median_high`, `summit` and `usual`."""
    age = clock["minute"] // 60 - clock["first_minute"] // 60
    if age < 24:
        if clock["way"] < 0:
            _set_first_day(clock, hours, age)
        return
    if age % 24 == 0:
        _set_daily_highs(clock, hours, age)
    days = _same_hours(hours, age, clock["shift"], 24, min(age // 24, _BASELINE_DAYS))
    yesterday = _same_hours(hours, age, clock["shift"], 24, 1)
    for scale in range(SCALES):
        clock["median_high"][scale], clock["low"][scale] = _median(days[scale]), _median(days[_FIRST_LOW_ROW + scale])
        # A high at this hour yesterday raises today's `high`. Yesterday's low gets no such weight.
        clock["high"][scale] = max(yesterday[scale, 0] / _YESTERDAY_DISCOUNT, clock["median_high"][scale])
    clock["usual"] = _median(days[_EDGES_ROW]) / 60
    count = min(age // WEEK_HOURS, _BASELINE_WEEKS)
    if not count:
        return
    weeks = _same_hours(hours, age, clock["shift"], WEEK_HOURS, count)
    for scale in range(SCALES):
        # Of two middle values take the less extreme, so that a weekly pattern is one that most weeks had.
        high, low = weeks[scale, (count - 1) // 2], weeks[_FIRST_LOW_ROW + scale, count // 2]
        clock["median_high"][scale] = max(high, clock["median_high"][scale])
        clock["high"][scale] = max(high, clock["high"][scale])
        clock["low"][scale] = min(low, clock["low"][scale])
    if count > 2:
        clock["usual"] = _median(weeks[_EDGES_ROW]) / 60
