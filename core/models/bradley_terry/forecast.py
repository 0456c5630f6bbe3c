"""Online forecasts under Davidson's model: one normal belief per parameter, updated after each result.

An update touches four rows, so its cost does not depend on the number of teams. See `matches.py` for η and ν.
"""

from math import exp, log, pi, sqrt

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Floats, Ids, Table, inline, kernel, row_type

HOME, DRAW, TEAMS = range(3)
"""The rows of a table of beliefs: home advantage, log ν, and then the teams from row `TEAMS` on."""
BELIEF = row_type(mean=np.float64, variance=np.float64, played=np.float64)
"""A normal belief about one parameter. For a team, `played` counts its matches."""
FORECAST = row_type(advantage=np.float64, log_nu=np.float64)
"""Davidson's η and log ν for one match."""
TEAM_VARIANCE = 1.5
"""The prior variance of a newcomer's strength. It suits a league whose best team beats its worst 99 times in 100."""


@inline
def chances(root: float, nu: float) -> tuple[float, float, float]:
    """Davidson's chances of a win, a draw and a loss, where `root` is exp(η/2)."""
    scale = 1 / (root * root + nu * root + 1)
    return root * root * scale, nu * root * scale, scale


@inline
def chance_of(outcome: int, root: float, nu: float) -> float:
    """The one of `chances` that belongs to `outcome`."""
    return (root * root if outcome > 0 else 1.0 if outcome < 0 else nu * root) / (root * root + nu * root + 1)


@inline
def spread(beliefs: Table, i: int, j: int, home: int) -> float:
    """The variance of the advantage η in a match between the teams in rows `i` and `j`."""
    return float(beliefs[i]["variance"] + beliefs[j]["variance"] + home * beliefs[HOME]["variance"])


@inline
def shrinkage(variance: float) -> float:
    """The factor by which an advantage with this variance shrinks when it is turned into a chance."""
    return 1 / sqrt(1 + pi / 8 * variance)


@inline
def learn(beliefs: Table, i: int, j: int, home: int, outcome: int, root: float, nu: float) -> None:
    """Updates the beliefs from one result, by assumed-density filtering. `root` and `nu` are the match's forecast."""
    win, tie, loss = chances(root, nu)
    expected, shrink = (win - loss) / 2, shrinkage(spread(beliefs, i, j, home))
    score, information = shrink * (outcome / 2 - expected), shrink**2 * ((win + loss) / 4 - expected**2)
    for row, sign in ((i, 1), (j, -1), (np.int64(HOME), np.int64(home))):
        beliefs[row]["mean"] += sign * beliefs[row]["variance"] * score
        beliefs[row]["variance"] *= 1 - sign * sign * beliefs[row]["variance"] * information
    beliefs[DRAW]["variance"] /= 1 + beliefs[DRAW]["variance"] * tie * (1 - tie)
    beliefs[DRAW]["mean"] += beliefs[DRAW]["variance"] * ((outcome == 0) - tie)


@kernel
def refine(
    beliefs: Table, first: Ids, second: Ids, outcomes: Array, home: Array, base: Table, log_chances: Floats
) -> None:
    """Learns corrections to the forecasts `base`. Writes each result's log chance before learning from that result."""
    for k in range(len(first)):
        i, j = int(first[k] + TEAMS), int(second[k] + TEAMS)
        advantage = base[k]["advantage"] + beliefs[i]["mean"] - beliefs[j]["mean"] + home[k] * beliefs[HOME]["mean"]
        root = exp(shrinkage(spread(beliefs, i, j, home[k])) * advantage / 2)
        nu = exp(base[k]["log_nu"] + beliefs[DRAW]["mean"])
        log_chances[k] = log(chance_of(outcomes[k], root, nu))
        learn(beliefs, i, j, home[k], outcomes[k], root, nu)


def from_parameters(matches: Matches, strengths: Floats, home_advantage: float, log_nu: float) -> Table:
    """A `FORECAST` row for each match, from fixed parameters."""
    forecasts = np.empty(len(matches), FORECAST)
    rows, signs, members = matches.appearances()
    forecasts["advantage"] = np.bincount(rows, signs * strengths[members], len(matches)) + matches.home * home_advantage
    forecasts["log_nu"] = log_nu
    return forecasts


def log_chances(forecasts: Table, outcomes: Array) -> Floats:
    """The log of the chance that each forecast gave to its outcome."""
    half, log_nu = forecasts["advantage"] / 2, forecasts["log_nu"]
    numerator = np.where(outcomes == 0, log_nu, outcomes * half)
    return np.asarray(numerator - np.log(2 * np.cosh(half) + np.exp(log_nu)))
