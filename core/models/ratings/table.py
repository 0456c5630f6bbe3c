"""The table of ratings, now and at an earlier event. Zero is the average competitor in it."""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints, Table
from shiftwatch.core.results import Strengths
from shiftwatch.core.units import NO_TIME, YEAR

_MAX_MISSED_EVENTS = 8
"""A competitor has stopped once it has been idle for more than this number of its usual gaps between events."""
_MAX_IDLE = YEAR
"""It has also stopped once the stream has gone on without it for this long, in microseconds."""
_MIN_GAP_EVENTS = 5.0
"""The smallest usual gap that is assumed between a team's matches, in the league's matches."""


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


def max_idle_events(gap: float, min_gap: float = _MIN_GAP_EVENTS) -> int:
    """The number of the stream's events for which a competitor with this usual gap may be idle."""
    return int(_MAX_MISSED_EVENTS * max(gap, min_gap))


def active(competitors: Table, now: int, time: int, max_idle: int) -> Ints:
    """The ids of those who have not stopped. The table has the fields `played`, `last`, `gap` and `time`."""
    recent = now - competitors["last"] <= np.maximum(_MAX_MISSED_EVENTS * competitors["gap"], max_idle)
    if time != NO_TIME:
        recent &= (competitors["time"] == NO_TIME) | (competitors["time"] >= time - _MAX_IDLE)
    return np.flatnonzero((competitors["played"] > 0) & recent)


def table_of_ratings(competitors: Ints, ratings: Floats, errors: Floats) -> Strengths:
    return Strengths(competitors, ratings - ratings.sum() / max(len(ratings), 1), errors, cautious=True)


def former(appearances: Appearances) -> Strengths:
    """The table of the competitors in `appearances`, each as of its last one."""
    latest = appearances.only(len(appearances.indices) - 1 - np.unique(appearances.competitors[::-1], True)[1])
    return table_of_ratings(latest.competitors, latest.ratings, latest.errors)
