"""The table of ratings, now and at an earlier match. Zero is the average active team."""

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.ratings.kalman import rating, uncertainty
from shiftwatch.core.native.arrays import Floats, Ints, Row, Table, kernel
from shiftwatch.core.results import Strengths

# A team has left once it has missed so many of its turns to play.
_MISSED = 8
_SMALLEST_GAP = 5.0


def patience(league: Row) -> int:
    """In the league's matches, for a team that plays as often as most."""
    return int(_MISSED * max(league["gap"], _SMALLEST_GAP))


def present(teams: Table, league: Row, now: int, scale: float) -> Strengths:
    allowed = np.maximum(_MISSED * teams["gap"], patience(league))
    active = np.flatnonzero((teams["played"] > 0) & (now - teams["last"] <= allowed))
    values, variances = _levels(teams, active, league)
    return Strengths(active, scale * (values - values.sum() / max(len(values), 1)), scale * np.sqrt(variances))


@kernel
def _levels(teams: Table, chosen: Ints, league: Row) -> tuple[Floats, Floats]:
    values, variances = np.empty(len(chosen)), np.empty(len(chosen))
    for k, team in enumerate(chosen):
        values[k], variances[k] = rating(teams[team], league), uncertainty(teams[team], league)
    return values, variances


def former(matches: Matches, trace: Table, scale: float, error: float) -> Strengths:
    """Of the teams in these matches, as the last of them left it."""
    sides, levels = np.c_[matches.first, matches.second].ravel(), np.c_[trace["first"], trace["second"]].ravel()
    teams, latest = np.unique(sides[::-1], return_index=True)
    values = levels[::-1][latest].astype(np.float64)
    return Strengths(teams.astype(np.int64), scale * (values - values.mean()), np.full(len(teams), error))
