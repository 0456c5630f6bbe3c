"""Estimates overdispersion: how many times noisier a stream is than its model predicts.

A gauge is the running mean of statistics whose mean is 1 under the model.
"""

from math import expm1, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type

GAUGE = row_type(mean=np.float64, samples=np.float64)
"""The running mean, and the number of samples in it, up to `_MAX_SAMPLES`."""
_MAX_SAMPLES = 400
"""The samples that a gauge averages over. That is accurate to 7%, and still follows a stream whose noise changes."""
_MAX_SAMPLE_RATIO = 9.0
"""A sample is capped at this multiple of the mean, so that one real change is not taken for noise."""
Z_CLEAR = 3.5
"""The standard errors by which a gauge must exceed 1 before the model's own variance is given up."""
Z_SUSPECTED = 1.0
"""The standard errors by which a gauge must exceed 1 for overdispersion to be suspected."""
MIN_FREEDOM = 16
"""The independent samples (degrees of freedom) that a running gauge needs before it is used."""


@inline
def record(gauge: Row, sample: float) -> None:
    """Adds a sample to a gauge."""
    gauge["samples"] = min(gauge["samples"] + 1, _MAX_SAMPLES)
    gauge["mean"] += (min(sample, _MAX_SAMPLE_RATIO * max(gauge["mean"], 1.0)) - gauge["mean"]) / gauge["samples"]


@inline
def exceeds_one(mean: float, freedom: float, errors: float) -> bool:
    """Whether a mean of χ² samples exceeds 1 by `errors` standard errors, by the Wilson-Hilferty approximation."""
    variance = 2 / (9 * max(freedom, 1.0))
    return bool(mean > (1 - variance + errors * sqrt(variance)) ** 3)


@inline
def student(threshold: float, freedom: float) -> float:
    """Raises a χ² threshold to allow for a variance that is itself an estimate, as Student's t does."""
    return freedom * expm1(threshold / freedom)
