"""Locates a change, as the median and a credible interval of the posterior over positions."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.results import Position
from shiftwatch.core.search.interface import Model, likelihood_ratios

CREDIBILITY = 0.97
"""The posterior mass inside a position's interval. It is a little over 95%, because the posterior is approximate, and
because alerts tend to be raised when noise makes a change look sharper than it is."""
_NEGLIGIBLE_LOG_RATIO = 10.0
"""A position whose log evidence is this far below the best has a negligible share of the posterior."""
_GRID_POINTS = 120
"""The number of positions that `posterior` tries in each round."""
_MAX_PROFILED_PARAMETERS = 8
"""The most free parameters for which both sides are refitted at every position."""
_MIN_RANGE_EVENTS = 8
"""The shortest range in which a change is located. In a shorter range, the interval is the whole range."""
_INITIAL_REACH = 0.06
"""With many parameters: the share of each neighbouring segment that is searched at first. It doubles as needed."""


def posterior(log_evidence: Callable[[Ints], Floats], first: int, last: int) -> tuple[Position, float]:
    """The posterior position under a flat prior, and the log of the evidence summed from `first` to `last`.

    The grid of positions is refined where the evidence is high, until the peak is resolved.
    """
    cuts = spaced(first, last, _GRID_POINTS)
    values = log_evidence(cuts)
    while True:
        below = values.max() - values
        plausible, core = (below < _NEGLIGIBLE_LOG_RATIO).nonzero()[0], (below < _NEGLIGIBLE_LOG_RATIO / 2).nonzero()[0]
        span = core if len(plausible) > _GRID_POINTS // 4 else plausible
        low, high = cuts[max(span[0] - 1, 0)], cuts[min(span[-1] + 1, len(cuts) - 1)]
        extra = spaced(low, high, _GRID_POINTS)
        extra = extra[cuts[cuts.searchsorted(extra)] != extra]
        if len(core) >= _GRID_POINTS // 3 or not len(extra):
            return summarise(cuts, values)
        order = (cuts := np.concatenate([cuts, extra])).argsort()
        cuts, values = cuts[order], np.concatenate([values, log_evidence(extra)])[order]


def profile_position(model: Model, start: int, end: int, first: int) -> Position:
    """Locates a range's one change, at `first` or later, by profile likelihood: both sides are refitted per cut."""

    def log_evidence(cuts: Ints) -> Floats:
        # Laplace's method integrates out the parameter that moved, which is less certain on a short side.
        occam = np.log((cuts - start + 1.0) * (end - cuts + 1.0)) / 2
        return likelihood_ratios(model, start, end, cuts) / 2 - occam

    return posterior(log_evidence, max(first, start + 1), end - 1)[0]


def place(model: Model, start: int, cut: int, end: int) -> Position:
    """The position of the change near `cut`, between its neighbours `start` and `end`."""
    if end - start < _MIN_RANGE_EVENTS:
        return Position(cut, start, end)
    if model.dimension(start, end) <= _MAX_PROFILED_PARAMETERS:
        return profile_position(model, start, end, start)
    # With many parameters a fit favours its own events, so the events near the cut are left out of both fits.
    reach = _INITIAL_REACH
    while True:
        first, last = cut - int(reach * (cut - start)) - 1, cut + int(reach * (end - cut)) + 1
        first, last = max(first, start + 1), min(last, end - 1)
        before = model.log_likelihoods(model.parameters(start, first), first, last)
        after = model.log_likelihoods(model.parameters(last, end), first, last)
        values = np.append(0, np.cumsum(before - after))
        if reach > 0.4 or max(values[0], values[-1]) < values.max() - _NEGLIGIBLE_LOG_RATIO / 2:
            return summarise(np.arange(first, last + 1), values)[0]
        reach *= 2


def placer(model: Model) -> Callable[[int, int, int], Position]:
    """A cached version of `place` for one model. With few parameters, the result depends only on the neighbours."""
    known = cache(partial(place, model))
    few = model.dimension(0, model.events) <= _MAX_PROFILED_PARAMETERS
    return lambda start, cut, end: known(start, start if few and end - start >= _MIN_RANGE_EVENTS else cut, end)


def summarise(cuts: Ints, values: Floats) -> tuple[Position, float]:
    """Turns log evidence at sorted cuts into the posterior's median and interval, and the log of the total evidence."""
    widths = np.ones(len(cuts))
    if len(cuts) > 1:
        widths[0], widths[1:-1], widths[-1] = cuts[1] - cuts[0], (cuts[2:] - cuts[:-2]) / 2, cuts[-1] - cuts[-2]
    mass = np.cumsum(np.exp(values - values.max()) * widths)
    tail = (1 - CREDIBILITY) / 2
    low, middle, high = np.searchsorted(mass, mass[-1] * np.array([tail, 0.5, 1 - tail]))
    # The truth may lie anywhere between two positions that were evaluated.
    first = cuts[low - 1] + 1 if low else cuts[0]
    last = cuts[high + 1] - 1 if high + 1 < len(cuts) else cuts[-1]
    return Position(int(cuts[middle]), int(first), int(last)), float(values.max() + np.log(mass[-1]))
