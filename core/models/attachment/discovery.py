"""The drift that comes only of getting to know a network, and is no change in it.

A stream that is joined midway, or has a finite population, has ever fewer newcomers and ever higher degrees. If
nothing changes, the next edge is like any earlier one would have been, had it come last (Good, 1953). A census of
the degrees gives the row of sums that such an edge adds. How that row moves from census to census is the drift to
expect. Under preferential attachment it stands still, so there the allowance is next to nothing.
"""

from math import log, log2, sqrt

import numpy as np

from shiftwatch.core.models.attachment.sums import (
    COUNTS,
    EXACT,
    OFFSETS,
    PER_OCTAVE,
    POINTS,
    TABLE,
    best,
    events_between,
    is_offset,
)
from shiftwatch.core.native.arrays import Floats, Ids, Ints, kernel

FIRST_CENSUS, GROWTH = 50, 1.1
"""A census is taken whenever the network has grown by a tenth, so it costs a few reads per node in all."""
# The trend of the censuses is taken over this factor in time.
_TREND = 1.5
# A census gives the drift roughly. So this many times it is allowed for, less this many of its standard errors.
_MARGIN, _DOUBT = 2.5, 1.0
_SAMPLES, _PIECE = 12, 4096


def new_tallies() -> Ints:
    """For each side: the edges of the nodes whose degree less one falls in each row of the table; and last, those of
    the nodes whose sole edge is the one that brought them."""
    return np.zeros((2, len(TABLE) + 1), np.int64)


@kernel
def tally(degrees: Ids, tallies: Ints) -> None:
    """Most nodes have one edge or none, so the others are first picked out, a piece at a time."""
    larger = np.empty(_PIECE + 1, np.int32)
    for start in range(0, len(degrees), _PIECE):
        for side in range(2):
            ones = sole = count = 0
            for node in range(np.uint64(start), np.uint64(min(start + _PIECE, len(degrees)))):
                degree = larger[np.uint64(count)] = degrees[node, side]
                ones, count = ones + (degree == 1), count + (degree > 1)
                sole += (degree == 1) & (degrees[node, 1 - side] == 0)
            tallies[side, 0], tallies[side, -1] = tallies[side, 0] + ones, tallies[side, -1] + sole
            for degree in larger[:count]:
                place = degree - 1 if degree <= EXACT else round(EXACT + PER_OCTAVE * log2((degree - 1) / EXACT))
                tallies[side, place] += degree


@kernel
def census(tallies: Ints, edges: int, nodes: int, table: Floats, row: Floats) -> None:
    """Fills `row` with the network's edge count, and then the sums that one more edge is expected to add."""
    directed = len(row) > 1 + COUNTS + POINTS
    weights, new = np.zeros((2, len(table))), np.zeros(2)
    for side in range(1 + directed):
        sole = directed * tallies[side, -1]
        for place in range(len(table)):
            weights[side, place] = (tallies[side, place] - sole * (place == 0)) / edges
        new[side] = sole / edges
    row[:], mean = 0.0, edges / max(nodes, 1) if directed else 1.0
    # The two ends are taken to be new independently.
    row[0], row[1], row[2] = edges, (1 - new[0]) * new[1], (1 - new[0]) * (1 - new[1])
    row[3], row[4] = new[0] * (1 - new[1]), new[0] * new[1]
    for side in range(1 + directed):
        sums = row[1 + COUNTS + POINTS * side :]
        for held in np.flatnonzero(weights[side]):
            for g in range(POINTS):
                sums[g] += weights[side, held] * table[held, g]
        for g in range(POINTS):
            sums[g] -= (1 - new[side]) * log((mean + OFFSETS[g]) / (mean + 1))


@kernel
def _add(total: Floats, censuses: Floats, known: int, at: float, weight: float) -> None:
    """The expected row at a time, from the first `known` censuses: straight in log time, between them and beyond."""
    upper = min(max(int(np.searchsorted(censuses[:known, 0], at)), 1), known - 1)
    lower = upper - 1
    while at > censuses[upper, 0] and lower and censuses[upper, 0] < _TREND * censuses[lower, 0]:
        lower -= 1
    part = max(log(at / censuses[lower, 0]) / log(censuses[upper, 0] / censuses[lower, 0]), 0.0)
    for column in range(len(total)):
        total[column] += weight * ((1 - part) * censuses[lower, column + 1] + part * censuses[upper, column + 1])


@kernel
def _agreement(rows: Floats, start: int, cut: int, end: int, expected: Floats, signal: int) -> float:
    """The cosine between the shift that was seen and the one that was expected."""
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
    """What is left of a likelihood ratio between rows once discovery is allowed for. Row `end` is the network's `now`.

    A change shows in the censuses after it. So the drift is carried on from those before the cut, unless the cut is
    so early that they know too little.
    """
    before, after = events_between(rows, start, cut), events_between(rows, cut, end)
    known = int(np.searchsorted(censuses[:, 0], max(now - after, now / 2), side="right"))
    if known < 2 or not (before and after):
        return statistic
    expected = np.zeros((3, rows.shape[1]))
    # Most of a small population is met in its first few edges, so the samples are even in log time.
    first = max(now - after - before, 1.0)
    steps = ((now - after) / first) ** (1 / _SAMPLES), (now / (now - after)) ** (1 / _SAMPLES)
    for side in range(2):
        for sample in range(_SAMPLES):
            low = (now - after if side else first) * steps[side] ** sample
            _add(expected[1 + side], censuses, known, low * sqrt(steps[side]), low * (steps[side] - 1))
    for column in range(rows.shape[1]):
        expected[2, column] = expected[1, column] + (
            expected[2, column] if column >= COUNTS else max(expected[2, column], 0.0)
        )
    gain = -best(expected, 0, 2, signal, POINTS / 2)[0]
    gain += best(expected, 0, 1, signal, POINTS / 2)[0] + best(expected, 1, 2, signal, POINTS / 2)[0]
    error = sqrt(before * after / (before + after) * (1 / (now - after - before / 2) - 1 / (now - after / 2)))
    drift = max(sqrt(2 * max(gain, 0.0)) - _DOUBT * error, 0.0) * _agreement(rows, start, cut, end, expected, signal)
    return max(sqrt(max(statistic, 0.0)) - _MARGIN * drift, 0.0) ** 2
