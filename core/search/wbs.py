"""Wild binary segmentation: Li, Wang and Rinaldo, appendix A.1."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.search.interface import Cut, Model, Options, SearchResult, Trace
from shiftwatch.core.search.likelihood_ratio import maximise
from shiftwatch.core.search.penalty import AnyModel, cross_validated

RANDOM_INTERVALS = 50
"""The number of random intervals searched. They are seeded, so that results repeat."""

Statistic = Callable[[AnyModel, int, int, Ints], Floats]
"""A function of a model, a range's start and end, and cuts in that range. Returns the evidence for each cut."""


def wild_segmentation(
    model: AnyModel, options: Options, statistic: Statistic[AnyModel], threshold: Callable[[AnyModel, float], float]
) -> SearchResult:
    """Finds several changes by splitting at the best cut of any random interval, while it exceeds the threshold."""
    shortest = max(model.shortest, options.min_segment or 0)
    cached_threshold: Callable[..., float] = cache(threshold)

    def search_half(half: AnyModel, multiple: float) -> list[int]:
        return _search(half, statistic, multiple * cached_threshold(half, options.level), None, shortest // 2)

    limit = threshold(model, options.level)
    if options.cross_validate and options.changes is None:
        limit *= cross_validated(model, search_half)
    cuts = _search(model, statistic, limit, options.changes, shortest)
    shown = spaced(1, model.events - 1, model.cells)
    return SearchResult(tuple(map(Cut, cuts)), Trace(shown, statistic(model, 0, model.events, shown), limit))


def best_cut(model: AnyModel, statistic: Statistic[AnyModel], start: int, end: int, shortest: int) -> tuple[float, int]:
    """The largest statistic, and its cut, over the segment and its overlaps with the random intervals."""
    overlaps = {(start, end), *((max(start, a), min(end, b)) for a, b in _intervals(model))}
    best = (-np.inf, start)
    for a, b in sorted(overlaps):
        if b - a >= 2 * shortest:
            index, value = maximise(partial(statistic, model, a, b), a + shortest, b - shortest, 24)
            best = max(best, (value, index))
    return best


def _intervals(model: Model) -> list[list[int]]:
    ends = np.random.default_rng(0).integers(0, model.events + 1, (RANDOM_INTERVALS, 2))
    return [sorted(pair) for pair in ends.tolist()]


def _search(
    model: AnyModel, statistic: Statistic[AnyModel], threshold: float, changes: int | None, shortest: int
) -> list[int]:
    """Algorithm 3. Returns the cuts in the order found, taking the largest statistic first."""
    floor = threshold if changes is None else -np.inf
    waiting = [(*best_cut(model, statistic, 0, model.events, shortest), 0, model.events)]
    cuts: list[int] = []
    while len(cuts) != changes and max(waiting)[0] > floor:
        waiting.sort()
        _, cut, start, end = waiting.pop()
        cuts.append(cut)
        waiting += [(*best_cut(model, statistic, a, b, shortest), a, b) for a, b in ((start, cut), (cut, end))]
    return cuts
