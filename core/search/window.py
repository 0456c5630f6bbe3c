"""The window (screening and ranking) method: Cirkovic, Wang and Zhang, section 4.1."""

from typing import Protocol

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.results import DataError
from shiftwatch.core.search.interface import Cut, Model, Options, SearchResult, Trace
from shiftwatch.core.search.likelihood_ratio import maximise
from shiftwatch.core.search.null_distributions import WINDOW_STEPS, holm, local_maxima, window_null, window_p_value

DEFAULT_WINDOW_SHARE = 0.05
"""The default window, as a share of the history."""
_MAX_NULL_WINDOWS = 40
"""The longest history, in windows, for which the null is simulated. Beyond it the ends no longer matter."""


class WindowedModel(Model, Protocol):
    """A model that can compute the window method's statistic."""

    def swap_statistics(self, cuts: Ints, window: int) -> Floats:
        """Equation 17: twice the log-likelihood lost when the windows either side swap their fits."""


def window_method(model: WindowedModel, options: Options) -> SearchResult:
    """Finds several changes, as the significant local maxima of a statistic that compares adjacent windows."""
    maxima, trace = tested_maxima(model, options)
    p_values = [cut.p_value or 0.0 for cut in maxima]
    if options.holm:
        p_values = holm(p_values)
    cuts = [Cut(cut.index, p_value) for cut, p_value in zip(maxima, p_values, strict=True)]
    count = sum(p <= options.level for p in p_values) if options.changes is None else options.changes
    return SearchResult(tuple(cuts[:count]), trace)


def tested_maxima(model: WindowedModel, options: Options) -> tuple[list[Cut], Trace]:
    """Every local maximum with its unadjusted p-value, highest statistic first, and the statistic's trace."""
    events = model.events
    window = options.window or max(int(DEFAULT_WINDOW_SHARE * events), model.shortest)
    if window < model.shortest or 2 * window > events:
        raise DataError(
            f"a window of {window:,} does not suit {events:,} events: "
            f"it must be at least {model.shortest} and at most half of them"
        )

    def statistic(cuts: Ints) -> Floats:
        return model.swap_statistics(cuts, window)

    cuts = spaced(window, events - window, round((events / window - 2) * WINDOW_STEPS) + 1)
    values = statistic(cuts)
    dimension = model.dimension(0, events)
    null = window_null(dimension, min(round(events / window), _MAX_NULL_WINDOWS))
    maxima = []
    for peak in sorted(local_maxima(values, min(WINDOW_STEPS, window)), key=lambda peak: -values[peak]):
        index, _ = maximise(statistic, cuts[max(peak - 1, 0)], cuts[min(peak + 1, len(cuts) - 1)], 50)
        maxima.append(Cut(index, window_p_value(values[peak], null, dimension)))
    return maxima, Trace(cuts, values, float(np.quantile(null, 1 - options.level)))
