"""Null distributions of the retrospective tests."""

from collections.abc import Sequence
from functools import lru_cache
from math import exp, lgamma, log

import numpy as np
import scipy

from shiftwatch.core.native.arrays import Floats, Ints

WINDOW_STEPS = 100
"""The number of positions per window at which the window statistic and its null are evaluated."""

_SIMULATED_MAXIMA = 20_000
"""The least number of local maxima that are simulated for the window method's null."""
_MIN_EXCEEDANCES = 40
"""The fewest simulated maxima above a statistic for its p-value to be counted. Beyond that it is extrapolated."""


def bridge_p_value(statistic: float, dimension: int, trim: float) -> float:
    """P(sup |B(t)|²/(t(1-t)) > statistic) over [trim, 1-trim], for a Brownian bridge B.

    This is the tail expansion that Cirkovic, Wang and Zhang point to under their Theorem 1.
    """
    if statistic <= dimension + 1:
        return 1.0
    half = dimension / 2
    density = exp(half * log(statistic / 2) - statistic / 2 - lgamma(half))
    tail = density * ((1 - dimension / statistic) * 2 * log((1 - trim) / trim) + 4 / statistic)
    # Near the bulk the expansion turns down again, where the true value goes on to one.
    if statistic < dimension + (2 * dimension) ** 0.5:
        tail = max(tail, 0.9)
    return min(1.0, max(tail, float(scipy.special.chdtrc(dimension, statistic))))


def bridge_quantile(level: float, dimension: int, trim: float) -> float:
    """The statistic at which `bridge_p_value` equals `level`, found by bisection."""
    low, high = float(scipy.special.chdtri(dimension, level)), float(scipy.special.chdtri(dimension, level * 1e-4))
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if bridge_p_value(middle, dimension, trim) > level else (low, middle)
    return high


def local_maxima(values: Floats, reach: int) -> Ints:
    """The positions whose value is the first largest within `reach` either side."""
    from scipy.ndimage import maximum_filter1d

    peaks = np.flatnonzero(values == maximum_filter1d(values, 2 * reach + 1, mode="nearest"))
    return peaks[np.diff(peaks, prepend=-reach - 1) > reach]


@lru_cache(maxsize=32)
def window_null(dimension: int, windows: int) -> Floats:
    """Simulates the sorted local maxima of the limit in Corollary 1 of Cirkovic, Wang and Zhang.

    `windows` is the history's length, in windows.
    """
    generator, h = np.random.default_rng(0), WINDOW_STEPS
    maxima: list[float] = []
    while len(maxima) < _SIMULATED_MAXIMA:
        walk = generator.standard_normal((dimension, windows * h + 1)).cumsum(axis=1)
        limit = 2 / h * ((walk[:, 2 * h :] + walk[:, : -2 * h] - 2 * walk[:, h:-h]) ** 2).sum(axis=0)
        maxima.extend(limit[local_maxima(limit, h)])
    return np.sort(maxima)


def window_p_value(statistic: float, null: Floats, dimension: int) -> float:
    """The p-value of a local maximum of the window statistic. `null` comes from `window_null`."""
    edge = null[-_MIN_EXCEEDANCES]
    if statistic <= edge:
        return float(1 - np.searchsorted(null, statistic) / len(null))
    # Past the simulation's reach, a maximum's tail falls like x times that of one point, which is 4χ².
    decay = (
        statistic / edge * scipy.special.chdtrc(dimension, statistic / 4) / scipy.special.chdtrc(dimension, edge / 4)
    )
    return float(_MIN_EXCEEDANCES / len(null) * decay)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values, in the order given."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return [min(1.0, float(p)) for p in adjusted]
