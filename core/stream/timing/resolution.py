"""Learns the resolution of a feed's timestamps: the largest usual unit that divides the differences between them."""

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type
from shiftwatch.core.units import DAY, HOUR, MINUTE, SECOND

STEPS = np.array([0, SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 2 * HOUR, 6 * HOUR, DAY])
"""The resolutions that are recognised, in microseconds. Each divides the next, and 0 is finer than a second."""
RESOLUTION = row_type(votes=(np.int64, len(STEPS)), step=np.int64, equal=np.int64)
"""The score of each of `STEPS`, and in `step` the index of the largest whose score is positive.

`equal` is the number of times in a row that the timestamp has been the same as the one before.
"""
_MAX_VOTES = 16
"""The largest score, and the most negative. It bounds the time needed to notice that the resolution has changed."""
_DISSENT_VOTES = 3
"""The score lost to a difference that a step does not divide. A step must thus divide three quarters of them."""
_MIN_TELLING_RUN = 32
"""After this number of equal timestamps, one difference outweighs all earlier dissent."""


@inline
def note_difference(state: Row, difference: int) -> None:
    """Updates the scores with the difference between two consecutive timestamps."""
    if not difference:
        state["equal"] += 1
        return
    votes, divides, telling = state["votes"], True, state["equal"] >= _MIN_TELLING_RUN
    state["step"] = state["equal"] = 0
    for k in range(1, len(STEPS)):
        divides = divides and difference % STEPS[k] == 0
        votes[k] = min(votes[k] + 1, _MAX_VOTES) if divides else max(votes[k] - _DISSENT_VOTES, -_MAX_VOTES)
        votes[k] = max(votes[k], 1) if divides and telling else votes[k]
        state["step"] = k if votes[k] > 0 else state["step"]
