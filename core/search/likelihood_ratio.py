"""One change: the likelihood-ratio test of Cirkovic, Wang and Zhang, section 3.2."""

from collections.abc import Callable
from math import ceil

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.search.interface import Cut, Model, Options, SearchResult, Trace, likelihood_ratios
from shiftwatch.core.search.null_distributions import bridge_p_value, bridge_quantile

MIN_MARGIN_SHARE = 0.1
"""The share of a segment, at each end, in which no cut is tried. The null distribution needs such a margin."""


def margin(model: Model, events: int, min_segment: int | None) -> int:
    """The number of events that a cut must stay away from either end of a segment."""
    return max(ceil(MIN_MARGIN_SHARE * events), model.shortest, min_segment or 0)


def maximise(statistic: Callable[[Ints], Floats], first: int, last: int, points: int) -> tuple[int, float]:
    """The position from `first` to `last` with the largest statistic, and that statistic.

    Tries `points` evenly spaced positions, and repeats around the best of them, so a narrow peak can be missed.
    """
    best, value = first, -np.inf
    while True:
        cuts = spaced(first, last, points)
        values = statistic(cuts)
        top = int(values.argmax())
        if values[top] > value:
            best, value = int(cuts[top]), float(values[top])
        if len(cuts) == last - first + 1:
            return best, value
        first, last = int(cuts[max(top - 2, 0)]), int(cuts[min(top + 2, len(cuts) - 1)])


def likelihood_ratio_test(model: Model, options: Options) -> SearchResult:
    """Tests for one change. Returns the best cut if it is significant, or if exactly one change was asked for."""
    events = model.events
    edge = margin(model, events, options.min_segment)
    if 2 * edge > events:
        return SearchResult(())

    def ratios(cuts: Ints) -> Floats:
        return likelihood_ratios(model, 0, events, cuts)

    index, statistic = maximise(ratios, edge, events - edge, 10 * model.cells)
    dimension, trim = model.dimension(0, events), edge / events
    p_value = bridge_p_value(statistic, dimension, trim)
    shown = spaced(edge, events - edge, model.cells)
    trace = Trace(shown, ratios(shown), bridge_quantile(options.level, dimension, trim))
    found = p_value <= options.level or options.changes == 1
    return SearchResult((Cut(index, p_value),) if found else (), trace)
