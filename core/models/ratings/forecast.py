"""Forecasts a match. An online regression, called the link, joins the ratings with what else is known of the sides."""

from math import exp, log1p

import numpy as np

from shiftwatch.core.models.ratings import kalman, ordered_logit, regression
from shiftwatch.core.models.ratings.kalman import MARGINS, RESULTS
from shiftwatch.core.native.arrays import Floats, Row, Table, inline, row_type
from shiftwatch.core.units import DAY

_PRIORS = {
    "rating": (1.0, 0.05),
    "margin": (0.6, 0.2),
    "home": (1.0, 0.1),
    "ground": (0.5, 0.2),
    "context": (0.5, 0.1),
    "form": (0.0, 0.03),
    "experience": (0.0, 0.01),
    "activity": (0.0, 0.01),
    "debut": (0.0, 0.02),
    "lay-off": (0.0, 0.003),
    "rest": (0.0, 0.003),
    "headcount": (0.0, 0.2),
}
"""The link's terms, each with its weight's prior mean and variance. `add_member` says what they are."""
RATING, MARGIN, HOME, GROUND, CONTEXT, FORM, EXPERIENCE, ACTIVITY, DEBUT, LAY_OFF, REST, HEADCOUNT, TERMS = range(
    len(_PRIORS) + 1
)
"""The indices of the terms, and their number."""
_MEANS, _VARIANCES = np.array(list(_PRIORS.values())).T.copy()
LINK = row_type(
    weights=(np.float64, TERMS), covariance=(np.float64, (TERMS, TERMS)), draws=np.float64, draws_per_width=np.float64
)
"""The link's state: the weights with their covariance, and two decayed sums that give the draw band's `width`.

`draws` counts the draws seen, and `draws_per_width` the draws that a band of width 1 would have given.
"""
_DRAW_MEMORY_MATCHES = 3000.0
"""The number of matches over which the counts of draws fade."""
_RELEARNT_DRAW_MATCHES = 300.0
_FULL_REST = 3 * DAY
"""The rest, in microseconds, after which a competitor is fresh."""
_LAY_OFF_UNIT = 30 * DAY


def new_link() -> Table:
    """A one-row `LINK` table with the starting values."""
    link = np.zeros(1, LINK)
    link["weights"], link["covariance"] = _MEANS, np.diag(_VARIANCES)
    link["draws"], link["draws_per_width"] = 0.25, 1.0
    return link


@inline
def rating(team: Row, link: Row, size: float) -> float:
    """A competitor's rating in log-odds: its part in the terms that come from results, on a side of this `size`."""
    weights, results, margins = link["weights"], team["levels"][RESULTS], team["levels"][MARGINS]
    blend = weights[RATING] * results + weights[MARGIN] * (margins - results)
    return float(blend + weights[FORM] * team["form"] / size)


@inline
def start_terms(terms: Floats, league: Row, home: int) -> None:
    """Sets the terms to those of a match with no members yet."""
    for term in range(TERMS):
        terms[term] = 0.0
    terms[HOME] = home * kalman.averaged(league["homes"], league, league["banks"] - 1)


@inline
def add_member(terms: Floats, team: Row, sign: float, size: float, home: int, time: int) -> None:
    """Adds a competitor to the terms. `sign` is 1 on the first side and -1 on the second, and `size` is a side's."""
    results, margins = team["levels"][RESULTS], team["levels"][MARGINS]
    terms[RATING] += sign * results
    terms[MARGIN] += sign * (margins - results)
    terms[HEADCOUNT] += sign / size
    if not team["played"]:
        terms[DEBUT] += sign / size
        return
    idle = kalman.idle_time(team, time)
    terms[GROUND] += home * team["home_residual"] / size
    terms[FORM] += sign * team["form"] / size
    terms[EXPERIENCE] += sign * log1p(team["played"]) / size
    terms[ACTIVITY] += sign * log1p(team["activity"]) / size
    terms[LAY_OFF] += sign * log1p(idle / _LAY_OFF_UNIT) / size
    terms[REST] += sign * (min(idle, _FULL_REST) - _FULL_REST) / DAY / size


@inline
def width(link: Row) -> float:
    """How far the draw band reaches either side of an even match, in log-odds."""
    return min(max(float(link["draws"] / link["draws_per_width"]), 1e-4), 8.0)


@inline
def chances(link: Row, advantage: float) -> tuple[float, float]:
    """The chances that the first side wins, and that it loses."""
    return ordered_logit.chances(ordered_logit.odds(advantage), exp(width(link)))


@inline
def learn(link: Row, terms: Floats, win: float, loss: float, outcome: int, spare: Floats) -> None:
    """Updates the link from one result, whose forecast was `win` and `loss`."""
    score, information = ordered_logit.score(outcome, win, loss), ordered_logit.information(win, loss)
    regression.newton_step(link["weights"], link["covariance"], _VARIANCES, terms, score, information, spare)
    per_width = (1 - win - loss) / width(link)
    link["draws"] += (outcome == 0) - link["draws"] / _DRAW_MEMORY_MATCHES
    link["draws_per_width"] += per_width - link["draws_per_width"] / _DRAW_MEMORY_MATCHES


def relearn_draws(link: Row, are_rarer: int) -> None:
    """Halves or doubles the draw band, and gives its past so little weight that the next matches set it."""
    kept = _RELEARNT_DRAW_MATCHES / _DRAW_MEMORY_MATCHES
    link["draws"] *= kept * (0.5 if are_rarer else 2.0)
    link["draws_per_width"] *= kept
