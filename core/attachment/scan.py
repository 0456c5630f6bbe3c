"""The online scan of the edge models: the likelihood ratio of a recent change, at many look-backs.

It reads rows of running sums, one per block of edges, so a test costs the same at any look-back.
"""

from functools import lru_cache

import numpy as np

from shiftwatch.core.arrays import Floats, Ids, Ints, inline, kernel
from shiftwatch.core.attachment.sums import COUNTS, best, events_between, is_offset
from shiftwatch.core.search.budget import scan_thresholds
from shiftwatch.core.search.dispersion import CLEAR, LEAST_FREEDOM, SUSPECTED, exceeds_one, record, student

BLOCK = 50
KEPT_BLOCKS = 2048
LOOK_BACKS = np.unique(np.geomspace(1, 1000, 32).round()).astype(np.int64)
# A long look-back's statistic barely moves from one block to the next.
STRIDES = 2 ** np.log2(np.maximum(LOOK_BACKS // 8, 1)).astype(np.int64)
SCALES = 2 ** np.arange(1, 8)
"""Dispersion is gauged by comparing neighbouring windows of each of these lengths, in blocks."""

_SHORTEST_BASELINE = 2
# Neighbouring samples share a window, so three are worth two independent ones.
_OVERLAP = 2 / 3
# The thresholds come from an approximation, so they aim below the budget.
_AIM = 0.75


@lru_cache(maxsize=16)
def thresholds(budget: int, signals: int) -> Floats:
    """By degrees of freedom less one, and by look-back. The mix, with several parameters, gets a double share."""
    share = _AIM * BLOCK / budget / (signals + (signals > 1))
    return np.array([scan_thresholds(LOOK_BACKS, STRIDES, free, share * min(free, 2)) for free in range(1, COUNTS)])


@inline
def _dimension(rows: Floats, start: int, end: int, signal: int, window: int) -> int:
    """Scenarios that are not expected even once in `window` blocks add no freedom."""
    if is_offset(rows, signal):
        return 1
    common = 0
    for scenario in range(COUNTS):
        common += (rows[end, scenario] - rows[start, scenario]) * window >= end - start
    return max(common - 1, 1)


@kernel
def overdispersed(gauges: Floats, errors: float) -> bool:
    for scale in range(len(gauges)):
        freedom = _OVERLAP * gauges[scale, 1]
        if freedom >= LEAST_FREEDOM and exceeds_one(gauges[scale, 0], freedom, errors):
            return True
    return False


@kernel
def raised_threshold(threshold: float, look_back: int, gauges: Floats, age: float) -> float:
    """The threshold for a stream that is noisier than the model, or too young to have shown that it is not.

    At `age` one the stream's youth ends. For as long again, a suspicion of noise is enough.
    """
    if age >= 1 and not overdispersed(gauges, SUSPECTED if age < 2 else CLEAR):
        return threshold
    raised = threshold
    for scale in range(len(gauges)):
        freedom = _OVERLAP * gauges[scale, 1]
        if scale == 0 or (freedom >= LEAST_FREEDOM and SCALES[scale] <= 4 * look_back):
            raised = max(raised, max(gauges[scale, 0], 1.0) * student(threshold, max(freedom, 8.0)))
    return raised


def dispersion(gauges: Floats) -> float:
    usable = _OVERLAP * gauges[:, 1] >= LEAST_FREEDOM
    return float(gauges[usable, 0].max()) if overdispersed(gauges, CLEAR) else 1.0


@inline
def _gauge(rows: Floats, end: int, block: int, baseline: int, signal: int, place: float, gauges: Floats) -> None:
    for scale in range(len(SCALES)):
        size = SCALES[scale]
        if block & (size - 1) or block < 2 * size:
            break
        # In a stream that fits the model, a change that was found is no noise.
        if block - 2 * size < baseline and not overdispersed(gauges, CLEAR):
            break
        start, cut = end - 2 * size, end - size
        whole, middle = best(rows, start, end, signal, place)
        gain = best(rows, start, cut, signal, middle)[0] + best(rows, cut, end, signal, middle)[0] - whole
        record(gauges[scale], 2 * gain / _dimension(rows, start, end, signal, size))


@kernel
def scan(
    rows: Floats,
    blocks: Ints,
    limits: Floats,
    min_effect: float,
    places: Floats,
    gauges: Floats,
    statistics: Floats,
    dimensions: Ids,
) -> tuple[int, int, int]:
    """Returns the block, signal and look-back of the first alarm, or the last block and -1.

    `blocks` holds the block of the first row, the first and last to check, the start of the baseline, the
    earliest cut to try, and the end of the stream's youth.
    """
    first, begin, last, baseline, earliest, youth = blocks
    for block in range(begin, last + 1):
        start, end = max(baseline, block - KEPT_BLOCKS) - first, block - first
        longest = min(end - start - _SHORTEST_BASELINE, block - earliest)
        top, top_signal, top_look_back = 1.0, -1, 0
        for signal in range(len(places)):
            whole, place = best(rows, start, end, signal, places[signal])
            places[signal] = after = place
            for j in range(len(LOOK_BACKS)):
                look_back = LOOK_BACKS[j]
                if look_back > longest or block & (STRIDES[j] - 1):
                    break
                cut = end - look_back
                right, after = best(rows, cut, end, signal, after)
                statistic = 2 * (best(rows, start, cut, signal, place)[0] + right - whole)
                dimension = _dimension(rows, start, end, signal, look_back)
                harmonic = events_between(rows, cut, end) * (cut - start) / (end - start)
                if statistic < min_effect**2 * harmonic:
                    statistic = 0.0
                statistics[signal, j], dimensions[signal, j] = statistic, dimension
                limit = limits[dimension - 1, j]
                if statistic > limit:
                    ratio = statistic / raised_threshold(limit, look_back, gauges[signal], block / youth)
                    if ratio > top:
                        top, top_signal, top_look_back = ratio, signal, look_back
            if top_signal < 0:
                _gauge(rows, end, block, baseline, signal, place, gauges[signal])
        if top_signal >= 0:
            return block, top_signal, top_look_back
    return last, -1, 0
