"""The online scan of the edge models: the likelihood ratio of a recent change, at many look-backs.

It reads rows of running sums, one per block of edges, so a test costs the same at any look-back.
"""

from functools import lru_cache

import numpy as np

from shiftwatch.core.arrays import Floats, Ids, Ints, kernel
from shiftwatch.core.attachment.noise import PROBATION, probation_threshold, raised_threshold, update
from shiftwatch.core.attachment.sums import COUNTS, best, events_between, freedom_of
from shiftwatch.core.search.budget import scan_thresholds

BLOCK = 50
KEPT_BLOCKS = 2048
LOOK_BACKS = np.unique(np.geomspace(1, 1000, 32).round()).astype(np.int64)
# A long look-back's statistic barely moves from one block to the next.
STRIDES = 2 ** np.log2(np.maximum(LOOK_BACKS // 8, 1)).astype(np.int64)

_SHORTEST_BASELINE = 2
# The thresholds come from an approximation, so they aim below the budget.
_AIM = 0.75


@lru_cache(maxsize=16)
def thresholds(budget: int, signals: int) -> Floats:
    """By degrees of freedom less one, and by look-back. The mix, with several parameters, gets a double share."""
    share = _AIM * BLOCK / budget / (signals + (signals > 1))
    return np.array([scan_thresholds(LOOK_BACKS, STRIDES, free, share * min(free, 2)) for free in range(1, COUNTS)])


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
                dimension = freedom_of(rows, start, end, signal, look_back)
                harmonic = events_between(rows, cut, end) * (cut - start) / (end - start)
                if statistic < min_effect**2 * harmonic:
                    statistic = 0.0
                statistics[signal, j], dimensions[signal, j] = statistic, dimension
                limit = limits[dimension - 1, j]
                if statistic <= limit:
                    continue
                raised = raised_threshold(limit, look_back, gauges[signal], block < youth)
                if statistic > raised and block < PROBATION:
                    # No row has left the buffer yet, so rows and blocks are numbered alike.
                    wary = probation_threshold(limit, rows, baseline, cut, end, signal, place)
                    statistics[signal, j] = statistic = statistic * min(raised / wary, 1.0)
                if statistic / raised > top:
                    top, top_signal, top_look_back = statistic / raised, signal, look_back
            if top_signal < 0:
                update(gauges[signal], rows, end, block, baseline, signal, place)
        if top_signal >= 0:
            return block, top_signal, top_look_back
    return last, -1, 0
