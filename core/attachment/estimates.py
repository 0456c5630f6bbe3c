"""Maximum-likelihood estimates of the edge models, from one row of sums."""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.arrays import Floats
from shiftwatch.core.attachment import sums
from shiftwatch.core.attachment.degrees import SCENARIOS
from shiftwatch.core.results import Z95, Estimate, Fit, proportion

TREE_SIGNALS = ("delta",)
DIRECTED_SIGNALS = ("delta_in", "delta_out", "mix")
MIDDLE = sums.POINTS / 2


def signal_names(row: Floats) -> tuple[str, ...]:
    return TREE_SIGNALS if len(row) == sums.width(1) else DIRECTED_SIGNALS


def fit_row(row: Floats, dispersions: Floats) -> Fit:
    """Intervals come from the Fisher information, divided by each signal's dispersion."""
    names = signal_names(row)
    rows = np.stack([np.zeros_like(row), row])
    parameters, warnings = {}, []
    if names == DIRECTED_SIGNALS:
        counts = (row[: sums.COUNTS].round() / dispersions[-1]).tolist()
        parameters = {name: proportion(n, sum(counts)) for name, n in zip(SCENARIOS, counts, strict=True)}
    shift = 1.0 if names == TREE_SIGNALS else 0.0
    for signal, name in enumerate(names[:2]):
        estimate, on_boundary = _offset(rows, signal, float(dispersions[signal]))
        parameters[name] = Estimate(estimate.value - shift, estimate.low - shift, estimate.high - shift)
        if on_boundary:
            warnings.append(
                f"{name} ({parameters[name].value:.3g}) may be at the boundary of its range: "
                "there are too few edges, or they do not follow preferential attachment"
            )
    return Fit(parameters, warnings=tuple(warnings))


def _offset(rows: Floats, signal: int, dispersion: float) -> tuple[Estimate, bool]:
    top, place = sums.peak(rows, 0, 1, signal, MIDDLE)
    value = sums.offset_at(place)
    inside = sums.FIRST + 0.5 < place < sums.LAST - 0.5
    if inside:
        sides = sum(sums.value_at(rows, 0, 1, signal, place + step) for step in (-0.5, 0.5))
        information = (2 * top - sides) / (sums.STEP / 2) ** 2 / dispersion
        if information > 16:
            spread = exp(Z95 / sqrt(information))
            return Estimate(value, value / spread, value * spread), False
    # With this little information the likelihood is no parabola, so the interval is read off it directly.
    places = np.linspace(sums.FIRST, sums.LAST, 8 * sums.POINTS)
    grid = rows[1, sums.COUNTS + sums.POINTS * signal :][: sums.POINTS]
    plausible = np.interp(places, np.arange(sums.POINTS), grid) >= top - dispersion * Z95**2 / 2
    ends = np.append(places[plausible], place)
    on_boundary = bool(not inside or plausible[0] or plausible[-1])
    return Estimate(value, sums.offset_at(ends.min()), sums.offset_at(ends.max())), on_boundary
