"""Fitting from the largest degrees alone: Wan, Wang, Davis and Resnick, section 6."""

import numpy as np
import scipy

from shiftwatch.core.models.attachment.snapshot import NAMES as SNAPSHOT_NAMES
from shiftwatch.core.models.attachment.snapshot import beta_of, node_degrees, within_range
from shiftwatch.core.models.attachment.sums import MIN_OFFSET
from shiftwatch.core.native.arrays import Floats, Ids, Ints
from shiftwatch.core.results import Z95, DataError, Fit

NAMES = (*SNAPSHOT_NAMES, "iota_in", "iota_out")
_EXTREME_SHARE = 0.001
"""The share of the nodes, those with the largest degrees, from which alpha is fitted."""
_MIN_EXTREME_NODES = 30
"""The fewest nodes from which a tail is estimated."""
_REPLICATES = 40
"""The number of bootstrap resamples."""


def minimum_distance(degrees: Ints, counts: Ints) -> tuple[float, int]:
    """Hill's estimate of the power-law exponent, and the threshold that minimises its Kolmogorov-Smirnov distance."""
    histogram = np.bincount(degrees, counts)
    values = np.flatnonzero(histogram[1:]) + 1
    weights, logs = histogram[values], np.log(values)
    at_least = weights[::-1].cumsum()[::-1]
    fits = []
    for k in np.flatnonzero(at_least[:-2] >= _MIN_EXTREME_NODES):
        excess = logs[k:] - logs[k]
        hill = (at_least[k] - 1) / (weights[k:] * excess).sum()
        power_law = np.exp(-hill * excess)
        distance = max(
            np.abs(at_least[k:] / at_least[k] - power_law).max(),
            np.abs((at_least[k:] - weights[k:]) / at_least[k] - power_law).max(),
        )
        fits.append((distance, hill + 1, values[k]))
    if not fits:
        raise DataError("too few nodes have a large degree to estimate a tail; use the method mle")
    _, exponent, threshold = min(fits)
    return float(exponent), int(threshold)


def angular_log_density(log_tangents: Floats, alpha: float, beta: float, iota_in: float, iota_out: float) -> Floats:
    """The log of the angular density of equation 6.6, normalised, as a density of log tan θ."""
    a, gamma = (iota_in - 1) / (iota_out - 1), 1 - alpha - beta
    delta_in, delta_out = _offsets(alpha, beta, iota_in, iota_out)
    # The density has poles at both ends of θ. On this grid they are long, smooth tails.
    spacing = np.linspace(-8, 8, 321)
    grid = np.sinh(spacing)
    log_cos, log_sin = -np.logaddexp(0, 2 * grid) / 2, -np.logaddexp(0, -2 * grid) / 2
    log_t = np.linspace(-10, 6 / min(a, 1), 200)[:, None]
    power = iota_in - 1 + delta_in + a * delta_out
    integrand = (power + 1) * log_t - np.exp(log_t + log_cos / a) - np.exp(a * log_t + log_sin)
    born_receiving = np.log(gamma / delta_in) + log_cos / a + scipy.special.logsumexp(integrand, axis=0)
    born_sending = np.log(alpha / delta_out) + log_sin + scipy.special.logsumexp(integrand + (a - 1) * log_t, axis=0)
    density = delta_in / a * log_cos + delta_out * log_sin + np.logaddexp(born_receiving, born_sending)
    density -= scipy.special.logsumexp(density, b=np.cosh(spacing) * (spacing[1] - spacing[0]))
    return np.asarray(np.interp(log_tangents, grid, density))


def tail_values(received: Ints, sent: Ints, counts: Ints, beta: float) -> Floats:
    """Estimates in the order of `NAMES`, from how many nodes have each pair of degrees."""
    from scipy.optimize import minimize_scalar

    iota_in, iota_out = minimum_distance(received, counts)[0], minimum_distance(sent, counts)[0]
    # Half an edge keeps a node of degree zero off the poles of the density.
    log_in = (iota_in - 1) / (iota_out - 1) * np.log(np.maximum(received, 0.5))
    log_out = np.log(np.maximum(sent, 0.5))
    order = np.argsort(-np.logaddexp(2 * log_in, 2 * log_out))
    wanted = max(_EXTREME_SHARE * counts.sum(), _MIN_EXTREME_NODES)
    extreme = order[: np.searchsorted(counts[order].cumsum(), wanted) + 1]

    def cost(alpha: float) -> float:
        density = angular_log_density((log_out - log_in)[extreme], alpha, beta, iota_in, iota_out)
        return -float((density * counts[extreme]).sum())

    # Where they can be, both offsets are kept positive.
    low, high = max(1 / (iota_in - 1) - beta, 0), min(1 - 1 / (iota_out - 1), 1 - beta)
    bounds = (low, high) if low < high else (0, 1 - beta)
    alpha = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-3 * (1 - beta)}).x
    return np.array([alpha, beta, 1 - alpha - beta, *_offsets(alpha, beta, iota_in, iota_out), iota_in, iota_out])


def degree_pairs(sources: Ids, targets: Ids) -> tuple[Ints, Ints, Ints, float]:
    """The arguments of `tail_values`: the distinct in- and out-degree pairs, the nodes with each pair, and beta."""
    received, sent = node_degrees(sources, targets)
    base = int(sent.max()) + 1
    pairs, counts = np.unique(received * base + sent, return_counts=True)
    return pairs // base, pairs % base, counts, beta_of(len(received), len(sources))


def fit_tail(sources: Ids, targets: Ids) -> Fit:
    """Fits the directed model from the tails of its degrees.

    Intervals come from resampling nodes, so they show noise but not the method's own bias.
    """
    received, sent, counts, beta = degree_pairs(sources, targets)
    values = tail_values(received, sent, counts, beta)
    generator, edges = np.random.default_rng(0), len(sources)
    replicates = [
        tail_values(received, sent, resampled, min(generator.binomial(edges, beta), edges - 1) / edges)
        for resampled in generator.multinomial(counts.sum(), counts / counts.sum(), _REPLICATES)
    ]
    warnings = tuple(
        f"{name} is at the boundary of its range: the tail is heavier than the model allows"
        for name, value in zip(NAMES[3:5], values[3:5], strict=True)
        if value <= MIN_OFFSET
    )
    return Fit(within_range(NAMES, values, Z95 * np.std(replicates, axis=0, ddof=1)), warnings=warnings)


def _offsets(alpha: float, beta: float, iota_in: float, iota_out: float) -> tuple[float, float]:
    """Equation 6.5, solved for the offsets."""
    delta_in = ((iota_in - 1) * (alpha + beta) - 1) / (1 - beta)
    delta_out = ((iota_out - 1) * (1 - alpha) - 1) / (1 - beta)
    return max(delta_in, MIN_OFFSET), max(delta_out, MIN_OFFSET)
