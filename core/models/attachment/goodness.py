"""Fits an edge model with a verdict, and with intervals that allow for drift within the range."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.estimates import MIDDLE, fit_row, is_on_bound
from shiftwatch.core.models.goodness import BATCHES, by_dispersion, clear_dispersions, combined
from shiftwatch.core.native.arrays import Floats, Ints, kernel, spaced
from shiftwatch.core.results import Fit, Goodness

_MIN_BATCH_EDGES = 200
_MIN_EDGES_FOR_BOUND = 1000
"""With fewer edges, an estimate may be on its bound by chance."""


def drift(sums_before: Callable[[Ints], Floats], start: int, end: int) -> Floats | float:
    """By signal, how many times more the parts of a range differ than the model allows; or 1 if that is not clear."""
    batches = min((end - start) // _MIN_BATCH_EDGES, BATCHES)
    if batches < 2:
        return 1.0
    rows = sums_before(spaced(start, end, batches + 1))
    return clear_dispersions(*_heterogeneity(rows, 1 if rows.shape[1] == sums.width(1) else 3))


def judged_fit(row: Floats, dispersions: Floats) -> Fit:
    """Like `fit_row`, with the verdict."""
    fit = fit_row(row, dispersions)
    bounded = [name for name, own in fit.parameters.items() if is_on_bound(name, own.value)]
    unknown = [
        name
        for name, own in fit.parameters.items()
        if name in bounded or (is_on_bound(name, own.low) and is_on_bound(name, own.high))
    ]
    bound = None
    if unknown and row[: sums.COUNTS].sum() < _MIN_EDGES_FOR_BOUND:
        bound = Goodness("rough", f"There are too few edges to estimate {' and '.join(unknown)}.")
    elif bounded:
        bound = Goodness("poor", f"The best fit puts {' and '.join(bounded)} on a bound.")
    goodness = combined(by_dispersion(float(dispersions.max()), "edges"), bound)
    return replace(fit, goodness=goodness, basis=(row, dispersions))


def widened(fit: Fit, least: float) -> Fit:
    """A judged fit, made again if any signal's dispersion was below `least`."""
    if not fit.basis or fit.basis[1].min() >= least:
        return fit
    row, dispersions = fit.basis
    return judged_fit(row, np.maximum(dispersions, least))


@kernel
def _heterogeneity(rows: Floats, signals: int) -> tuple[Floats, Floats]:
    """Each signal's likelihood-ratio statistic for a fit between each two rows, and its degrees of freedom."""
    statistics = np.zeros(signals)
    freedom = np.zeros(signals)
    batches = len(rows) - 1
    for signal in range(signals):
        whole, place = sums.best(rows, 0, batches, signal, MIDDLE)
        statistics[signal] = -2 * whole
        for k in range(batches):
            statistics[signal] += 2 * sums.best(rows, k, k + 1, signal, place)[0]
        freedom[signal] = (batches - 1) * sums.freedom_of(rows, 0, batches, signal, batches)
    return statistics, freedom
