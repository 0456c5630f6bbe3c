"""DPLR: penalised dynamic programming, then local refinement. Li, Wang and Rinaldo, section 3."""

from functools import partial
from itertools import pairwise

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, kernel, spaced
from shiftwatch.core.search.interface import Cut, Model, Options, SearchResult, Trace, likelihood_ratios
from shiftwatch.core.search.likelihood_ratio import maximise
from shiftwatch.core.search.penalty import cross_validated, default_penalty
from shiftwatch.core.search.position import placer

_REFINEMENT_POINTS = 16
"""The number of positions that local refinement tries in each round of `maximise`."""
_PLACEMENT_SWEEPS = 2
"""The passes over the cuts. A cut is placed between its neighbours, so it is placed again once they have moved."""


def dplr(model: Model, options: Options) -> SearchResult:
    """Finds several changes by DPLR, and then moves each to the median of its posterior (see `position.py`)."""
    shortest = max(model.shortest, options.min_segment or 0)

    def search_half(half: Model, multiple: float) -> list[int]:
        return _search(half, multiple * default_penalty(half, options.level), None, shortest // 2)

    penalty = default_penalty(model, options.level)
    if options.cross_validate and options.changes is None:
        penalty *= cross_validated(model, search_half)
    bounds = [0, *_search(model, penalty, options.changes, shortest), model.events]
    place = placer(model)
    for k in list(range(1, len(bounds) - 1)) * _PLACEMENT_SWEEPS:
        index = place(bounds[k - 1], bounds[k], bounds[k + 1]).index
        bounds[k] = min(max(index, bounds[k - 1] + shortest), bounds[k + 1] - shortest)
    cuts = tuple(Cut(index) for index in bounds[1:-1])
    return SearchResult(cuts, _trace(model, bounds, penalty) if options.traced else None)


def _search(model: Model, penalty: float, changes: int | None, shortest: int) -> list[int]:
    """Partitions a coarse grid, refines those cuts, and partitions again among the old and the refined cuts.

    A change inside a grid cell can draw a cut to both ends of the cell. The second partition keeps only one.
    """
    grid = spaced(0, model.events, max(model.cells, 4 * (changes or 0)) + 1)
    costs = _cost_table(model, grid, shortest)
    rough = _partition(costs, penalty, changes)
    if changes:
        rough = sorted({*rough, *_partition(costs, penalty, 2 * changes)})
    bounds = [0, *grid[rough], model.events]
    refined = [_refine(model, *bounds[k - 1 : k + 2]) for k in range(1, len(bounds) - 1)]
    grid = np.unique(np.array(bounds + refined, np.int64))
    return [int(cut) for cut in grid[_partition(_cost_table(model, grid, shortest), penalty, changes)]]


def _cost_table(model: Model, grid: Ints, shortest: int) -> Floats:
    """Twice the cost of the segment between each two grid points, or infinity where the segment is too short."""
    starts, ends = np.nonzero(grid[None, :] - grid[:, None] >= max(shortest, 1))
    table = np.full((len(grid), len(grid)), np.inf)
    table[starts, ends] = 2 * model.costs(grid[starts], grid[ends])
    return table


def _partition(costs: Floats, penalty: float, changes: int | None) -> list[int]:
    """Algorithm 1. Returns the cuts of the best penalised partition, as indices into the grid.

    If `changes` is given, returns the best partition with that number of cuts, or with as many as fit.
    """
    if changes is None:
        previous, cuts = _previous_cuts(costs, penalty).tolist(), [len(costs) - 1]
        while cuts[-1]:
            cuts.append(previous[cuts[-1]])
        return cuts[-2:0:-1]
    best, origins, totals = costs[0], list[Ints](), [costs[0, -1]]
    while len(origins) != changes and np.isfinite(best[:-1]).any():
        extended = best[:, None] + costs
        origins.append(extended.argmin(axis=0))
        best = extended.min(axis=0)
        totals.append(best[-1])
    count = int(np.flatnonzero(np.isfinite(totals)).max(initial=0))
    cuts = [len(costs) - 1]
    for origin in reversed(origins[:count]):
        cuts.append(int(origin[cuts[-1]]))
    return cuts[:0:-1]


@kernel
def _previous_cuts(costs: Floats, penalty: float) -> Ints:
    """For each grid point, the last cut of the best penalised partition that ends at that point."""
    best, previous = np.zeros(len(costs)), np.zeros(len(costs), np.int64)
    for end in range(1, len(costs)):
        best[end] = costs[0, end]
        for cut in range(1, end):
            if best[cut] + costs[cut, end] + penalty < best[end]:
                best[end], previous[end] = best[cut] + costs[cut, end] + penalty, cut
    return previous


def _refine(model: Model, previous: int, cut: int, following: int) -> int:
    """Algorithm 2: the best single cut, keeping a third of the way clear of each neighbour."""
    start, end = (2 * previous + cut) // 3, -(-(cut + 2 * following) // 3)
    ratios = partial(likelihood_ratios, model, start, end)
    return maximise(ratios, start + 1, end - 1, _REFINEMENT_POINTS)[0]


def _trace(model: Model, bounds: list[int], penalty: float) -> Trace:
    """For the chart: the likelihood ratio of a cut at sampled positions, between the neighbouring changepoints."""
    if len(bounds) == 2:
        cuts = spaced(1, model.events - 1, model.cells)
        return Trace(cuts, likelihood_ratios(model, 0, model.events, cuts), penalty)
    limits = [1, *((a + b) // 2 for a, b in pairwise(bounds[1:-1])), model.events]
    positions, values = [], []
    for k in range(1, len(bounds) - 1):
        positions.append(np.union1d(spaced(limits[k - 1], limits[k] - 1, 20), [bounds[k]]))
        values.append(likelihood_ratios(model, bounds[k - 1], bounds[k + 1], positions[-1]))
    return Trace(np.concatenate(positions), np.concatenate(values), penalty)
