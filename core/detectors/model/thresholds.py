"""Thresholds for a scan that is looked at again and again, from a false-alarm budget."""

import numpy as np
from scipy.special import chdtrc, ndtr

from shiftwatch.core.native.arrays import Floats, Ints


def scan_thresholds(look_backs: Ints, strides: Ints, dimension: int, rate: float) -> Floats:
    """One threshold per look-back, so that together they are crossed `rate` times per check when quiet.

    Look-back j, in checks, is tested every `strides[j]` checks. A χ² scan crosses in clumps; the clump rate
    is one test's tail times a thinning factor for each direction in which its neighbours lie (Siegmund and
    Venkatraman, 1995). Each factor of look-back gets nearly the same share of the rate. That lowers the bar
    for slow changes, as the threshold of a CUSUM made for them would be lower.
    """
    steps = np.gradient(look_backs)
    shares = steps / look_backs**1.1
    wanted = rate * shares / shares.sum()
    low, high = np.full(len(look_backs), dimension + 2.0), np.full(len(look_backs), 400.0)
    for _ in range(40):
        middle = (low + high) / 2
        drift = (middle - dimension + 1) / (2 * look_backs)
        crossings = chdtrc(dimension, middle) * _thinning(drift * steps) * _thinning(drift * strides) / strides
        low, high = np.where(crossings > wanted, middle, low), np.where(crossings > wanted, high, middle)
    return high


def _thinning(drift: Floats) -> Floats:
    """The chance that a crossing is the last of its clump, for a random walk that falls by `drift` a step."""
    half = np.sqrt(drift / 2)
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(drift * (ndtr(half) - 0.5) / half / (half * ndtr(half) + density))
