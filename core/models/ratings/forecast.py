"""Forecasts a match from the two teams' ratings."""

from math import sqrt

import numpy as np

from shiftwatch.core.models.ratings import kalman, ordered_logit
from shiftwatch.core.models.ratings.kalman import home_advantage, idle_time, rating, uncertainty
from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel
from shiftwatch.core.units import DAY

_MAX_REST = 3 * DAY
"""The longest rest that counts in a forecast, in microseconds. Tuned, not derived."""


@inline
def fill_terms(terms: Floats, a: Row, b: Row, league: Row, home: int, time: int) -> tuple[float, float]:
    """Fills in the ordered logit's `terms` for a match between teams `a` and `b`. Returns their two ratings."""
    one, other = rating(a, league), rating(b, league)
    shrinkage = 1 / sqrt(1 + (uncertainty(a, league) + uncertainty(b, league)) / league["noise"])
    terms[ordered_logit.GAP] = shrinkage * (one - other)
    terms[ordered_logit.HOME] = shrinkage * home * home_advantage(league)
    terms[ordered_logit.CLASS], terms[ordered_logit.FORM] = a["slow"] - one - b["slow"] + other, a["form"] - b["form"]
    rested = (min(idle_time(a, time), _MAX_REST) - min(idle_time(b, time), _MAX_REST)) / DAY
    terms[ordered_logit.REST] = rested if a["played"] and b["played"] else 0.0
    terms[ordered_logit.GROUND] = home * (a["fortress"] + b["fortress"])
    return one, other


@kernel
def match_chances(teams: Table, leagues: Table, link: Table, home: int, time: int) -> tuple[float, float]:
    """The chances that the first of two teams wins and loses at `time`, ignoring rest.

    The rows of `teams` are advanced to `time` in place, so pass copies.
    """
    terms = np.empty(ordered_logit.TERMS)
    for side in range(2):
        kalman.predict(teams[side], leagues[0], time, True)
    fill_terms(terms, teams[0], teams[1], leagues[0], home, time)
    terms[ordered_logit.REST] = 0.0
    return ordered_logit.chances(link[0], terms)
