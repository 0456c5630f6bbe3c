"""Adding edges to rows of sums: Wan et al., equation 3.2. The mean degree is averaged over each short run."""

from math import frexp, ldexp, log, log2

import numpy as np

from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.attachment.sums import COUNTS, EXACT, OFFSETS, PER_OCTAVE, POINTS, TABLE
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, inline, kernel

# The logarithms for a mean degree come by a short series from those of a round number, so many to an octave.
_ANCHORS = 64


def accumulate(rows: Floats, stride: int, choices: Choices) -> None:
    """Each row after the first becomes the one before it, with the next `stride` edges."""
    ends = np.arange(stride, stride * len(rows), stride)
    _add(rows, rows[1:], np.arange(len(ends)), ends - stride, ends, TABLE, *choices.columns)


def sums_before(positions: Ints, blocks: Floats, stride: int, choices: Choices) -> Floats:
    """`blocks` are the sums before every `stride`-th edge."""
    rows, whole = np.empty((len(positions), blocks.shape[1])), positions // stride
    _add(blocks, rows, whole, whole * stride, positions, TABLE, *choices.columns)
    return rows


@inline
def _anchor(mean: float) -> float:
    fraction, exponent = frexp(mean)
    return ldexp(round(fraction * 2 * _ANCHORS) / (2 * _ANCHORS), exponent)


@inline
def _log1p(x: float) -> float:
    """Good to 1e-15 within an anchor's reach, and unlike the library's it runs several at a time."""
    return x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6))))))


@kernel
def _add(
    bases: Floats,
    rows: Floats,
    picks: Ints,
    starts: Ints,
    ends: Ints,
    table: Floats,
    degrees: Ids,
    means: Floats,
    scenarios: Array,
) -> None:
    """Row r becomes row `picks[r]` of `bases`, with the edges from `starts[r]` to `ends[r]`.

    Degrees are counted first, so that each row of the table is read once. Weights are one place further on than
    their rows, which leaves the first for nodes that were new. Unsigned indices spare the test for negative ones.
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
                mean += means[k] * (degree >= 0)
                at, weight = np.uint64(degree + 1), 1.0
                if degree >= EXACT:
                    place = EXACT + PER_OCTAVE * log2(degree / EXACT)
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
                    logs[side, g], slopes[side, g] = (
                        log((anchor + OFFSETS[g]) / (anchor + 1)),
                        1 / (anchor + OFFSETS[g]),
                    )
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
