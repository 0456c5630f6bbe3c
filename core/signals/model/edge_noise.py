"""Measures an edge stream's overdispersion, and raises the scan's thresholds to match.

Each sample is the likelihood-ratio statistic between two neighbouring windows. Positions and lengths are in blocks.
"""

import numpy as np

from shiftwatch.core.models.attachment.sums import best, freedom_of
from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel, subroutine
from shiftwatch.core.signals.segments.dispersion import (
    GAUGE,
    MIN_FREEDOM,
    Z_CLEAR,
    Z_SUSPECTED,
    exceeds_one,
    record,
    student,
)

SCALES = 2 ** np.arange(1, 11)
"""The window lengths, up to the longest look-back. Each of the model's parameters has a gauge for each length."""
PROBATION_BLOCKS = 800
"""Until this block, too few long windows have gone by for the running gauges to be relied on."""

_FREEDOM_PER_SAMPLE = 2 / 3
"""Neighbouring samples share a window, so three are worth two independent ones."""
_MAX_WINDOW_RATIO = 4
"""A look-back's threshold ignores the noise in windows that are longer than this multiple of the look-back."""
_FREEDOM_FLOOR = 8.0
"""The fewest degrees of freedom assumed. An exact correction for very few samples would silence the scan."""
_SUSPECTED_FREEDOM_FLOOR = 24.0
"""The same for a gauge that is only suspected. It is larger, since that gauge was picked for being high."""
_MIN_SAMPLES = 3
"""The samples that a gauge needs during probation."""
_DISPERSION_SCALES = 7
"""The number of shortest windows behind `dispersion`, since a change is located by the edges near it.

Noise in longer windows only raises thresholds.
"""


@subroutine
def _overdispersed(gauges: Table) -> bool:
    """Whether any gauge is clearly above 1."""
    for scale in range(len(gauges)):
        freedom = _FREEDOM_PER_SAMPLE * gauges[scale]["samples"]
        if freedom >= MIN_FREEDOM and exceeds_one(gauges[scale]["mean"], freedom, Z_CLEAR):
            return True
    return False


@kernel
def dispersion(gauges: Table) -> float:
    """One parameter's dispersion: 1, or if it is overdispersed, the largest gauge among the shorter windows."""
    largest = 1.0
    for scale in range(_DISPERSION_SCALES if _overdispersed(gauges) else 0):
        if _FREEDOM_PER_SAMPLE * gauges[scale]["samples"] >= MIN_FREEDOM:
            largest = max(largest, gauges[scale]["mean"])
    return largest


@inline
def min_factor(gauges: Table) -> float:
    """A lower bound on the factor by which `raised_threshold` raises any threshold."""
    mean = gauges[0]["mean"]
    freedom = _FREEDOM_PER_SAMPLE * gauges[0]["samples"]
    return float(mean) if freedom >= MIN_FREEDOM and exceeds_one(mean, freedom, Z_CLEAR) else 1.0


@subroutine
def _contrast(rows: Floats, cut: int, size: int, signal: int, place: float) -> float:
    """The likelihood-ratio statistic between the windows around `cut`, per degree of freedom. It should average 1."""
    start = cut - size
    end = cut + size
    whole, middle = best(rows, start, end, signal, place)
    gain = best(rows, start, cut, signal, middle)[0] + best(rows, cut, end, signal, middle)[0] - whole
    return 2 * gain / freedom_of(rows, start, end, signal, size)


@inline
def update(gauges: Table, rows: Floats, end: int, block: int, baseline: int, signal: int, place: float) -> None:
    """Adds a sample to each gauge whose window ends at `block`. That block's row is `end`."""
    for scale in range(len(SCALES)):
        size = SCALES[scale]
        if block & (size - 1) or end < 2 * size:
            break
        # In a stream that fits the model, a change that was found is not counted as noise.
        if block - 2 * size < baseline and not _overdispersed(gauges):
            break
        record(gauges[scale], _contrast(rows, end - size, size, signal, place))


@inline
def _scaled_threshold(threshold: float, gauge: Row, freedom: float) -> float:
    """A threshold scaled by a gauge's mean, and raised for the uncertainty of that mean."""
    return float(max(gauge["mean"], 1.0) * student(threshold, max(_FREEDOM_PER_SAMPLE * gauge["samples"], freedom)))


@kernel
def raised_threshold(threshold: float, look_back: int, gauges: Table, young: bool) -> float:
    """The threshold for a stream that is noisier than the model, or too young to have shown that it is not."""
    if not (young or _overdispersed(gauges)):
        return threshold
    raised = _scaled_threshold(threshold, gauges[0], _FREEDOM_FLOOR)
    for scale in range(1, len(gauges)):
        freedom = _FREEDOM_PER_SAMPLE * gauges[scale]["samples"]
        if freedom >= MIN_FREEDOM and SCALES[scale] <= _MAX_WINDOW_RATIO * look_back:
            raised = max(raised, _scaled_threshold(threshold, gauges[scale], _FREEDOM_FLOOR))
    return raised


@subroutine
def probation_threshold(
    threshold: float, rows: Floats, baseline: int, cut: int, end: int, signal: int, place: float
) -> float:
    """The threshold for one cut in a young stream, from the noise on either side of it in the whole stream so far.

    No pair of windows straddles the cut or the last change, so a real change is not taken for noise. That makes it safe
    to act on a mere suspicion, from a few samples.
    """
    raised = threshold
    gauges = np.zeros(len(SCALES), GAUGE)
    for scale in range(len(SCALES)):
        size = SCALES[scale]
        if size > _MAX_WINDOW_RATIO * (end - cut):
            break
        for middle in range(cut % size + size, end - size + 1, size):
            if middle != cut and abs(middle - baseline) >= size:
                record(gauges[scale], _contrast(rows, middle, size, signal, place))
        gauge = gauges[scale]
        freedom = _FREEDOM_PER_SAMPLE * gauges[scale]["samples"]
        if gauge["samples"] >= _MIN_SAMPLES and exceeds_one(gauge["mean"], freedom, Z_SUSPECTED):
            raised = max(raised, _scaled_threshold(threshold, gauge, _SUSPECTED_FREEDOM_FLOOR))
    return raised
