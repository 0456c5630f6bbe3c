"""From ratings to the chances of a win, a draw and a loss: an ordered logit that is fitted as the matches come."""

from math import exp

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, row_type

GAP, HOME, CLASS, FORM, REST, GROUND, TERMS = range(7)
"""The gap in ratings, home advantage, and corrections for class, form, a day's rest and the teams' own grounds."""
LINK = row_type(
    weights=(np.float64, TERMS),
    variances=(np.float64, TERMS),
    draws=np.float64,
    draws_per_width=np.float64,
)
"""A draw is a band around an even match. Its width is the draws seen over those that a unit of width would give."""

_MEMORY, _DRIFT = 3000.0, 5e-7


def new_link() -> Table:
    link = np.zeros(1, LINK)
    link["weights"], link["variances"] = (1.8, 1.8, 0.0, 0.0, 0.0, 0.5), (0.2, 0.2, 0.05, 0.03, 0.003, 0.2)
    link["draws"], link["draws_per_width"] = 0.25, 1.0
    return link


@inline
def chances(link: Row, terms: Floats) -> tuple[float, float]:
    """That the first team wins, and that it loses."""
    advantage = 0.0
    for term in range(TERMS):
        advantage += link["weights"][term] * terms[term]
    odds, band = exp(min(max(advantage, -12.0), 12.0)), exp(width(link))
    return odds / (odds + band), 1 / (1 + odds * band)


@inline
def width(link: Row) -> float:
    return min(max(float(link["draws"] / link["draws_per_width"]), 1e-4), 8.0)


@inline
def learn(link: Row, terms: Floats, win: float, loss: float, outcome: int) -> None:
    """One step of Newton's method, as a Kalman filter takes it."""
    draw = 1 - win - loss
    score = 1 - win if outcome > 0 else loss - 1 if outcome < 0 else loss - win
    information, doubt = win * (1 - win) ** 2 + loss * (1 - loss) ** 2 + draw * (loss - win) ** 2, 0.0
    for term in range(TERMS):
        doubt += link["variances"][term] * terms[term] ** 2
    step = 1 / (1 + information * doubt)
    for term in range(TERMS):
        gain = link["variances"][term] * terms[term] * step
        link["weights"][term] += gain * score
        link["variances"][term] += (
            _DRIFT * (terms[term] != 0) - gain * information * terms[term] * link["variances"][term]
        )
    per_width = draw / width(link)
    link["draws"] += (outcome == 0) - link["draws"] / _MEMORY
    link["draws_per_width"] += per_width - link["draws_per_width"] / _MEMORY
