"""The table of ratings, now and at an earlier event. Zero is the average competitor in it."""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints, Table
from shiftwatch.core.results import Strengths
from shiftwatch.core.units import DAY, NO_TIME, YEAR

_MAX_MISSED_EVENTS = 8
"""A competitor has stopped once it has been idle for more than this number of its usual gaps between events."""
_MAX_IDLE = YEAR
"""It has also stopped once the stream has gone on without it for this long, in microseconds."""
LONG_BREAK = 45 * DAY
"""A stream that has no event for this long is between two seasons."""
SETTLED_GAPS = 2
"""After this number of usual gaps of a new season, a competitor who has not appeared in it has stopped."""


class Appearances(NamedTuple):
    """An entry for each competitor in each of some events, oldest first. Ratings are as they were after the event."""

    indices: Ints
    competitors: Ints
    results: Array
    """The competitor's outcome in a match, or its place in a race."""
    ratings: Floats
    errors: Floats

    def only(self, chosen: Flags | Ints) -> "Appearances":
        return Appearances._make(column[chosen] for column in self)


def max_idle_events(gap: float, min_gap: float) -> int:
    """The number of the stream's events for which a competitor with this usual gap may be idle."""
    return int(_MAX_MISSED_EVENTS * max(gap, min_gap))


def after_last_break(times: Ints, first: int) -> int:
    """The index of the event that ended the last long break, or 0. The events have these times, from `first` on."""
    breaks = np.flatnonzero((np.diff(times) >= LONG_BREAK) & (times[:-1] != NO_TIME))
    # A stream whose events are always far apart has no seasons.
    return first + int(breaks[-1]) + 1 if 0 < len(breaks) < len(times) / 4 else 0


def active(competitors: Table, now: int, time: int, max_idle: int, since: int) -> Ints:
    """The ids of those who have not stopped, and have appeared from the index `since` on. Without times, nobody stops.

    The table has the fields `played`, `last`, `gap` and `time`.
    """
    is_active = competitors["played"] > 0
    if time != NO_TIME:
        is_active &= now - competitors["last"] <= np.maximum(_MAX_MISSED_EVENTS * competitors["gap"], max_idle)
        is_active &= (competitors["time"] == NO_TIME) | (competitors["time"] >= time - _MAX_IDLE)
        is_active &= competitors["last"] >= since
    return np.flatnonzero(is_active)


def table_of_ratings(competitors: Ints, ratings: Floats, errors: Floats) -> Strengths:
    return Strengths(competitors, ratings - ratings.sum() / max(len(ratings), 1), errors, cautious=True)


def former(appearances: Appearances) -> Strengths:
    """The table of the competitors in `appearances`, each as of its last one."""
    rows = np.full(appearances.competitors.max(initial=-1) + 1, -1)
    np.maximum.at(rows, appearances.competitors, np.arange(len(appearances.competitors)))
    latest = appearances.only(rows[rows >= 0])
    return table_of_ratings(latest.competitors, latest.ratings, latest.errors)
