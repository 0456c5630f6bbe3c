"""Simulates the rest of a season.

Each run first draws every team's true strength from its rating's uncertainty, and how that will drift. So a team that
is better than its rating is better in all its matches, as it would be in life.
"""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array, Floats, Ints

_RUNS = (500, 4000)
"""The fewest and the most runs."""
_MAX_MATCHES = 2_500_000
"""The number of matches in all runs together, between those bounds."""


class Schedule(NamedTuple):
    """The matches that are left. Teams are numbered from 0."""

    first: Ints
    second: Ints
    advantages: Floats
    """The first side's lead in log-odds, if the ratings were exact."""
    drifts: Floats
    """The variance that a rating gains from now until the match."""
    width: float
    """The reach of the draw band."""


def final_points(schedule: Schedule, variances: Floats, points: tuple[float, float, float]) -> Array:
    """Returns the points that each team gains, with a row for each run. `points` are for a win, a draw and a loss."""
    rng = np.random.default_rng(0)
    matches = len(schedule.first)
    runs = int(np.clip(_MAX_MATCHES // max(matches, 1), *_RUNS))
    errors, trends = rng.standard_normal((2, len(variances), runs), np.float32)
    errors *= np.sqrt(variances, dtype=np.float32)[:, None]
    # A random walk's mean over a span has a third of its final variance. A curve of this size has the same.
    reaches = np.sqrt(0.75 * schedule.drifts).tolist()
    by_outcome = np.array(points[::-1], np.float32)
    totals = np.zeros_like(errors)
    for first, second, advantage, reach in zip(*(own.tolist() for own in schedule[:3]), reaches, strict=True):
        luck = rng.random(runs, np.float32).clip(1e-7)
        lead = advantage + errors[first] - errors[second] + reach * (trends[first] - trends[second])
        lead += np.log(luck / (1 - luck))
        outcomes = np.add(lead > -schedule.width, lead > schedule.width, dtype=np.int8)
        totals[first] += by_outcome.take(outcomes)
        totals[second] += by_outcome.take(2 - outcomes)
    return np.asarray(totals.T, np.float64)


def place_chances(points: Array, margins: Array) -> Floats:
    """Each team's chance of each place. Equal points are parted by the `margins` so far, and then by lot."""
    runs, teams = points.shape
    lots = np.random.default_rng(1).random(points.shape)
    order = np.lexsort((lots, np.broadcast_to(-margins, points.shape), -points))
    counts = np.bincount((order * teams + np.arange(teams)).ravel(), minlength=teams**2)
    return np.asarray(counts.reshape(teams, teams) / runs)
