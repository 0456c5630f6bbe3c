"""The online scan of the edge models: the likelihood ratio of a recent change, at many look-backs.

It reads rows of running sums, one per block of edges, so a test costs the same at any look-back.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.edge_buffer import KEPT_BLOCKS
from shiftwatch.core.detectors.model.edge_noise import (
    PROBATION,
    least_factor,
    probation_threshold,
    raised_threshold,
    update,
)
from shiftwatch.core.detectors.model.thresholds import scan_thresholds
from shiftwatch.core.models.attachment.discovery import discounted
from shiftwatch.core.models.attachment.sums import (
    BLOCK,
    COUNTS,
    POINTS,
    STEP,
    best,
    events_between,
    freedom_of,
    is_offset,
)
from shiftwatch.core.native.arrays import Floats, Table, inline, kernel, row_type

LOOK_BACKS = np.unique(np.geomspace(1, 1000, 32).round()).astype(np.int64)
# A long look-back's statistic barely moves from one block to the next.
STRIDES = 2 ** np.log2(np.maximum(LOOK_BACKS // 8, 1)).astype(np.int64)

SIGNAL = row_type(place=np.float64, statistics=(np.float64, len(LOOK_BACKS)), dimensions=(np.int32, len(LOOK_BACKS)))
"""Where its last fit lay on the grid; and per look-back, its last statistic and that one's degrees of freedom."""

# Fewer blocks than this leave an offset's fit on the boundary.
_SHORTEST_BASELINE = 2
SILENT_EDGES = (_SHORTEST_BASELINE + 1) * BLOCK - 1
"""The first test comes after so many edges."""
# The thresholds come from an approximation, so they aim below the budget.
_AIM = 0.75
# Below this part of its threshold a statistic is only shown, so it is spared the allowance for discovery.
_WORTH_DISCOUNTING = 0.6
# Against a baseline so many times as long as the look-back, nearly all of a statistic is the look-back's own gain.
_LOPSIDED = 8
# No block's log-likelihood rises further than this between two points of the grid.
_BETWEEN_POINTS = BLOCK * STEP**2 / 32


class ScanRange(NamedTuple):
    """What to scan, in blocks."""

    first_row: int
    begin: int
    last: int
    baseline: int
    earliest_cut: int
    youth_ends: int
    head_start: int
    """In edges."""


@lru_cache(maxsize=16)
def thresholds(events_per_alarm: int, signals: int) -> Floats:
    """By degrees of freedom less one, and by look-back. The mix, with several parameters, gets a double share."""
    share = _AIM * BLOCK / events_per_alarm / (signals + (signals > 1))
    return np.array([scan_thresholds(LOOK_BACKS, STRIDES, free, share * min(free, 2)) for free in range(1, COUNTS)])


@inline
def _far_below(rows: Floats, start: int, cut: int, end: int, signal: int, place: float, limit: float) -> bool:
    """A quick look that spares nearly every test its two fits."""
    if not is_offset(rows, signal):
        # A likelihood ratio is at most twice Pearson's statistic.
        part, pearson = (end - cut) / (end - start), 0.0
        for scenario in range(COUNTS):
            whole = rows[end, scenario] - rows[start, scenario]
            pearson += (rows[end, scenario] - rows[cut, scenario] - part * whole) ** 2 / max(whole, 1.0)
        return 2 * pearson < limit * part * (1 - part)
    if cut - start < _LOPSIDED * (end - cut):
        return False
    first, last, at = np.uint64(cut), np.uint64(end), np.uint64(COUNTS + POINTS * signal)
    g = at + np.uint64(int(place))
    here, beyond = rows[last, g] - rows[first, g], rows[last, g + np.uint64(1)] - rows[first, g + np.uint64(1)]
    bar, above = here + (place - int(place)) * (beyond - here) + limit / 4 - _BETWEEN_POINTS * (end - cut), 0
    for point in range(POINTS):
        above += rows[last, at + np.uint64(point)] - rows[first, at + np.uint64(point)] > bar
    return not above


@kernel
def scan(
    rows: Floats, span: ScanRange, limits: Floats, min_effect: float, signals: Table, gauges: Table, censuses: Floats
) -> tuple[int, int]:
    """Returns the block and the look-back of the first alarm, or the last block and 0."""
    first, begin, last, baseline, earliest, youth, head_start = span
    for block in range(begin, last + 1):
        start, end = max(baseline, block - KEPT_BLOCKS) - first, block - first
        longest = min(end - start - _SHORTEST_BASELINE, block - earliest)
        top, top_look_back = 1.0, 0
        for signal in range(len(signals)):
            seen = signals[signal]
            whole, place = best(rows, start, end, signal, seen["place"])
            seen["place"] = after = place
            factor = least_factor(gauges[signal])
            for j in range(len(LOOK_BACKS)):
                look_back = LOOK_BACKS[j]
                if look_back > longest or block & (STRIDES[j] - 1):
                    break
                cut = end - look_back
                quiet = _far_below(rows, start, cut, end, signal, place, factor * limits[0, j])
                # A quiet one is only shown, so it is worked out only when nothing here will replace it.
                if quiet and block + STRIDES[j] <= last:
                    seen["statistics"][j] = 0.0
                    continue
                right, found = best(rows, cut, end, signal, after)
                after = after if quiet else found
                statistic = 2 * (best(rows, start, cut, signal, place)[0] + right - whole)
                dimension = freedom_of(rows, start, end, signal, look_back)
                harmonic = events_between(rows, cut, end) * (cut - start) / (end - start)
                if statistic < min_effect**2 * harmonic:
                    statistic = 0.0
                limit = raised = limits[dimension - 1, j]
                if statistic > _WORTH_DISCOUNTING * limit:
                    raised = raised_threshold(limit, look_back, gauges[signal], block < youth)
                if statistic > _WORTH_DISCOUNTING * raised:
                    now = head_start + block * BLOCK
                    statistic = discounted(statistic, rows, start, cut, end, signal, censuses, now)
                seen["statistics"][j], seen["dimensions"][j] = statistic, dimension
                if quiet:
                    continue
                if statistic > raised and block < PROBATION:
                    # No row has left the buffer yet, so rows and blocks are numbered alike.
                    wary = probation_threshold(limit, rows, baseline, cut, end, signal, place)
                    seen["statistics"][j] = statistic = statistic * min(raised / wary, 1.0)
                if statistic / raised > top:
                    top, top_look_back = statistic / raised, look_back
            if not top_look_back:
                update(gauges[signal], rows, end, block, baseline, signal, place)
        if top_look_back:
            return block, top_look_back
    return last, 0
