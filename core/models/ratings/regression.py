"""Online regression: a normal belief about some weights, updated by one Newton step for each observation."""

from shiftwatch.core.native.arrays import Floats, inline

_DRIFT = 1e-5
"""The variance that a weight gains per observation that uses its term, as a share of its prior variance."""


@inline
def dot(weights: Floats, terms: Floats) -> float:
    total = 0.0
    for k in range(len(terms)):
        total += weights[k] * terms[k]
    return total


@inline
def newton_step(
    weights: Floats, covariance: Floats, priors: Floats, terms: Floats, score: float, information: float, gains: Floats
) -> None:
    """Learns from one observation, in Kalman filter form.

    `priors` are the prior variances, and `gains` is spare room.
    """
    for i in range(len(terms)):
        covariance[i, i] += _DRIFT * priors[i] * (terms[i] != 0)
        gains[i] = 0.0
    for j in range(len(terms)):
        for i in range(len(terms)):
            gains[i] += covariance[j, i] * terms[j]
    step = 1 / (1 + information * dot(gains, terms))
    for i in range(len(terms)):
        weights[i] += gains[i] * step * score
        for j in range(len(terms)):
            covariance[i, j] -= gains[i] * gains[j] * (step * information)
