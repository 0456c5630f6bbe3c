"""The ordered logit: the chances of a win, a draw and a loss, where a draw is a band around an even match."""

from math import exp, sqrt

from shiftwatch.core.native.arrays import inline

_MAX_LOG_ODDS = 12.0
_MIN_CHANCE = 1e-4
"""The smallest chance that a result is given, so that one upset cannot rule a filter out."""


@inline
def shrinkage(variance: float) -> float:
    """The factor by which an advantage with this variance shrinks when it is turned into a chance."""
    return 1 / sqrt(1 + 0.3 * variance)


@inline
def odds(advantage: float) -> float:
    return exp(min(max(advantage, -_MAX_LOG_ODDS), _MAX_LOG_ODDS))


@inline
def chances(first_odds: float, band: float) -> tuple[float, float]:
    """The chances that the first side wins, and that it loses. `band` is exp of the draw band's reach."""
    return first_odds / (first_odds + band), 1 / (1 + first_odds * band)


@inline
def chance_of(outcome: int, win: float, loss: float) -> float:
    return max(win if outcome > 0 else loss if outcome < 0 else 1 - win - loss, _MIN_CHANCE)


@inline
def score(outcome: int, win: float, loss: float) -> float:
    """The derivative of an outcome's log chance, by the advantage."""
    return 1 - win if outcome > 0 else loss - 1 if outcome < 0 else loss - win


@inline
def information(win: float, loss: float) -> float:
    """The variance of the `score`."""
    return win * (1 - win) ** 2 + loss * (1 - loss) ** 2 + (1 - win - loss) * (loss - win) ** 2
