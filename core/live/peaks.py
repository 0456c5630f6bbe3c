"""The largest things that a stream has done. A new one is judged against them, since what is ordinary is no news."""

from math import log

import numpy as np

from shiftwatch.core.arrays import Table, inline, kernel, row_type

PEAK = row_type(size=np.float64, at=np.int64, owner=np.int64)
"""A row of size 0 is empty. `at` is on whichever axis the watcher counts by."""
KEPT = 48
# Past the largest on record the tail is taken to be Pareto's, fitted to so many of the largest. It starts out as
# if two had shown that twice the size is four times as rare.
_TAIL, _PRIOR_INDEX, _PRIOR_WEIGHT = 12, 2.0, 2.0
# Once there are more than a few, a peak must be this many times the middle one.
_FEW, _CLEARLY = 5, 1.5
# No history can vouch for more than about this many times its own length.
_FURTHEST = 100.0


@inline
def offer(peaks: Table, owner: int, at: int, size: float, apart: int) -> int:
    """Notes a size, and returns how many others were as large. One owner's sizes within `apart` are one peak."""
    own, least, larger = -1, 0, 0
    for row in range(len(peaks)):
        if peaks[row]["owner"] == owner and at - peaks[row]["at"] <= apart and peaks[row]["size"] > 0:
            own = row
        else:
            larger += peaks[row]["size"] >= size
    if own >= 0:
        peaks[own]["at"], peaks[own]["size"] = at, max(peaks[own]["size"], size)
    elif larger < len(peaks):
        for row in range(len(peaks)):
            least = row if peaks[row]["size"] < peaks[least]["size"] else least
        peaks[least]["owner"], peaks[least]["at"], peaks[least]["size"] = owner, at, size
    return larger


@inline
def stands_out(peaks: Table, size: float) -> bool:
    """Being the largest of a few that are all alike is no news."""
    known, rivals = 0, 0
    for row in range(len(peaks)):
        known += peaks[row]["size"] > 0
        rivals += peaks[row]["size"] * _CLEARLY >= size
    return known <= _FEW or 2 * rivals <= known


@inline
def forget(peaks: Table, before: int) -> None:
    for row in range(len(peaks)):
        if peaks[row]["at"] < before:
            peaks[row]["size"] = 0.0


@kernel
def period(peaks: Table, owner: int, since: int, history: int, least: float) -> float:
    """How often something comes that is as large as the owner's peak since `since`, given so much history.

    `least` is the smallest size that would have been noted. It stands in for a history in which nothing was.
    """
    size, others, count = 0.0, np.zeros(len(peaks) + 1), 0
    for peak in peaks:
        if peak["owner"] == owner and peak["at"] >= since:
            size = max(size, peak["size"])
        elif peak["size"] > 0:
            at, count = count, count + 1
            while at and others[at - 1] < peak["size"]:
                others[at], at = others[at - 1], at - 1
            others[at] = peak["size"]
    if not size:
        return 0.0
    larger = 0
    while others[larger] >= size:
        larger += 1
    if larger:
        return history / (larger + 1)
    others[0], tail, spread = others[0] or min(least, size), min(max(count, 1), _TAIL), 0.0
    for k in range(tail):
        spread += log(others[k] / others[tail - 1])
    # Hill's estimator.
    index = (tail - 1 + _PRIOR_WEIGHT) / (spread + _PRIOR_WEIGHT / _PRIOR_INDEX)
    return float(history / ((1 - 1 / _FURTHEST) * (others[0] / size) ** index + 1 / _FURTHEST))
