"""The table of ratings, now and at an earlier match. Zero is the average active team."""

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.ratings.kalman import rating, uncertainty
from shiftwatch.core.native.arrays import Floats, Ints, Row, Table, kernel
from shiftwatch.core.results import Strengths

_MAX_MISSED_MATCHES = 8
"""A team has left the league once it has been idle for more than this number of its usual gaps between matches."""
_MIN_GAP_MATCHES = 5.0
"""The smallest usual gap that is assumed between a team's matches, in league matches."""


def max_idle_matches(league: Row) -> int:
    """The number of league matches for which a typical team may be idle before it counts as having left."""
    return int(_MAX_MISSED_MATCHES * max(league["gap"], _MIN_GAP_MATCHES))


def present(teams: Table, league: Row, now: int, scale: float) -> Strengths:
    """The ratings of the teams that are still playing at match index `now`, multiplied by `scale`."""
    allowed = np.maximum(_MAX_MISSED_MATCHES * teams["gap"], max_idle_matches(league))
    active = np.flatnonzero((teams["played"] > 0) & (now - teams["last"] <= allowed))
    values, variances = _ratings_and_variances(teams, active, league)
    return Strengths(active, scale * (values - values.sum() / max(len(values), 1)), scale * np.sqrt(variances))


@kernel
def _ratings_and_variances(teams: Table, chosen: Ints, league: Row) -> tuple[Floats, Floats]:
    """The rating of each chosen team, and its variance."""
    values, variances = np.empty(len(chosen)), np.empty(len(chosen))
    for k, team in enumerate(chosen):
        values[k], variances[k] = rating(teams[team], league), uncertainty(teams[team], league)
    return values, variances


def former(matches: Matches, trace: Table, scale: float, error: float) -> Strengths:
    """The ratings of the teams in `matches`, each as of its last match there.

    `trace` holds the two ratings after each match. Every team is given the standard error `error`.
    """
    sides, levels = np.c_[matches.first, matches.second].ravel(), np.c_[trace["first"], trace["second"]].ravel()
    teams, latest = np.unique(sides[::-1], return_index=True)
    values = levels[::-1][latest].astype(np.float64)
    return Strengths(teams.astype(np.int64), scale * (values - values.mean()), np.full(len(teams), error))
