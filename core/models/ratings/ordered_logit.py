"""An ordered logit, fitted online, that turns ratings into the chances of a win, a draw and a loss."""

from math import exp

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, row_type

GAP, HOME, CLASS, FORM, REST, GROUND, TERMS = range(7)
"""The indices of the logit's terms, and their number. The terms are the gap in ratings, home advantage, and corrections
for the teams' slow levels, their recent form, their days of rest, and their own home advantage."""
LINK = row_type(
    weights=(np.float64, TERMS), variances=(np.float64, TERMS), draws=np.float64, draws_per_width=np.float64
)
"""The logit's state: a weight and its variance for each term, and two decayed sums that give the draw band's `width`.

A draw is a band around an even match. `draws` counts the draws seen, and `draws_per_width` the draws that a band of
width 1 would have given.
"""

_DRAW_MEMORY_MATCHES = 3000.0
"""The number of matches over which the counts of draws fade. Tuned, not derived."""
_WEIGHT_DRIFT = 5e-7
"""The variance that a weight gains per match that uses its term. Tuned, not derived."""


def new_link() -> Table:
    """A one-row `LINK` table with the starting values."""
    link = np.zeros(1, LINK)
    link["weights"], link["variances"] = (1.8, 1.8, 0.0, 0.0, 0.0, 0.5), (0.2, 0.2, 0.05, 0.03, 0.003, 0.2)
    link["draws"], link["draws_per_width"] = 0.25, 1.0
    return link


@inline
def chances(link: Row, terms: Floats) -> tuple[float, float]:
    """The chances that the first team wins, and that it loses."""
    advantage = 0.0
    for term in range(TERMS):
        advantage += link["weights"][term] * terms[term]
    odds, band = exp(min(max(advantage, -12.0), 12.0)), exp(width(link))
    return odds / (odds + band), 1 / (1 + odds * band)


@inline
def width(link: Row) -> float:
    """How far the draw band reaches either side of an even match, in log odds."""
    return min(max(float(link["draws"] / link["draws_per_width"]), 1e-4), 8.0)


@inline
def learn(link: Row, terms: Floats, win: float, loss: float, outcome: int) -> None:
    """Updates the logit from one result, whose forecast was `win` and `loss`: a Newton step in Kalman filter form."""
    draw = 1 - win - loss
    score = 1 - win if outcome > 0 else loss - 1 if outcome < 0 else loss - win
    information, variance = win * (1 - win) ** 2 + loss * (1 - loss) ** 2 + draw * (loss - win) ** 2, 0.0
    for term in range(TERMS):
        variance += link["variances"][term] * terms[term] ** 2
    step = 1 / (1 + information * variance)
    for term in range(TERMS):
        gain = link["variances"][term] * terms[term] * step
        link["weights"][term] += gain * score
        reduction = gain * information * terms[term] * link["variances"][term]
        link["variances"][term] += _WEIGHT_DRIFT * (terms[term] != 0) - reduction
    per_width = draw / width(link)
    link["draws"] += (outcome == 0) - link["draws"] / _DRAW_MEMORY_MATCHES
    link["draws_per_width"] += per_width - link["draws_per_width"] / _DRAW_MEMORY_MATCHES
