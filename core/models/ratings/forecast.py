"""The chances in a match, from the two teams' ratings."""

from math import sqrt

import numpy as np

from shiftwatch.core.models.ratings import kalman, ordered_logit
from shiftwatch.core.models.ratings.kalman import home_advantage, idle, rating, uncertainty
from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel
from shiftwatch.core.units import DAY

# Rest counts up to this long.
_RESTED = 3 * DAY


@inline
def fill_terms(terms: Floats, a: Row, b: Row, league: Row, home: int, time: int) -> tuple[float, float]:
    """Returns the two ratings."""
    one, other = rating(a, league), rating(b, league)
    caution = 1 / sqrt(1 + (uncertainty(a, league) + uncertainty(b, league)) / league["noise"])
    terms[ordered_logit.GAP], terms[ordered_logit.HOME] = (
        caution * (one - other),
        caution * home * home_advantage(league),
    )
    terms[ordered_logit.CLASS], terms[ordered_logit.FORM] = a["slow"] - one - b["slow"] + other, a["form"] - b["form"]
    rested = (min(idle(a, time), _RESTED) - min(idle(b, time), _RESTED)) / (DAY)
    terms[ordered_logit.REST] = rested if a["played"] and b["played"] else 0.0
    terms[ordered_logit.GROUND] = home * (a["fortress"] + b["fortress"])
    return one, other


@kernel
def match_chances(teams: Table, leagues: Table, link: Table, home: int, time: int) -> tuple[float, float]:
    """For two teams that are copies, since it brings them up to date."""
    terms = np.empty(ordered_logit.TERMS)
    for side in range(2):
        kalman.arrive(teams[side], leagues[0], time, True)
    fill_terms(terms, teams[0], teams[1], leagues[0], home, time)
    terms[ordered_logit.REST] = 0.0
    return ordered_logit.chances(link[0], terms)
