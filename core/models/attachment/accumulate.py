"""Adds edges to rows of log-likelihood sums (see `sums.py`): Wan et al., equation 3.2.

For speed, the mean degree is averaged over each short run of edges.
"""

from math import frexp, ldexp, log, log2

import numpy as np

from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.attachment.sums import COUNTS, EXACT, LOG_TABLE, OFFSETS, POINTS, ROWS_PER_OCTAVE
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, inline, kernel

_ANCHORS_PER_OCTAVE = 64
"""The number of anchors per doubling of the mean degree. An anchor is a round number whose logarithms are computed in
full. Those for a nearby mean degree follow from them by a short series."""


def accumulate(rows: Floats, stride: int, choices: Choices) -> None:
    """Fills each row after the first with the previous row plus the sums of the next `stride` edges."""
    ends = np.arange(stride, stride * len(rows), stride)
    _add_edges(rows, rows[1:], np.arange(len(ends)), ends - stride, ends, LOG_TABLE, *choices.columns)


def sums_before(positions: Ints, blocks: Floats, stride: int, choices: Choices) -> Floats:
    """The sums of the edges before each position. `blocks` are the sums before every `stride`-th edge."""
    rows, whole = np.empty((len(positions), blocks.shape[1])), positions // stride
    _add_edges(blocks, rows, whole, whole * stride, positions, LOG_TABLE, *choices.columns)
    return rows


@inline
def _anchor(mean: float) -> float:
    """The anchor nearest to a mean degree."""
    fraction, exponent = frexp(mean)
    return ldexp(round(fraction * 2 * _ANCHORS_PER_OCTAVE) / (2 * _ANCHORS_PER_OCTAVE), exponent)


@inline
def _log1p(x: float) -> float:
    """log(1 + x) by its series. Good to 1e-15 near an anchor, and unlike the library's function it vectorises."""
    return x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6))))))


@kernel
def _add_edges(
    bases: Floats,
    rows: Floats,
    picks: Ints,
    starts: Ints,
    ends: Ints,
    table: Floats,
    degrees: Ids,
    means: Array,
    scenarios: Array,
) -> None:
    """Sets row r to row `picks[r]` of `bases`, plus the sums of the edges from `starts[r]` to `ends[r]`.

    Degrees are counted into `weights` first, so that each row of `table` is read once. `weights[i + 1]` belongs to row
    i, and `weights[0]` counts new nodes. Unsigned indices spare numba's test for negative ones.
    """
    one, sides = np.uint64(1), degrees.shape[1]
    weights, touched, total = np.zeros(len(table) + 1), np.zeros(len(table) + 2, np.uint64), np.zeros(POINTS)
    anchors, logs, slopes = np.full(sides, -1.0), np.zeros((sides, POINTS)), np.zeros((sides, POINTS))
    for r in range(len(rows)):
        base, start, end = np.uint64(picks[r]), np.uint64(starts[r]), np.uint64(ends[r])
        for column in range(COUNTS):
            rows[r, column] = bases[base, column]
        for k in range(start, end):
            rows[r, np.uint64(scenarios[k])] += 1
        for side in range(sides):
            used, mean, weights[0] = np.uint64(0), 0.0, 1.0
            for k in range(start, end):
                degree = degrees[k, side]
                mean += means[k, side] * (degree >= 0)
                at, weight = np.uint64(degree + 1), 1.0
                if degree >= EXACT:
                    place = EXACT + ROWS_PER_OCTAVE * log2(degree / EXACT)
                    at, weight = np.uint64(int(place) + 1), 1 - (place - int(place))
                    touched[used] = at + one
                    used += np.uint64((weights[at + one] == 0) & (weight < 1))
                    weights[at + one] += 1 - weight
                touched[used] = at
                used += np.uint64(weights[at] == 0)
                weights[at] += weight
            count = ends[r] - starts[r] + 1 - weights[0]
            mean = mean / count if count else 1.0
            anchor = _anchor(mean)
            if anchor != anchors[side]:
                anchors[side] = anchor
                for g in range(POINTS):
                    logs[side, g] = log((anchor + OFFSETS[g]) / (anchor + 1))
                    slopes[side, g] = 1 / (anchor + OFFSETS[g])
            step, common = mean - anchor, _log1p((mean - anchor) / (anchor + 1))
            for g in range(POINTS):
                total[g] = -count * (logs[side, g] + _log1p(step * slopes[side, g]) - common)
            for t in range(used):
                at = touched[t]
                weight, weights[at] = weights[at], 0.0
                for g in range(POINTS):
                    total[g] += weight * table[at - one, g]
            first = np.uint64(COUNTS + POINTS * side)
            for g in range(POINTS):
                rows[r, first + np.uint64(g)] = bases[base, first + np.uint64(g)] + total[g]
