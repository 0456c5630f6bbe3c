"""Discounts discovery: the drift that comes from seeing more of a network that has not itself changed.

A stream that is joined midway, or has a finite population, has ever fewer newcomers and ever higher degrees. If nothing
changes, the next edge is distributed as any earlier edge would have been, had that edge come last (the Good-Turing
argument: Good, 1953). So a census of the degrees gives the row of sums that the next edge is expected to add, and the
change in that row from census to census is the drift to expect. Under preferential attachment the row is constant, so
almost nothing is discounted.
"""

from math import log, log2, sqrt

import numpy as np

from shiftwatch.core.models.attachment.sums import (
    COUNTS,
    EXACT,
    LOG_TABLE,
    OFFSETS,
    POINTS,
    ROWS_PER_OCTAVE,
    best,
    events_between,
    is_offset,
)
from shiftwatch.core.native.arrays import Floats, Ids, Ints, kernel, subroutine

FIRST_CENSUS_EDGES = 50
"""The number of edges at which the first census is taken."""
CENSUS_GROWTH = 1.1
"""The factor by which the edges grow between censuses. All the censuses together then cost a few reads per node."""
_MIN_TREND_RATIO = 1.5
"""The drift is extrapolated from two censuses whose edge counts differ by at least this factor, where there are
such."""
_DRIFT_MULTIPLE = 2.5
"""The multiple of the estimated drift that is discounted. It exceeds 1 because a census gives the drift only
roughly."""
_DRIFT_STANDARD_ERRORS = 1.0
"""The number of standard errors that are first taken off the estimated drift."""
_SAMPLES_PER_SIDE = 12
"""The number of points, on each side of a cut, at which the expected row is sampled."""
_CHUNK_NODES = 4096
"""The number of nodes that `add_to_histogram` reads at a time."""


def new_histogram() -> Ints:
    """An empty degree histogram, with a row for in-degrees and a row for out-degrees.

    Column i counts the edges of the nodes whose degree less one falls in row i of `LOG_TABLE`. The last column counts
    the nodes whose only edge is the one that brought them.
    """
    return np.zeros((2, len(LOG_TABLE) + 1), np.int64)


@kernel
def add_to_histogram(degrees: Ids, histogram: Ints) -> None:
    """Adds nodes to a degree histogram. Most have one edge or none, so the others are first picked out of each
    chunk."""
    larger = np.empty(_CHUNK_NODES + 1, np.int32)
    for start in range(0, len(degrees), _CHUNK_NODES):
        for side in range(2):
            ones = sole = count = 0
            for node in range(np.uint64(start), np.uint64(min(start + _CHUNK_NODES, len(degrees)))):
                degree = larger[np.uint64(count)] = degrees[node, side]
                ones, count = ones + (degree == 1), count + (degree > 1)
                sole += (degree == 1) & (degrees[node, 1 - side] == 0)
            histogram[side, 0], histogram[side, -1] = histogram[side, 0] + ones, histogram[side, -1] + sole
            for degree in larger[:count]:
                place = degree - 1 if degree <= EXACT else round(EXACT + ROWS_PER_OCTAVE * log2((degree - 1) / EXACT))
                histogram[side, place] += degree


@subroutine
def census(histogram: Ints, edges: int, means: Floats, table: Floats, row: Floats) -> None:
    """Fills `row` with the network's edge count, and then the sums that one more edge is expected to add."""
    directed = len(row) > 1 + COUNTS + POINTS
    new = directed * histogram[0, -1] / edges, directed * histogram[1, -1] / edges
    for column in range(len(row)):
        row[column] = 0.0
    # The two ends are taken to be new independently.
    row[0], row[1], row[2] = edges, (1 - new[0]) * new[1], (1 - new[0]) * (1 - new[1])
    row[3], row[4] = new[0] * (1 - new[1]), new[0] * new[1]
    for side in range(1 + directed):
        sums = row[1 + COUNTS + POINTS * side :]
        for place in range(len(table)):
            weight = (histogram[side, place] - directed * histogram[side, -1] * (place == 0)) / edges
            for g in range(POINTS if weight else 0):
                sums[g] += weight * table[place, g]
        for g in range(POINTS):
            sums[g] -= (1 - new[side]) * log((means[side] + OFFSETS[g]) / (means[side] + 1))


