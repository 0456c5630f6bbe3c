"""Fits of strengths under a normal prior, for the models that have no solver of their own."""

from collections.abc import Callable

import numpy as np

from shiftwatch.core.native.arrays import Floats

SEARCH_TOLERANCE = 1e-2
"""The largest gradient, in standard errors, at which a fit is good enough to compare likelihoods."""
REPORT_TOLERANCE = 1e-5
"""The same for estimates that are published."""
_MAX_ITERATIONS = 2000


def best_fit(
    cost: Callable[[Floats], tuple[float, Floats]], curvature: Floats, prior: Floats, start: Floats, tolerance: float
) -> tuple[Floats, float]:
    """The parameters that minimise the penalised cost, and that minimum.

    `cost` gives a negative log-likelihood and its gradient, and `curvature` is roughly its Hessian's diagonal. `prior`
    is a row of means and a row of precisions.
    """
    from scipy.optimize import minimize

    scale = 1 / np.sqrt(curvature + prior[1])

    def penalised(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = cost(parameters := scaled * scale)
        pull = prior[1] * (parameters - prior[0])
        return value + float((pull * (parameters - prior[0])).sum()) / 2, (gradient + pull) * scale

    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": _MAX_ITERATIONS}
    found = minimize(penalised, start / scale, jac=True, method="L-BFGS-B", options=options)
    return found.x * scale, float(found.fun)


def centred_variances(hessian: Floats, strengths: int) -> Floats:
    """The parameters' variances. The first `strengths` are taken less their mean, which only the prior fixes."""
    covariance = np.linalg.inv(hessian)
    variances, block = covariance.diagonal().copy(), covariance[:strengths, :strengths]
    variances[:strengths] += block.mean() - 2 * block.mean(axis=1)
    return np.asarray(np.maximum(variances, 0))
