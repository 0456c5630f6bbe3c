"""The largest things that a stream has done. A new one is judged against them, since what is ordinary is no news."""

from math import log

import numpy as np

from shiftwatch.core.native.arrays import Row, kernel, row_type

KEPT = 48
PEAKS = row_type(size=(np.float64, KEPT), at=(np.int64, KEPT), owner=(np.int64, KEPT))
"""The peaks of one kind. One of size 0 is empty. `at` is on whichever axis the watcher counts by."""
# Past the largest on record the tail is taken to be Pareto's, fitted to so many of the largest. It starts out as
# if two had shown that twice the size is four times as rare.
_TAIL, _PRIOR_INDEX, _PRIOR_WEIGHT = 12, 2.0, 2.0
# Once there are more than a few, a peak must be this many times the middle one.
_FEW, _CLEARLY = 5, 1.5
# No history can vouch for more than about this many times its own length.
_FURTHEST = 100.0


@kernel
def offer(peaks: Row, owner: int, at: int, size: float, apart: int) -> int:
    """Notes a size, and returns how many others were as large. One owner's sizes within `apart` are one peak."""
    sizes, times, owners = peaks["size"], peaks["at"], peaks["owner"]
    own = larger = least = 0
    for k in range(KEPT):
        own = max(own, (k + 1) * ((owners[k] == owner) & (times[k] >= at - apart) & (sizes[k] > 0)))
        larger += sizes[k] >= size
    if own:
        larger -= sizes[own - 1] >= size
        times[own - 1], sizes[own - 1] = at, max(sizes[own - 1], size)
    elif larger < KEPT:
        for k in range(KEPT):
            least = k if sizes[k] < sizes[least] else least
        owners[least], times[least], sizes[least] = owner, at, size
    return larger


@kernel
def stands_out(peaks: Row, size: float) -> bool:
    """Being the largest of a few that are all alike is no news."""
    known, rivals = 0, 0
    for k in range(KEPT):
        known += peaks["size"][k] > 0
        rivals += peaks["size"][k] * _CLEARLY >= size
    return known <= _FEW or 2 * rivals <= known


@kernel
def forget(peaks: Row, before: int) -> None:
    for k in range(KEPT):
        if peaks["at"][k] < before:
            peaks["size"][k] = 0.0


@kernel
def period(peaks: Row, owner: int, since: int, history: int, least: float) -> float:
    """How often something comes that is as large as the owner's peak since `since`, given so much history.

    `least` is the smallest size that would have been noted. It stands in for a history in which nothing was.
    """
    size, others, count = 0.0, np.zeros(KEPT + 1), 0
    for k, peak in enumerate(peaks["size"]):
        if peaks["owner"][k] == owner and peaks["at"][k] >= since:
            size = max(size, peak)
        elif peak > 0:
            at, count = count, count + 1
            while at and others[at - 1] < peak:
                others[at], at = others[at - 1], at - 1
            others[at] = peak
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
