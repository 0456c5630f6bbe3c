"""The online scan of the edge models: a generalised likelihood-ratio test for a recent change, at many look-backs.

It reads rows of running sums, one per block of edges, so a test costs the same at any look-back. Here a `signal` is one
of the model's parameters: an offset δ, or the mix of scenarios.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
from shiftwatch.core.native.arrays import Floats, Table, borrowed, inline, kernel, row_type
from shiftwatch.core.signals.model import edge_noise
from shiftwatch.core.signals.model.thresholds import scan_thresholds
from shiftwatch.core.stream.edge_buffer import KEPT_BLOCKS

LOOK_BACKS = np.unique(np.geomspace(1, 1000, 32).round()).astype(np.int64)
"""The ages of a change that are tested, in blocks."""
STRIDES = 2 ** np.log2(np.maximum(LOOK_BACKS // 8, 1)).astype(np.int64)
"""The blocks between tests of each look-back. A long look-back's statistic barely moves from one block to the next."""

SIGNAL = row_type(place=np.float64, statistics=(np.float64, len(LOOK_BACKS)), dimensions=(np.int32, len(LOOK_BACKS)))
"""One parameter's scan state.

`place` is its last estimate, as a position on the grid of offsets. `statistics` and `dimensions` are each look-back's
last statistic and its degrees of freedom.
"""

_MIN_BASELINE_BLOCKS = 2
"""The fewest blocks before a tested cut. With fewer, an offset's estimate lies on the boundary."""
SILENT_EDGES = (_MIN_BASELINE_BLOCKS + 1) * BLOCK - 1
"""The number of edges before the first test."""
_BUDGET_FRACTION = 0.75
"""The thresholds come from an approximation, so they aim at this fraction of the allowed false alarms."""
_MIN_ADJUSTED_RATIO = 0.6
"""A statistic below this fraction of its threshold is only displayed, so it is not adjusted for noise or discovery."""
_MIN_BASELINE_RATIO = 8
"""The quick screen needs a baseline of this multiple of the look-back. The look-back then gives nearly all the gain."""
_MAX_GRID_ERROR = BLOCK * STEP**2 / 32
"""The most that one block's log-likelihood can rise between two points of the grid."""


class ScanRange(NamedTuple):
    """The blocks to scan, from `begin` to `last` inclusive. `first_row` is the block of `rows[0]`."""

    first_row: int
    begin: int
    last: int
    baseline: int
    """The block at which the current segment starts."""
    earliest_cut: int
    youth_ends: int
    """Until this block the stream's dispersion is unknown, and thresholds are raised."""
    head_start: int
    """The edges that the network has from before the stream began."""


@lru_cache(maxsize=16)
def thresholds(events_per_alarm: int, signals: int) -> Floats:
    """Thresholds by degrees of freedom less one, and by look-back. The mix gets a double share of the budget."""
    share = _BUDGET_FRACTION * BLOCK / events_per_alarm / (signals + (signals > 1))
    return np.array([scan_thresholds(LOOK_BACKS, STRIDES, free, share * min(free, 2)) for free in range(1, COUNTS)])


@inline
def _surely_below(rows: Floats, start: int, cut: int, end: int, signal: int, place: float, limit: float) -> bool:
    """A quick screen: whether the statistic is surely below `limit`. It saves nearly every test its two fits."""
    if not is_offset(rows, signal):
        # A likelihood ratio is at most twice Pearson's statistic.
        part = (end - cut) / (end - start)
        pearson = 0.0
        for scenario in range(COUNTS):
            whole = rows[end, scenario] - rows[start, scenario]
            pearson += (rows[end, scenario] - rows[cut, scenario] - part * whole) ** 2 / max(whole, 1.0)
        return 2 * pearson < limit * part * (1 - part)
    if cut - start < _MIN_BASELINE_RATIO * (end - cut):
        return False
    first = np.uint64(cut)
    last = np.uint64(end)
    at = np.uint64(COUNTS + POINTS * signal)
    g = at + np.uint64(int(place))
    here = rows[last, g] - rows[first, g]
    beyond = rows[last, g + np.uint64(1)] - rows[first, g + np.uint64(1)]
    bar = here + (place - int(place)) * (beyond - here) + limit / 4 - _MAX_GRID_ERROR * (end - cut)
    above = 0
    for point in range(POINTS):
        above += rows[last, at + np.uint64(point)] - rows[first, at + np.uint64(point)] > bar
    return not above


@kernel
def scan(
    rows: Floats, span: ScanRange, limits: Floats, min_effect: float, signals: Table, gauges: Table, censuses: Floats
) -> tuple[int, int]:
    """Tests each block in `span`. Returns the block and the look-back of the first alarm, or the last block and 0."""
    rows = borrowed(rows)
    first, begin, last, baseline, earliest, youth, head_start = span
    for block in range(begin, last + 1):
        start = max(baseline, block - KEPT_BLOCKS) - first
        end = block - first
        longest = min(end - start - _MIN_BASELINE_BLOCKS, block - earliest)
        top = 1.0
        top_look_back = 0
        for signal in range(len(signals)):
            state = signals[signal]
            whole, place = best(rows, start, end, signal, state["place"])
            state["place"] = after = place
            factor = edge_noise.min_factor(gauges[signal])
            for j in range(len(LOOK_BACKS)):
                look_back = LOOK_BACKS[j]
                if look_back > longest or block & (STRIDES[j] - 1):
                    break
                cut = end - look_back
                quiet = _surely_below(rows, start, cut, end, signal, place, factor * limits[0, j])
                # A screened-out statistic is only displayed, so it is computed only if it is this batch's last.
                if quiet and block + STRIDES[j] <= last:
                    state["statistics"][j] = 0.0
                    continue
                right, found = best(rows, cut, end, signal, after)
                after = after if quiet else found
                statistic = 2 * (best(rows, start, cut, signal, place)[0] + right - whole)
                dimension = freedom_of(rows, start, end, signal, look_back)
                harmonic = events_between(rows, cut, end) * (cut - start) / (end - start)
                if statistic < min_effect**2 * harmonic:
                    statistic = 0.0
                limit = raised = limits[dimension - 1, j]
                if statistic > _MIN_ADJUSTED_RATIO * limit:
                    raised = edge_noise.raised_threshold(limit, look_back, gauges[signal], block < youth)
                if statistic > _MIN_ADJUSTED_RATIO * raised:
                    now = head_start + block * BLOCK
                    statistic = discounted(statistic, rows, start, cut, end, signal, censuses, now)
                state["statistics"][j] = statistic
                state["dimensions"][j] = dimension
                if quiet:
                    continue
                if statistic > raised and block < edge_noise.PROBATION_BLOCKS:
                    # No row has left the buffer yet, so rows and blocks are numbered alike.
                    probation = edge_noise.probation_threshold(limit, rows, baseline, cut, end, signal, place)
                    state["statistics"][j] = statistic = statistic * min(raised / probation, 1.0)
                if statistic / raised > top:
                    top = statistic / raised
                    top_look_back = look_back
            if not top_look_back:
                edge_noise.update(gauges[signal], rows, end, block, baseline, signal, place)
        if top_look_back:
            return block, top_look_back
    return last, 0
