"""How much noisier than the model an edge stream is, and how far that raises the scan's thresholds.

Noise is gauged by contrasting neighbouring windows of running sums. Positions and lengths are in blocks.
"""

import numpy as np

from shiftwatch.core.detectors.model.dispersion import (
    CLEAR,
    GAUGE,
    LEAST_FREEDOM,
    SUSPECTED,
    exceeds_one,
    record,
    student,
)
from shiftwatch.core.models.attachment.sums import best, freedom_of
from shiftwatch.core.native.arrays import Floats, Row, Table, inline, kernel

SCALES = 2 ** np.arange(1, 11)
"""The lengths of window, up to the longest look-back. A signal has a running gauge for each."""
PROBATION = 800
"""Until this block, too few long windows have gone by for the running gauges to be relied on."""

# Neighbouring samples share a window, so three are worth two independent ones.
_OVERLAP = 2 / 3
# A look-back is not held to noise that is slower than this many times itself.
_REACH = 4
# An exact allowance for very few samples would silence the scan, so at least this much freedom is assumed.
# A suspected gauge gets more, since it was picked for being high.
_FREEDOM_ASSUMED, _FREEDOM_IF_SUSPECTED = 8.0, 24.0
_FEWEST_SAMPLES = 3
# A change is placed by the edges near it, so slower noise than these scales see raises thresholds and nothing else.
_NEAR_SCALES = 7


@kernel
def _overdispersed(gauges: Table) -> bool:
    for scale in range(len(gauges)):
        freedom = _OVERLAP * gauges[scale]["samples"]
        if freedom >= LEAST_FREEDOM and exceeds_one(gauges[scale]["mean"], freedom, CLEAR):
            return True
    return False


@kernel
def dispersion(gauges: Table) -> float:
    largest = 1.0
    for scale in range(_NEAR_SCALES if _overdispersed(gauges) else 0):
        if _OVERLAP * gauges[scale]["samples"] >= LEAST_FREEDOM:
            largest = max(largest, gauges[scale]["mean"])
    return largest


@inline
def least_factor(gauges: Table) -> float:
    """Every threshold is raised at least this many times."""
    mean, freedom = gauges[0]["mean"], _OVERLAP * gauges[0]["samples"]
    return float(mean) if freedom >= LEAST_FREEDOM and exceeds_one(mean, freedom, CLEAR) else 1.0


@kernel
def _contrast(rows: Floats, cut: int, size: int, signal: int, place: float) -> float:
    """The likelihood ratio between the windows either side of `cut`. Under the model it averages one."""
    start, end = cut - size, cut + size
    whole, middle = best(rows, start, end, signal, place)
    gain = best(rows, start, cut, signal, middle)[0] + best(rows, cut, end, signal, middle)[0] - whole
    return 2 * gain / freedom_of(rows, start, end, signal, size)


@inline
def update(gauges: Table, rows: Floats, end: int, block: int, baseline: int, signal: int, place: float) -> None:
    """Take in the windows that end at `block`, whose row is `end`."""
    for scale in range(len(SCALES)):
        size = SCALES[scale]
        if block & (size - 1) or end < 2 * size:
            break
        # In a stream that fits the model, a change that was found is no noise.
        if block - 2 * size < baseline and not _overdispersed(gauges):
            break
        record(gauges[scale], _contrast(rows, end - size, size, signal, place))


@inline
def _allowing_for(threshold: float, gauge: Row, freedom: float) -> float:
    return float(max(gauge["mean"], 1.0) * student(threshold, max(_OVERLAP * gauge["samples"], freedom)))


@kernel
def raised_threshold(threshold: float, look_back: int, gauges: Table, young: bool) -> float:
    """The threshold for a stream that is noisier than the model, or too young to have shown that it is not."""
    if not (young or _overdispersed(gauges)):
        return threshold
    raised = _allowing_for(threshold, gauges[0], _FREEDOM_ASSUMED)
    for scale in range(1, len(gauges)):
        if _OVERLAP * gauges[scale]["samples"] >= LEAST_FREEDOM and SCALES[scale] <= _REACH * look_back:
            raised = max(raised, _allowing_for(threshold, gauges[scale], _FREEDOM_ASSUMED))
    return raised


@kernel
def probation_threshold(
    threshold: float, rows: Floats, baseline: int, cut: int, end: int, signal: int, place: float
) -> float:
    """The threshold for one cut, from the noise on either side of it in the whole stream so far.

    No pair of windows straddles the cut or the last change, so a real change does not pass for noise. That makes
    it safe to act on a mere suspicion, from a few samples.
    """
    raised, gauges = threshold, np.zeros(len(SCALES), GAUGE)
    for scale in range(len(SCALES)):
        size = SCALES[scale]
        if size > _REACH * (end - cut):
            break
        for middle in range(cut % size + size, end - size + 1, size):
            if middle != cut and abs(middle - baseline) >= size:
                record(gauges[scale], _contrast(rows, middle, size, signal, place))
        gauge = gauges[scale]
        if gauge["samples"] >= _FEWEST_SAMPLES and exceeds_one(gauge["mean"], _OVERLAP * gauge["samples"], SUSPECTED):
            raised = max(raised, _allowing_for(threshold, gauge, _FREEDOM_IF_SUSPECTED))
    return raised
