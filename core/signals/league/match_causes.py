"""Finds the likeliest cause of an alarm in a league, and its position.

A cause says which parameters were drawn anew. Filtering backwards from the last match gives its marginal likelihood for
every position at once. That is compared with the forecasts made at the time, which assume no change.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import log

import numpy as np

from shiftwatch.core.models.bradley_terry import forecast
from shiftwatch.core.models.bradley_terry.forecast import BELIEF, DRAW, HOME, TEAM_VARIANCE, TEAMS
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Table
from shiftwatch.core.results import Position
from shiftwatch.core.search.position import summarise

EVERY_TEAM = -1
"""The `row` of a cause that affects all the teams."""


@dataclass(frozen=True)
class Cause:
    """A kind of change: strengths are multiplied by `slope`, and then the belief in `row` gains `variance`."""

    row: int
    variance: float
    slope: float = 1.0

    @property
    def signal(self) -> str:
        return {HOME: "home_advantage", DRAW: "draw"}.get(self.row, "strengths")

    def loosen(self, beliefs: Table) -> None:
        """Applies the change to a table of beliefs, in place."""
        beliefs[TEAMS:]["mean"] *= self.slope
        rows = slice(TEAMS, None) if self.row == EVERY_TEAM else slice(self.row, self.row + 1)
        variances = beliefs[rows]["variance"]
        np.minimum(variances + self.variance, max(TEAM_VARIANCE, self.variance), out=variances)


LEAGUE_CAUSES = (
    Cause(EVERY_TEAM, 0.4),
    Cause(EVERY_TEAM, 0.8, slope=0.0),
    Cause(EVERY_TEAM, 0.2, slope=-1.0),
    Cause(HOME, 0.3),
    Cause(DRAW, 1.0),
)
"""In order: all strengths moved a little, were drawn anew, or were reversed; home advantage moved; draws did."""


def team_cause(team: int) -> Cause:
    """A change in one team. Its variance covers the largest shift that the scan tests for, which is 2 in log-odds."""
    return Cause(TEAMS + team, 2.5)


def best_cause(
    causes: Iterable[Cause], matches: Matches, forecasts: Table, venue: float, dispersion: float
) -> tuple[Cause, Position, float]:
    """The likeliest cause, its position and its log-likelihood ratio. `venue` is the forecasts' home advantage."""
    backwards = matches[::-1]
    forecasts = forecasts[::-1]
    unchanged = forecast.log_chances(forecasts, backwards.outcomes)
    teams = matches.teams
    changed = np.empty(len(matches))
    ranked = []
    playing = np.count_nonzero(matches.played(teams))
    for cause in causes:
        beliefs = np.zeros(TEAMS + max(teams, cause.row), BELIEF)
        base = forecasts.copy()
        cause.loosen(beliefs)
        base["advantage"] = cause.slope * base["advantage"] + (1 - cause.slope) * venue * backwards.home
        forecast.refine(beliefs, *backwards.columns, base, changed)
        values = np.cumsum(changed - unchanged)[::-1] / dispersion
        position, total = summarise(np.arange(len(matches)), values)
        ranked.append((total - log(playing) * (cause.row >= TEAMS), cause, position, float(values.max())))
    return max(ranked, key=lambda entry: entry[0])[1:]
