"""Turns: a team, or home advantage, has left its level of the last season or two.

A rating that follows quickly forecasts well, and so hides a turn. Results are therefore held against a slow level.
Shiryaev-Roberts sums bet on a shift either way. Each takes a stake of 1 per match, so while nothing changes it
reaches a threshold about once in that many matches.
"""

from math import exp

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type

BET = row_type(
    wealth=(np.float64, 2),
    excess=(np.float64, 2),
    since=(np.int64, 2),
    total=(np.float64, 2),
    count=(np.float64, 2),
)
"""Up, and down. `excess` is Page's statistic: where it last stood at zero is `since`, and there were `count`
surprises from there, of this `total`."""
TEAM_SHIFT, HOME_SHIFT = 0.55, 0.2
"""In standard deviations of one match."""


@inline
def bet(bets: Row, surprise: float, shift: float, index: int, lean: float) -> float:
    """Returns the larger sum. `lean`, from -1 to 1, moves stakes from a rise to a fall."""
    ratio, level = exp(shift * surprise), exp(-(shift**2) / 2)
    for way in range(2):
        bets["wealth"][way] = (
            (bets["wealth"][way] + 1 + (lean if way else -lean)) * level * (1 / ratio if way else ratio)
        )
        if bets["excess"][way] <= 0:
            bets["excess"][way], bets["since"][way], bets["total"][way], bets["count"][way] = 0.0, index, 0.0, 0.0
        bets["excess"][way] += (-surprise if way else surprise) - shift / 2
        bets["total"][way] += surprise
        bets["count"][way] += 1
    return float(max(bets["wealth"][0], bets["wealth"][1]))
