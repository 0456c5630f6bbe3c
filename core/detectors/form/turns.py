"""Shiryaev-Roberts tests for turns: a team, or home advantage, has left its level of the last season or two.

A rating that adapts quickly forecasts well, and so hides a turn. Results are therefore compared with a slow level.
There is one sum for a rise and one for a fall. Each gains a prior weight of about 1 per match, so while nothing changes
it reaches a threshold of B about once in B matches. A CUSUM beside each sum dates the turn.
"""

from math import exp

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type

SUMS = row_type(
    wealth=(np.float64, 2), excess=(np.float64, 2), since=(np.int64, 2), total=(np.float64, 2), count=(np.float64, 2)
)
"""The tests of one team, or of home advantage. Each field has a value for a rise, and one for a fall.

`wealth` is the Shiryaev-Roberts sum and `excess` is the CUSUM. `since` is the index at which the CUSUM was last zero,
and `count` and `total` are the number and the sum of the surprises since then.
"""
TEAM_SHIFT = 0.55
"""The shift in a team's level that is tested for, in standard deviations of one match."""
HOME_SHIFT = 0.2
"""The shift in home advantage that is tested for, in the same unit."""


@inline
def update_sums(sums: Row, surprise: float, shift: float, index: int, lean: float) -> float:
    """Adds a standardised surprise to both tests, and returns the larger Shiryaev-Roberts sum.

    `lean`, from -1 to 1, moves prior weight from a rise to a fall.
    """
    ratio, level = exp(shift * surprise), exp(-(shift**2) / 2)
    for fall in range(2):
        with_prior = sums["wealth"][fall] + 1 + (lean if fall else -lean)
        sums["wealth"][fall] = with_prior * level * (1 / ratio if fall else ratio)
        if sums["excess"][fall] <= 0:
            sums["excess"][fall], sums["since"][fall], sums["total"][fall], sums["count"][fall] = 0.0, index, 0.0, 0.0
        sums["excess"][fall] += (-surprise if fall else surprise) - shift / 2
        sums["total"][fall] += surprise
        sums["count"][fall] += 1
    return float(max(sums["wealth"][0], sums["wealth"][1]))
