"""Where exactly a change lies: the median and an interval of the posterior over positions."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.results import Position
from shiftwatch.core.search.interface import Model, likelihood_ratios

# A little more than 95%: the posterior is approximate, and an alert is raised when noise flatters it.
CREDIBILITY = 0.97
_NEGLIGIBLE = 10.0
_POINTS = 120
_FEW_PARAMETERS = _SHORTEST = 8
_REACH = 0.06


def posterior(log_evidence: Callable[[Ints], Floats], first: int, last: int) -> tuple[Position, float]:
    """The position, and the log of the evidence summed over `first` to `last`, under a flat prior."""
    cuts = spaced(first, last, _POINTS)
    values = log_evidence(cuts)
    while True:
        below = values.max() - values
        alive, core = (below < _NEGLIGIBLE).nonzero()[0], (below < _NEGLIGIBLE / 2).nonzero()[0]
        span = core if len(alive) > _POINTS // 4 else alive
        low, high = cuts[max(span[0] - 1, 0)], cuts[min(span[-1] + 1, len(cuts) - 1)]
        extra = spaced(low, high, _POINTS)
        extra = extra[cuts[cuts.searchsorted(extra)] != extra]
        if len(core) >= _POINTS // 3 or not len(extra):
            return summarise(cuts, values)
        order = (cuts := np.concatenate([cuts, extra])).argsort()
        cuts, values = cuts[order], np.concatenate([values, log_evidence(extra)])[order]


def profile_position(model: Model, start: int, end: int, first: int) -> Position:
    """The one change of a range, from `first` on, with both sides refitted for every position."""

    def log_evidence(cuts: Ints) -> Floats:
        # Laplace's method, for the parameter that moved: a short side leaves it more room.
        occam = np.log((cuts - start + 1.0) * (end - cuts + 1.0)) / 2
        return likelihood_ratios(model, start, end, cuts) / 2 - occam

    return posterior(log_evidence, max(first, start + 1), end - 1)[0]


def place(model: Model, start: int, cut: int, end: int) -> Position:
    """The position of the change near `cut`, between its neighbours `start` and `end`."""
    if end - start < _SHORTEST:
        return Position(cut, start, end)
    if model.dimension(start, end) <= _FEW_PARAMETERS:
        return profile_position(model, start, end, start)
    # With many parameters a fit claims the events it was made on, so each side is fitted clear of the cut.
    reach = _REACH
    while True:
        first, last = cut - int(reach * (cut - start)) - 1, cut + int(reach * (end - cut)) + 1
        first, last = max(first, start + 1), min(last, end - 1)
        before = model.log_likelihoods(model.parameters(start, first), first, last)
        after = model.log_likelihoods(model.parameters(last, end), first, last)
        values = np.append(0, np.cumsum(before - after))
        if reach > 0.4 or max(values[0], values[-1]) < values.max() - _NEGLIGIBLE / 2:
            return summarise(np.arange(first, last + 1), values)[0]
        reach *= 2


def placer(model: Model) -> Callable[[int, int, int], Position]:
    """As `place`, without doing the same work twice. With few parameters only the neighbours matter."""
    known = cache(partial(place, model))
    few = model.dimension(0, model.events) <= _FEW_PARAMETERS
    return lambda start, cut, end: known(start, start if few and end - start >= _SHORTEST else cut, end)


def summarise(cuts: Ints, values: Floats) -> tuple[Position, float]:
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
