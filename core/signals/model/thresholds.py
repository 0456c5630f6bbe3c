"""Converts a false-alarm rate to thresholds, for a χ² scan that is tested repeatedly at many look-backs.

Every run needs these, so they do without `scipy.special`, whose import would be a tenth of a short run.
"""

from math import erfc, gamma

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints

_erfc = np.frompyfunc(erfc, 1, 1)


def scan_thresholds(look_backs: Ints, strides: Ints, dimension: int, rate: float) -> Floats:
    """One threshold per look-back, found by bisection, which together give `rate` false alarms per step.

    Look-back j, in steps, is tested every `strides[j]` steps. A χ² scan crosses its threshold in clumps. The rate of
    clumps is one test's tail probability times a thinning factor for each direction in which its neighbours lie
    (Siegmund and Venkatraman, 1995). Each doubling of the look-back gets nearly the same share of the rate. That lowers
    the threshold for slow changes, as a CUSUM designed for them would.
    """
    steps = np.gradient(look_backs)
    shares = steps / look_backs**1.1
    wanted = rate * shares / shares.sum()
    low = np.full(len(look_backs), dimension + 2.0)
    high = np.full(len(look_backs), 400.0)
    for _ in range(40):
        middle = (low + high) / 2
        drift = (middle - dimension + 1) / (2 * look_backs)
        crossings = chi2_tail(dimension, middle) * _thinning(drift * steps) * _thinning(drift * strides) / strides
        low = np.where(crossings > wanted, middle, low)
        high = np.where(crossings > wanted, high, middle)
    return high


def chi2_tail(dimension: int, values: Floats) -> Floats:
    """The chance that a χ² variable exceeds each value, by the finite series for whole degrees of freedom."""
    half = values / 2
    terms = sum(half ** (free / 2 - 1) / gamma(free / 2) for free in range(dimension, 1, -2))
    return np.asarray(np.exp(-half) * terms + (_erfc(np.sqrt(half)) if dimension % 2 else 0), np.float64)


def _thinning(drift: Floats) -> Floats:
    """The chance that a crossing is the last of its clump, for a random walk that falls by `drift` a step."""
    half = np.sqrt(drift / 2)
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    below = 1 - _erfc(half / np.sqrt(2)).astype(np.float64) / 2
    return np.asarray(drift * (below - 0.5) / half / (half * below + density))