@subroutine
def _add_expected_row(total: Floats, censuses: Floats, known: int, at: float, weight: float) -> None:
    """Adds to `total` the row expected at edge count `at`, times `weight`.

    The row is interpolated or extrapolated from the first `known` censuses, linearly in the log of the edge count.
    """
    upper = known - 1
    while upper > 1 and censuses[upper - 1, 0] >= at:
        upper -= 1
    lower = upper - 1
    while at > censuses[upper, 0] and lower and censuses[upper, 0] < _MIN_TREND_RATIO * censuses[lower, 0]:
        lower -= 1
    part = max(log(at / censuses[lower, 0]) / log(censuses[upper, 0] / censuses[lower, 0]), 0.0)
    for column in range(len(total)):
        total[column] += weight * ((1 - part) * censuses[lower, column + 1] + part * censuses[upper, column + 1])


@subroutine
def _agreement(rows: Floats, start: int, cut: int, end: int, expected: Floats, signal: int) -> float:
    """The cosine between the observed shift across the cut and the expected shift, or 0 if that is negative."""
    if is_offset(rows, signal):
        seen = best(rows, cut, end, signal, POINTS / 2)[1] - best(rows, start, cut, signal, POINTS / 2)[1]
        due = best(expected, 1, 2, signal, POINTS / 2)[1] - best(expected, 0, 1, signal, POINTS / 2)[1]
        return 1.0 if seen * due > 0 else 0.0
    product, seen_size, due_size = 0.0, 1e-18, 1e-18
    for s in range(COUNTS):
        seen = sqrt((rows[end, s] - rows[cut, s]) / events_between(rows, cut, end))
        seen -= sqrt((rows[cut, s] - rows[start, s]) / events_between(rows, start, cut))
        due = sqrt((expected[2, s] - expected[1, s]) / events_between(expected, 1, 2))
        due -= sqrt(expected[1, s] / events_between(expected, 0, 1))
        product, seen_size, due_size = product + seen * due, seen_size + seen**2, due_size + due**2
    return max(product / sqrt(seen_size * due_size), 0.0)


@kernel
def discounted(
    statistic: float, rows: Floats, start: int, cut: int, end: int, signal: int, censuses: Floats, now: int
) -> float:
    """A cut's likelihood ratio, `statistic`, less the part that discovery explains.

    `start`, `cut` and `end` index `rows`, and `now` is the network's edge count at row `end`. A real change would show
    in the censuses after the cut. So the drift is extrapolated from those before the cut, unless the cut is in the
    first half of the network's edges, where the censuses of that whole half are used.
    """
    before, after = events_between(rows, start, cut), events_between(rows, cut, end)
    known = len(censuses)
    while known and censuses[known - 1, 0] > max(now - after, now / 2):
        known -= 1
    if known < 2 or not (before and after):
        return statistic
    expected = np.zeros((3, rows.shape[1]))
    # Most of a small population is met in its first few edges, so the samples are even in log time.
    first = max(now - after - before, 1.0)
    steps = ((now - after) / first) ** (1 / _SAMPLES_PER_SIDE), (now / (now - after)) ** (1 / _SAMPLES_PER_SIDE)
    for side in range(2):
        for sample in range(_SAMPLES_PER_SIDE):
            low = (now - after if side else first) * steps[side] ** sample
            _add_expected_row(expected[1 + side], censuses, known, low * sqrt(steps[side]), low * (steps[side] - 1))
    for column in range(rows.shape[1]):
        added = expected[2, column] if column >= COUNTS else max(expected[2, column], 0.0)
        expected[2, column] = expected[1, column] + added
    gain = -best(expected, 0, 2, signal, POINTS / 2)[0]
    gain += best(expected, 0, 1, signal, POINTS / 2)[0] + best(expected, 1, 2, signal, POINTS / 2)[0]
    error = sqrt(before * after / (before + after) * (1 / (now - after - before / 2) - 1 / (now - after / 2)))
    drift = max(sqrt(2 * max(gain, 0.0)) - _DRIFT_STANDARD_ERRORS * error, 0.0) * _agreement(
        rows, start, cut, end, expected, signal
    )
    return max(sqrt(max(statistic, 0.0)) - _DRIFT_MULTIPLE * drift, 0.0) ** 2
