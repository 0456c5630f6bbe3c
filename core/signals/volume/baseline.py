"""The baseline: a stream's usual range of rates at each hour, and how far it can be trusted.

The range comes from medians of the same hour on earlier days and weeks. The fewer days there are, the wider the margin
around it. A stream with no earlier day knows only its last half-hour.

The history is a ring buffer of hours. An `age` is a number of hours since the stream began, and its row is `age %
HOURS`.
"""

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, larger, row_type, smaller, subroutine
from shiftwatch.core.signals.volume.clock import MAIN_SCALE, SCALES, SPANS

MIN_MARGIN = 2.0
"""A surge exceeds a well-known usual high by this factor. A collapse is below the usual low by its square."""
MIN_AGE_MINUTES = 15
"""A younger stream has no baseline."""
_BASELINE_DAYS = 14
"""The number of earlier days in the daily baseline."""
_BASELINE_WEEKS = 4
"""The number of earlier weeks in the weekly baseline."""
WEEK_HOURS = 168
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
_LOWS, _EDGES, _ACTS = SCALES, 2 * SCALES, 2 * SCALES + 1
"""Columns in the result of `_same_hours`. The highs come first."""


@inline
def age_of(clock: Row) -> int:
    """The hours since the history began."""
    return int(clock["minute"] // 60 - clock["first_minute"] // 60)


@inline
def _median(values: Floats, column: int) -> float:
    """The median of a sorted column."""
    return float(values[(len(values) - 1) // 2, column] + values[len(values) // 2, column]) / 2


@inline
def _sort_columns(values: Floats) -> None:
    """Sorts a few rows within each column. It has no branch, so it is many times faster than numba's own sort."""
    for k in range(1, len(values)):
        for at in range(k, 0, -1):
            for column in range(_ACTS + 1):
                upper = values[at - 1, column]
                lower = values[at, column]
                values[at - 1, column] = smaller(upper, lower)
                values[at, column] = larger(upper, lower)


@subroutine
def _same_hours(hours: Table, age: int, shift: int, period: int, count: int) -> Floats:
    """The highs, lows and counts of this local hour in the last `count` periods, each column sorted.

    The highs and lows include the hours on either side, since a daily peak is not punctual.
    """
    found = np.empty((count, _ACTS + 1))
    for k in range(count):
        then = age - (k + 1) * period
        then = max(then + min(max(shift - hours[then % HOURS]["shift"], -1), 1), 0)
        earlier = hours[max(then - 1, 0) % HOURS]
        hour = hours[then % HOURS]
        later = hours[(then + 1) % HOURS]
        for scale in range(SCALES):
            found[k, scale] = max(earlier["high"][scale], hour["high"][scale], later["high"][scale])
            found[k, _LOWS + scale] = min(earlier["low"][scale], hour["low"][scale], later["low"][scale])
        found[k, _EDGES] = hour["edges"]
        found[k, _ACTS] = hour["acts"]
    _sort_columns(found)
    return found


@subroutine
def set_from_earlier_days(clock: Row, hours: Table) -> None:
    """Sets the baseline for the hour that starts now, if the stream has an earlier day."""
    age = age_of(clock)
    count = min(age // 24, _BASELINE_DAYS)
    if not count:
        return
    days = _same_hours(hours, age, clock["shift"], 24, count)
    clock["margin"] = MIN_MARGIN ** (1 + 1 / count)
    clock["usual"] = _median(days, _EDGES) / 60
    clock["usual_acts"] = _median(days, _ACTS) / 60
    for scale in range(SCALES):
        clock["high"][scale] = _median(days, scale)
        clock["low"][scale] = _median(days, _LOWS + scale)
    count = min(age // WEEK_HOURS, _BASELINE_WEEKS)
    if not count:
        return
    weeks = _same_hours(hours, age, clock["shift"], WEEK_HOURS, count)
    for scale in range(SCALES):
        # Of two middle values take the less extreme, so that a weekly pattern is one that most weeks had.
        clock["high"][scale] = max(weeks[(count - 1) // 2, scale], clock["high"][scale])
        clock["low"][scale] = min(weeks[count // 2, _LOWS + scale], clock["low"][scale])
    if count > 2:
        clock["usual"] = _median(weeks, _EDGES) / 60
        clock["usual_acts"] = _median(weeks, _ACTS) / 60


@inline
def set_from_recent_minutes(clock: Row, minutes: int, acts: float, edges: float) -> None:
    """Adds the minutes that have just closed to the baseline of a stream that has no earlier day."""
    age = clock["minute"] - clock["first_minute"]
    gain = smaller(minutes / min(age, SPANS[MAIN_SCALE]), 1.0)
    clock["usual"] += gain * (edges / minutes - clock["usual"])
    clock["usual_acts"] += gain * (acts / minutes - clock["usual_acts"])
    level = clock["usual_acts"]
    # A quiet night and the climb back from it have little weight in this mean, so the return is no surge.
    weight = smaller(acts, level * minutes)
    clock["typical_acts"] += weight
    clock["typical"] += (level - clock["typical"]) * weight / larger(clock["typical_acts"], 1.0)
    # Coarse timestamps put the last known level further back.
    clock["margin"] = MIN_MARGIN ** (1 + (clock["step"] - 1) / SPANS[MAIN_SCALE])
    for scale in range(SCALES):
        clock["high"][scale] = larger(level, clock["typical"])
        clock["low"][scale] = smaller(level, clock["low"][scale]) if age > MIN_AGE_MINUTES else level
