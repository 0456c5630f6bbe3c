"""Keeps a stream's largest peaks, and ranks a new peak against them.

A detector uses the rank to drop alerts that are ordinary for the stream, and the return period as an alert's rarity.
Beyond the largest peak on record, the return period follows a Pareto tail fitted by Hill's estimator.
"""

from math import log

import numpy as np

from shiftwatch.core.native.arrays import Row, kernel, row_type

MAX_PEAKS = 48
"""The number of peaks that one row holds. A new peak replaces the smallest."""
PEAKS = row_type(size=(np.float64, MAX_PEAKS), at=(np.int64, MAX_PEAKS), owner=(np.int64, MAX_PEAKS))
"""The largest peaks of one kind. An entry whose `size` is 0 is empty.

`at` is the peak's latest position, as an event index or a minute, whichever the detector counts in. `owner` identifies
its cause, such as an account's id.
"""
_MAX_TAIL_PEAKS = 12
"""The Pareto tail is fitted to at most the twelve largest peaks."""
_PRIOR_TAIL_INDEX = 2.0
"""The tail index before any peaks are known: twice the size is four times as rare."""
_PRIOR_WEIGHT = 2.0
"""The number of peaks that the prior tail index counts as."""
_MAX_PEAKS_UNCOMPARED = 5
"""Up to this number of peaks on record are too few for a median, so any size stands out."""
_MIN_RATIO_TO_MEDIAN = 1.5
"""A peak stands out if it is more than this multiple of the median peak."""
_MAX_EXTRAPOLATION = 100.0
"""The longest return period, as a multiple of the history's length. A history says little about longer ones."""


@kernel
def record_peak(peaks: Row, owner: int, at: int, size: float, merge_gap: int) -> int:
    """Records a peak, and returns the number of other peaks that are at least as large.

    An owner's peaks within `merge_gap` of each other are merged into one.
    """
    sizes, times, owners = peaks["size"], peaks["at"], peaks["owner"]
    own = larger = smallest = 0
    for k in range(MAX_PEAKS):
        own = max(own, (k + 1) * ((owners[k] == owner) & (times[k] >= at - merge_gap) & (sizes[k] > 0)))
        larger += sizes[k] >= size
    if own:
        larger -= sizes[own - 1] >= size
        times[own - 1], sizes[own - 1] = at, max(sizes[own - 1], size)
    elif larger < MAX_PEAKS:
        for k in range(MAX_PEAKS):
            smallest = k if sizes[k] < sizes[smallest] else smallest
        owners[smallest], times[smallest], sizes[smallest] = owner, at, size
    return larger


@kernel
def stands_out(peaks: Row, size: float) -> bool:
    """Whether a size is clearly above the median peak. The largest of several similar peaks deserves no alert."""
    known, similar = 0, 0
    for k in range(MAX_PEAKS):
        known += peaks["size"][k] > 0
        similar += peaks["size"][k] * _MIN_RATIO_TO_MEDIAN >= size
    return known <= _MAX_PEAKS_UNCOMPARED or 2 * similar <= known


@kernel
def drop_before(peaks: Row, before: int) -> None:
    """Empties the entries whose position is earlier than `before`."""
    for k in range(MAX_PEAKS):
        if peaks["at"][k] < before:
            peaks["size"][k] = 0.0


@kernel
def return_period(peaks: Row, owner: int, since: int, history: int, min_size: float) -> float:
    """The return period of the owner's largest peak since `since`, in the unit of `history`, or 0 if it has none.

    `history` is the length of the stream that the peaks cover. `min_size` is the smallest size that would have been
    recorded, and stands in for the other peaks if there are none.
    """
    size, others, count = 0.0, np.zeros(MAX_PEAKS + 1), 0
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
    others[0], tail, log_excess = others[0] or min(min_size, size), min(max(count, 1), _MAX_TAIL_PEAKS), 0.0
    for k in range(tail):
        log_excess += log(others[k] / others[tail - 1])
    # Hill's estimator of the tail index, shrunk towards the prior.
    tail_index = (tail - 1 + _PRIOR_WEIGHT) / (log_excess + _PRIOR_WEIGHT / _PRIOR_TAIL_INDEX)
    return float(history / ((1 - 1 / _MAX_EXTRAPOLATION) * (others[0] / size) ** tail_index + 1 / _MAX_EXTRAPOLATION))
