"""A running forecast of matches: one normal belief per parameter, updated after each result.

A belief is a row of mean, variance and matches played. Rows `HOME` and `DRAW` come first, then the teams.
An update touches four rows, so the number of teams does not matter.
"""

from math import exp, log, pi, sqrt

import numpy as np

from shiftwatch.core.arrays import Array, Floats, Ids, inline, kernel
from shiftwatch.core.comparison.matches import Matches

HOME, DRAW, TEAMS = 0, 1, 2
MEAN, VARIANCE, PLAYED = 0, 1, 2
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
def spread(beliefs: Floats, i: int, j: int, home: int) -> float:
    return float(beliefs[i, VARIANCE] + beliefs[j, VARIANCE] + home * beliefs[HOME, VARIANCE])


@inline
def caution(variance: float) -> float:
    """How far an advantage of uncertain size shrinks when it is turned into a chance."""
    return 1 / sqrt(1 + pi / 8 * variance)


@inline
def learn(beliefs: Floats, i: int, j: int, home: int, outcome: int, root: float, nu: float) -> None:
    """One step of assumed-density filtering, from the forecast that was made."""
    win, tie, loss = chances(root, nu)
    expected, shrink = (win - loss) / 2, caution(spread(beliefs, i, j, home))
    score, information = shrink * (outcome / 2 - expected), shrink**2 * ((win + loss) / 4 - expected**2)
    for row, sign in ((i, 1), (j, -1), (np.int64(HOME), np.int64(home))):
        beliefs[row, MEAN] += sign * beliefs[row, VARIANCE] * score
        beliefs[row, VARIANCE] *= 1 - sign * sign * beliefs[row, VARIANCE] * information
    beliefs[DRAW, VARIANCE] /= 1 + beliefs[DRAW, VARIANCE] * tie * (1 - tie)
    beliefs[DRAW, MEAN] += beliefs[DRAW, VARIANCE] * ((outcome == 0) - tie)


@kernel
def refine(
    beliefs: Floats, first: Ids, second: Ids, outcomes: Array, home: Array, base: Floats, log_chances: Floats
) -> None:
    """Learn corrections to the forecasts `base`, rows of η and log ν, and score each match before learning it."""
    for k in range(len(first)):
        i, j = int(first[k] + TEAMS), int(second[k] + TEAMS)
        advantage = base[k, 0] + beliefs[i, MEAN] - beliefs[j, MEAN] + home[k] * beliefs[HOME, MEAN]
        root = exp(caution(spread(beliefs, i, j, home[k])) * advantage / 2)
        nu = exp(base[k, 1] + beliefs[DRAW, MEAN])
        log_chances[k] = log(chance_of(outcomes[k], root, nu))
        learn(beliefs, i, j, home[k], outcomes[k], root, nu)


def from_parameters(matches: Matches, strengths: Floats, home_advantage: float, log_nu: float) -> Floats:
    """A forecast is a row of η and log ν."""
    advantages = strengths[matches.first] - strengths[matches.second] + matches.home * home_advantage
    return np.stack([advantages, np.full(len(matches), log_nu)], axis=1)


def log_chances(forecasts: Floats, outcomes: Array) -> Floats:
    half, log_nu = forecasts[:, 0] / 2, forecasts[:, 1]
    numerator = np.where(outcomes == 0, log_nu, outcomes * half)
    return np.asarray(numerator - np.log(2 * np.cosh(half) + np.exp(log_nu)))


def expected_points(forecasts: Floats) -> Floats:
    """The first team's share, with a draw as half."""
    half = forecasts[:, 0] / 2
    return np.asarray(0.5 + np.sinh(half) / (2 * np.cosh(half) + np.exp(forecasts[:, 1])))
