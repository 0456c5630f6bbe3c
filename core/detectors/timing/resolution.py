"""Learns the resolution of a feed's timestamps: the largest usual unit that divides the differences between them."""

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type
from shiftwatch.core.units import DAY, HOUR, MINUTE, SECOND

STEPS = np.array([0, SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, DAY])
"""The resolutions that are recognised, in microseconds. Each divides the next, and 0 is finer than a second."""
RESOLUTION = row_type(votes=(np.int64, len(STEPS)), step=np.int64)
"""The score of each of `STEPS`, and in `step` the index of the largest whose score is positive."""
_MAX_VOTES = 16
"""The largest score, and the most negative. It bounds the time needed to notice that the resolution has changed."""
_DISSENT_VOTES = 3
"""The score lost to a difference that a step does not divide. A step must thus divide three quarters of them."""


@inline
def note_difference(state: Row, difference: int) -> None:
    """Updates the scores with the difference between two consecutive timestamps that are not equal."""
    votes, divides, state["step"] = state["votes"], True, 0
    for k in range(1, len(STEPS)):
        divides = divides and difference % STEPS[k] == 0
        votes[k] = min(votes[k] + 1, _MAX_VOTES) if divides else max(votes[k] - _DISSENT_VOTES, -_MAX_VOTES)
        state["step"] = k if votes[k] > 0 else state["step"]
