"""The verdict on a model's fit, from how much more the events vary than the model allows."""

import numpy as np

from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, kernel
from shiftwatch.core.results import Goodness

_Z_CLEAR = 3.719
"""Noise is found in one of 10,000 measures that have none. That is few, since every segment record is tested."""
_ROUGH_DISPERSION = 1.2
"""Below this, intervals would be less than a tenth wider."""
_POOR_DISPERSION = 4.0
"""From here on, intervals are twice as wide as the model's own."""
BATCHES = 12
"""The parts of a range that are compared to measure its noise. They are few, since real streams wander slowly."""
_POOLED_FREEDOM = 4
"""The number of a subject's own batches that the dispersion of all the subjects counts as."""
_TINY = 1e-30
VERDICTS = ("good", "rough", "poor")
"""From the best to the worst."""


def clear_dispersions(statistics: Floats, freedom: Floats) -> Floats:
    """Each χ² statistic per degree of freedom, or 1 where it is not clearly more."""
    # The cube root of this ratio is nearly normal (Wilson and Hilferty, 1931).
    ratios = statistics / freedom
    variances = 2 / (9 * freedom)
    least = np.maximum((1 - variances + _Z_CLEAR * np.sqrt(variances)) ** 3, _ROUGH_DISPERSION)
    return np.where(ratios > least, ratios, 1.0)


def residual_dispersions(residuals: Floats, subjects: Ids, events: Ints) -> Floats:
    """By subject, how many times more its residuals vary between batches of events than independent ones would.

    Each residual belongs to a subject, such as a team, and to an event, in ascending order. This is the ratio of a
    cluster-robust variance to the usual one, shrunk towards that of all the subjects. It is 1 for all unless theirs
    is clearly more.
    """
    count = int(subjects.max(initial=-1)) + 1
    sums, variances = np.zeros((2, count, BATCHES))
    _add_by_batch(residuals, subjects, events, events.max(initial=0) + 1, sums, variances)
    variances += _TINY
    # The degrees of freedom are halved, because opponents share each residual.
    freedom = _freedom(variances.ravel()) / 2
    pooled = clear_dispersions((sums**2).sum() / variances.sum() * freedom, freedom)
    if pooled == 1:
        return np.ones(count)
    own = (sums**2).sum(axis=1) / variances.sum(axis=1)
    weights = _freedom(variances) / (_freedom(variances) + _POOLED_FREEDOM)
    return np.asarray(np.maximum(weights * own + (1 - weights) * pooled, 1.0))


@kernel
def _add_by_batch(residuals: Floats, subjects: Ids, events: Ints, count: int, sums: Floats, squares: Floats) -> None:
    batch = 0
    for k, residual in enumerate(residuals):
        while events[k] * BATCHES >= (batch + 1) * count:
            batch += 1
        sums[subjects[k], batch] += residual
        squares[subjects[k], batch] += residual * residual


def _freedom(variances: Array) -> Floats:
    """Satterthwaite's degrees of freedom for a sum of squares, whose terms have these variances along the last axis."""
    return np.asarray(variances.sum(axis=-1) ** 2 / (variances**2).sum(axis=-1))


def by_dispersion(dispersion: float, events: str) -> Goodness:
    """The verdict on some `events`, such as "edges", that are this many times noisier than the model."""
    if dispersion < _ROUGH_DISPERSION:
        return Goodness("good", f"The {events} show no clear departure from the model.")
    reason = f"The {events} are {dispersion:.1f} times noisier than the model, and the intervals allow for that."
    return Goodness("rough" if dispersion < _POOR_DISPERSION else "poor", reason)


def combined(*parts: Goodness | None) -> Goodness | None:
    """The worst verdict, with the reason of each that is not good."""
    faults = [part for part in parts if part and part.verdict != "good"]
    if not faults:
        return next(filter(None, parts), None)
    worst = max((fault.verdict for fault in faults), key=VERDICTS.index)
    return Goodness(worst, " ".join(fault.reason for fault in faults))
