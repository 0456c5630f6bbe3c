"""How much noisier a stream is than its model says.

A gauge holds the running mean of statistics that average one under the model, and how many went in.
"""

from math import expm1, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type

GAUGE = row_type(mean=np.float64, samples=np.float64)
# With this many samples a gauge is good to 7%, and still follows a stream that changes its habits.
MEMORY = 400
# One real change must not pass for noise, so a sample counts as this many times the mean at most.
OUTLIER = 9.0
# Standard errors by which the mean must exceed one before the model's own variance is given up,
# and by which it is suspected to.
CLEAR, SUSPECTED = 3.5, 1.0
LEAST_FREEDOM = 16
"""A gauge with fewer independent samples says nothing yet."""


@inline
def record(gauge: Row, sample: float) -> None:
    gauge["samples"] = min(gauge["samples"] + 1, MEMORY)
    gauge["mean"] += (min(sample, OUTLIER * max(gauge["mean"], 1.0)) - gauge["mean"]) / gauge["samples"]


@inline
def exceeds_one(mean: float, freedom: float, errors: float) -> bool:
    """Wilson and Hilferty's test of a χ² mean."""
    variance = 2 / (9 * max(freedom, 1.0))
    return bool(mean > (1 - variance + errors * sqrt(variance)) ** 3)


@inline
def student(threshold: float, freedom: float) -> float:
    """The threshold that is as rarely crossed when the variance is itself an estimate."""
    return freedom * expm1(threshold / freedom)
