"""Builds the table of a time zone's offsets from the IANA database."""

from bisect import bisect_left
from datetime import timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from shiftwatch.connectors.wire.times import EPOCH
from shiftwatch.core.units import NO_TIME, SECOND, WEEK_SECONDS, YEAR_SECONDS
from shiftwatch.core.zone import Zone

SECONDS = range(-130 * YEAR_SECONDS, 130 * YEAR_SECONDS, WEEK_SECONDS)
"""The times at which a zone is sampled, from 1840 to 2100. Beyond them, its table keeps the nearest offset."""


@cache
def zone_table(name: str | None) -> Zone:
    """The table of the zone with this name, or of UTC."""
    if not name:
        return Zone.utc()
    zone = ZoneInfo(name)

    def offset(second: int) -> int:
        return ((EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset() or timedelta()) // timedelta(seconds=1)

    starts, offsets = [NO_TIME], [offset(SECONDS[0])]
    for second in SECONDS:
        if (now := offset(second)) != offsets[-1]:
            week = range(second - WEEK_SECONDS, second + 1)
            starts.append(SECOND * week[bisect_left(week, True, key=lambda at: offset(at) != offsets[-1])])
            offsets.append(now)
    return Zone(np.array(starts), SECOND * np.array(offsets))
