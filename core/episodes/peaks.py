"""Keeps a stream's largest peaks, and ranks a new peak against them.

A peak of rank k comes once in 1/k of the history. Beyond the largest peak on record, that period follows a Pareto tail
fitted by Hill's estimator. `rarity` turns the period into an alert's rarity.
"""

from math import log

import numpy as np

from shiftwatch.core.native.arrays import Row, Table, inline, kernel, row_type

MAX_PEAKS = 96
"""The number of peaks that one row holds: about one for each day of the history. A new peak replaces the smallest."""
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
_MAX_EXTRAPOLATION = 100.0
"""The longest return period, as a multiple of the history's length. A history says little about longer ones."""


@kernel
def record_peak(peaks: Row, owner: int, at: int, size: float, merge_gap: int) -> int:
    """Records a peak, and returns the number of other peaks that are at least as large.

    An owner's peaks within `merge_gap` of each other are merged into one.
    """
    sizes = peaks["size"]
    times = peaks["at"]
    owners = peaks["owner"]
    own = larger = smallest = 0
    for k in range(MAX_PEAKS):
        own = max(own, (k + 1) * ((owners[k] == owner) & (times[k] >= at - merge_gap) & (sizes[k] > 0)))
        larger += sizes[k] >= size
    if own:
        larger -= sizes[own - 1] >= size
        times[own - 1] = at
        sizes[own - 1] = max(sizes[own - 1], size)
    elif larger < MAX_PEAKS:
        for k in range(MAX_PEAKS):
            smallest = k if sizes[k] < sizes[smallest] else smallest
        owners[smallest] = owner
        times[smallest] = at
        sizes[smallest] = size
    return larger


def drop_before(peaks: Table, before: int) -> None:
    """Empties the entries whose position is earlier than `before`."""
    peaks["size"][peaks["at"] < before] = 0.0


@kernel
def return_period(peaks: Row, owner: int, since: int, min_size: float) -> float:
    """The return period of the owner's largest peak since `since`, in histories, or 0 if it has none.

    `min_size` is the smallest size that would have been recorded, and stands in for the other peaks if there are none.
    """
    sizes = peaks["size"]
    size = 0.0
    for k in range(MAX_PEAKS):
        if peaks["owner"][k] == owner and peaks["at"][k] >= since:
            size = max(size, sizes[k])
    if not size:
        return 0.0
    larger = 0
    for k in range(MAX_PEAKS):
        larger += sizes[k] >= size and not (peaks["owner"][k] == owner and peaks["at"][k] >= since)
    if larger:
        return 1 / (larger + 1)
    record, tail_index = _tail(peaks, owner, since, size)
    record = record or min(min_size, size) or size
    return float(1 / ((1 - 1 / _MAX_EXTRAPOLATION) * (record / size) ** tail_index + 1 / _MAX_EXTRAPOLATION))


@inline
def _tail(peaks: Row, owner: int, since: int, size: float) -> tuple[float, float]:
    """The largest of the other peaks, all below `size`, and their tail index: Hill's, shrunk towards the prior."""
    record = log_total = 0.0
    count = 0
    while count < _MAX_TAIL_PEAKS:
        following = 0.0
        for k in range(MAX_PEAKS):
            is_own = peaks["owner"][k] == owner and peaks["at"][k] >= since
            if following < peaks["size"][k] < size and not is_own:
                following = peaks["size"][k]
        if not following:
            break
        size = following
        record = max(record, size)
        log_total += log(size)
        count += 1
    log_excess = log_total - count * log(size)
    return record, (max(count, 1) - 1 + _PRIOR_WEIGHT) / (log_excess + _PRIOR_WEIGHT / _PRIOR_TAIL_INDEX)
