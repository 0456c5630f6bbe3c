"""Corrects the hourly history behind the seasonal baseline: it leaves out outages, and follows a new level of traffic.

The history's medians would do both by themselves, but only after a week.
"""

import numpy as np

from shiftwatch.core.native.arrays import Row, Table, inline, subroutine
from shiftwatch.core.signals.volume.baseline import HOURS, MIN_MARGIN, WEEK_HOURS
from shiftwatch.core.signals.volume.clock import SCALES
from shiftwatch.core.signals.volume.runs import MIN_EXCESS_ACTS

_BLOCK_HOURS = 6
"""A level is lasting if it holds in each block of this length for a whole day. A surge fills only some of them."""
_MIN_LEVEL_ACTS = 200.0
"""The fewest acts in a day, at the higher of the two levels, from which a new level can be told."""


@inline
def fill_outage(clock: Row, hours: Table, age: int) -> None:
    """Gives the hour `age` the highs and counts of a week or a day earlier, if it was part of an outage.

    Its lows stay, and an outage never begins at an hour that was filled last week. So a weekly pause becomes usual.
    """
    hour = hours[age % HOURS]
    earlier = hours[(age - (WEEK_HOURS if age >= WEEK_HOURS else 24)) % HOURS]
    clock["missed"] = 0.0 if age < 24 or hour["acts"] else clock["missed"] + earlier["acts"] * (not earlier["filled"])
    hour["filled"] = clock["missed"] >= MIN_EXCESS_ACTS
    if hour["filled"]:
        hour["edges"] = earlier["edges"]
        hour["acts"] = earlier["acts"]
        for scale in range(SCALES):
            hour["high"][scale] = earlier["high"][scale]


@inline
def _block_acts(hours: Table, end: int) -> float:
    """The acts in the block that ends before the hour `end`."""
    acts = 0.0
    for age in range(end - _BLOCK_HOURS, end):
        acts += hours[age % HOURS]["acts"]
    return acts


@subroutine
def _level_ratio(hours: Table, age: int) -> float:
    """The ratio of the last day's level to the level before, or 1 unless that day shows a lasting change.

    Each block must be beyond all of the week's earlier days, so a holiday that is as quiet as a weekend is no change.
    """
    now = before = 0.0
    direction = 0
    for end in range(age, age - 24, -_BLOCK_HOURS):
        acts = _block_acts(hours, end)
        least = np.inf
        most = total = 0.0
        for days in range(2, 8):
            earlier = _block_acts(hours, end - 24 * days)
            least = min(least, earlier)
            most = max(most, earlier)
            total += earlier
        own = int(acts > MIN_MARGIN * most) - int(0 < MIN_MARGIN * acts < least)
        if not own or own == -direction:
            return 1.0
        now += acts
        before += total / 6
        direction = own
    return now / before if before and max(now, before) >= _MIN_LEVEL_ACTS else 1.0


@subroutine
def follow_level(hours: Table, age: int) -> bool:
    """Scales the history before the last day to that day's level, if the level has changed. Returns whether it has.

    The lows are never raised, so a return to the old level is no collapse.
    """
    ratio = _level_ratio(hours, age) if age >= WEEK_HOURS + 24 else 1.0
    if ratio == 1.0:
        return False
    for then in range(max(age - HOURS, 0), age - 24):
        hour = hours[then % HOURS]
        hour["edges"] *= ratio
        hour["acts"] *= ratio
        for scale in range(SCALES):
            hour["high"][scale] *= ratio
            hour["low"][scale] *= min(ratio, 1.0)
    return True
