"""Maximum-likelihood estimates of the edge models, from one row of sums."""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.network import SCENARIOS
from shiftwatch.core.native.arrays import Floats, kernel
from shiftwatch.core.results import Z95, Estimate, Fit, proportion

TREE_SIGNALS = ("delta",)
DIRECTED_SIGNALS = ("delta_in", "delta_out", "mix")
MIDDLE = sums.POINTS / 2
"""The middle of the grid of offsets, where a search for the maximum starts."""
_FINE_PLACES = np.linspace(sums.FIRST_POINT, sums.LAST_POINT, 8 * sums.POINTS)
"""Places on the grid of offsets, about eight to a step, from which a wide interval is read."""


def signal_names(row: Floats) -> tuple[str, ...]:
    """The signals of the model that a row of sums belongs to, judged by the row's width."""
    return TREE_SIGNALS if len(row) == sums.width(1) else DIRECTED_SIGNALS


def is_on_bound(name: str, value: float) -> bool:
    """Whether a parameter is an offset whose estimate is at an end of its range. The model then does not fit."""
    if name not in (*TREE_SIGNALS, *DIRECTED_SIGNALS):
        return False
    margin = exp(sums.STEP / 100)
    highest = sums.MIN_OFFSET * exp(sums.STEP * (sums.LAST_POINT - sums.FIRST_POINT))
    return not sums.MIN_OFFSET * margin < value + (name in TREE_SIGNALS) < highest / margin


def fit_row(row: Floats, dispersions: Floats) -> Fit:
    """Fits the edges summed in `row`. Intervals come from the Fisher information, divided by each signal's
    dispersion."""
    names, noise = signal_names(row), dispersions.tolist()
    parameters, warnings = {}, []
    if names == DIRECTED_SIGNALS:
        counts = [round(count) / noise[-1] for count in row[: sums.COUNTS].tolist()]
        parameters = {name: proportion(n, sum(counts)) for name, n in zip(SCENARIOS, counts, strict=True)}
    shift = 1.0 if names == TREE_SIGNALS else 0.0
    for signal, name in enumerate(names[:2]):
        value, low, high, on_boundary = _estimate_offset(row, signal, float(noise[signal]))
        parameters[name] = Estimate(value - shift, low - shift, high - shift)
        if on_boundary:
            warnings.append(
                f"{name} ({parameters[name].value:.3g}) may be at the boundary of its range: "
                "there are too few edges, or they do not follow preferential attachment"
            )
    return Fit(parameters, warnings=tuple(warnings))


@kernel
def _estimate_offset(row: Floats, signal: int, dispersion: float) -> tuple[float, float, float, bool]:
    """An offset's estimate, the two ends of its interval, and whether it may be on the boundary of its range."""
    rows = np.zeros((2, len(row)))
    for column in range(len(row)):
        rows[1, column] = row[column]
    top, place = sums.peak(rows, 0, 1, signal, MIDDLE)
    value = sums.offset_at(place)
    on_boundary = not sums.FIRST_POINT + 0.5 < place < sums.LAST_POINT - 0.5
    if not on_boundary:
        sides = sums.value_at(rows, 0, 1, signal, place - 0.5) + sums.value_at(rows, 0, 1, signal, place + 0.5)
        information = (2 * top - sides) / (sums.STEP / 2) ** 2 / dispersion
        if information > 16:
            spread = exp(Z95 / sqrt(information))
            return value, value / spread, value * spread, False
    # With this little information the likelihood is no parabola, so the interval is read off it directly.
    grid, low, high = row[sums.COUNTS + sums.POINTS * signal :], place, place
    for k, at in enumerate(_FINE_PLACES):
        if grid[int(at)] + at % 1 * (grid[int(at) + 1] - grid[int(at)]) >= top - dispersion * Z95**2 / 2:
            low, high, on_boundary = min(low, at), max(high, at), on_boundary or k == 0 or k == len(_FINE_PLACES) - 1
    return value, sums.offset_at(low), sums.offset_at(high), on_boundary
