"""The verdict on a model's fit, from how much more the events vary than the model allows."""

import numpy as np
import scipy

from shiftwatch.core.native.arrays import Array, Floats, Ints
from shiftwatch.core.results import Goodness

_LEVEL = 1e-4
"""The chance that noise is found in a measure that has none. It is small, since every segment record is tested."""
_ROUGH_DISPERSION = 1.2
"""Below this, intervals would be less than a tenth wider."""
_POOR_DISPERSION = 4.0
"""From here on, intervals are twice as wide as the model's own."""
BATCHES = 12
"""The parts of a range that are compared to measure its noise. They are few, since real streams wander slowly."""
VERDICTS = ("good", "rough", "poor")
"""From the best to the worst."""


def clear_dispersions(statistics: Floats, freedom: Floats) -> Floats:
    """Each χ² statistic per degree of freedom, or 1 where it is not clearly more."""
    is_clear = statistics > np.maximum(scipy.special.chdtri(freedom, _LEVEL), _ROUGH_DISPERSION * freedom)
    return np.where(is_clear, statistics / freedom, 1.0)


def residual_dispersion(residuals: Floats, subjects: Array, events: Ints) -> float:
    """How many times more the subjects' residuals vary between batches of events than independent ones would.

    Each residual belongs to a subject, such as a team, and to an event. `events` are in ascending order. This is the
    ratio of a cluster-robust variance to the usual one.
    """
    cells = subjects.astype(np.int64) * BATCHES + events * BATCHES // (events.max(initial=0) + 1)
    variances = np.bincount(cells, residuals**2)
    if not variances.any():
        return 1.0
    ratio = (np.bincount(cells, residuals) ** 2).sum() / variances.sum()
    # Satterthwaite's degrees of freedom, halved because opponents share each residual.
    freedom = variances.sum() ** 2 / (variances**2).sum() / 2
    return float(clear_dispersions(ratio * freedom, freedom))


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
