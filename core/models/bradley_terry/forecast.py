"""A running forecast of matches: one normal belief per parameter, updated after each result.

Beliefs about `HOME` and `DRAW` come first, and then those about the teams.
An update touches four rows, so the number of teams does not matter.
"""

from math import exp, log, pi, sqrt

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Floats, Ids, Table, inline, kernel, row_type

HOME, DRAW, TEAMS = 0, 1, 2
BELIEF = row_type(mean=np.float64, variance=np.float64, played=np.float64)
FORECAST = row_type(advantage=np.float64, log_nu=np.float64)
"""Davidson's η and log ν for one match."""
# Of a newcomer's strength: wide enough for a league whose best team beats its worst 99 times in 100.
TEAM_VARIANCE = 1.5


@inline
def chances(root: float, nu: float) -> tuple[float, float, float]:
    """Davidson's win, draw and loss, where `root` is exp(η/2)."""
    scale = 1 / (root * root + nu * root + 1)
    return root * root * scale, nu * root * scale, scale


@inline
def chance_of(outcome: int, root: float, nu: float) -> float:
    return (root * root if outcome > 0 else 1.0 if outcome < 0 else nu * root) / (root * root + nu * root + 1)


@inline
def spread(beliefs: Table, i: int, j: int, home: int) -> float:
    return float(beliefs[i]["variance"] + beliefs[j]["variance"] + home * beliefs[HOME]["variance"])


@inline
def caution(variance: float) -> float:
    """How far an advantage of uncertain size shrinks when it is turned into a chance."""
    return 1 / sqrt(1 + pi / 8 * variance)


@inline
def learn(beliefs: Table, i: int, j: int, home: int, outcome: int, root: float, nu: float) -> None:
    """One step of assumed-density filtering, from the forecast that was made."""
    win, tie, loss = chances(root, nu)
    expected, shrink = (win - loss) / 2, caution(spread(beliefs, i, j, home))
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
    """Learn corrections to the forecasts `base`, and score each match before learning it."""
    for k in range(len(first)):
        i, j = int(first[k] + TEAMS), int(second[k] + TEAMS)
        advantage = base[k]["advantage"] + beliefs[i]["mean"] - beliefs[j]["mean"] + home[k] * beliefs[HOME]["mean"]
        root = exp(caution(spread(beliefs, i, j, home[k])) * advantage / 2)
        nu = exp(base[k]["log_nu"] + beliefs[DRAW]["mean"])
        log_chances[k] = log(chance_of(outcomes[k], root, nu))
        learn(beliefs, i, j, home[k], outcomes[k], root, nu)


def from_parameters(matches: Matches, strengths: Floats, home_advantage: float, log_nu: float) -> Table:
    forecasts = np.empty(len(matches), FORECAST)
    forecasts["advantage"] = strengths[matches.first] - strengths[matches.second] + matches.home * home_advantage
    forecasts["log_nu"] = log_nu
    return forecasts


def log_chances(forecasts: Table, outcomes: Array) -> Floats:
    half, log_nu = forecasts["advantage"] / 2, forecasts["log_nu"]
    numerator = np.where(outcomes == 0, log_nu, outcomes * half)
    return np.asarray(numerator - np.log(2 * np.cosh(half) + np.exp(log_nu)))
