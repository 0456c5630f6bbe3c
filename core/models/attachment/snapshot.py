"""Fitting an edge list that has no order: Wan, Wang, Davis and Resnick, sections 3.2 and 4.2."""

import numpy as np

from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.models.attachment.sums import MAX_OFFSET, MIN_OFFSET
from shiftwatch.core.native.arrays import Floats, Ids, Ints
from shiftwatch.core.results import Z95, DataError, Estimate, Fit

NAMES = ("alpha", "beta", "gamma", "delta_in", "delta_out")
_REPLICATES = 200
"""The number of simulated networks in the parametric bootstrap."""
_MAX_REPLICATE_EDGES = 100_000
"""The size at which larger networks are bootstrapped. Standard errors are then scaled by the root of the size."""


def node_degrees(sources: Ids, targets: Ids) -> tuple[Ints, Ints]:
    """The in- and out-degrees of the nodes that have an edge."""
    nodes = int(max(sources.max(), targets.max())) + 1
    received, sent = np.bincount(targets, minlength=nodes), np.bincount(sources, minlength=nodes)
    present = received + sent > 0
    return received[present], sent[present]


def beta_of(nodes: int, edges: int) -> float:
    """Estimates beta, the share of edges that bring no new node."""
    if nodes > edges + 1:
        raise DataError(
            f"there are {nodes:,} nodes but only {edges:,} edges, and this method assumes that an edge "
            "brings at most one new node; use the method mle"
        )
    return max(1 - nodes / edges, 0.0)


def snapshot_values(sources: Ids, targets: Ids) -> Floats:
    """The estimates, in the order of `NAMES`, by the five steps at the end of section 3.2."""
    received, sent = node_degrees(sources, targets)
    beta = beta_of(len(received), len(sources))
    (alpha, delta_in), (gamma, delta_out) = _fit_side(received, beta), _fit_side(sent, beta)
    return np.array([alpha, beta, gamma, delta_in, delta_out])


def fit_snapshot(sources: Ids, targets: Ids) -> Fit:
    """Fits the directed model from degrees alone. Intervals come from refitting networks simulated at the estimate."""
    values = snapshot_values(sources, targets)
    alpha, beta, gamma, delta_in, delta_out = values
    size = min(len(sources), _MAX_REPLICATE_EDGES)
    share = alpha / (alpha + gamma) if alpha + gamma else 0.5
    phase = DirectedPhase(size, share * (1 - beta), beta, delta_in=delta_in, delta_out=delta_out)
    replicates = [snapshot_values(*simulate_directed([phase], seed)) for seed in range(_REPLICATES)]
    spreads = Z95 * np.std(replicates, axis=0, ddof=1) * np.sqrt(size / len(sources))
    warnings = tuple(
        f"{name} is at the boundary of its range: the degrees do not follow preferential attachment"
        for name, value in zip(NAMES[3:], values[3:], strict=True)
        if not MIN_OFFSET < value < MAX_OFFSET
    )
    return Fit(within_range(NAMES, values, spreads), warnings=warnings)


def within_range(names: tuple[str, ...], values: Floats, spreads: Floats) -> dict[str, Estimate]:
    """Estimates with symmetric intervals, clipped at zero, and at one for the three probabilities that come first."""
    return {
        name: Estimate(value, max(value - spread, 0.0), min(value + spread, 1.0 if k < 3 else np.inf))
        for k, (name, value, spread) in enumerate(zip(names, values.tolist(), spreads.tolist(), strict=True))
    }


def _fit_side(degrees: Ints, beta: float) -> tuple[float, float]:
    """Estimates alpha and delta_in from in-degrees, or gamma and delta_out from out-degrees."""
    from scipy.optimize import brentq

    frequencies = np.bincount(degrees) / degrees.sum()
    above = frequencies[::-1].cumsum()[::-1][2:]
    degree = np.arange(1, len(above) + 1)

    def chosen_share(delta: float) -> float:
        return float((frequencies[0] + beta) / (1 - frequencies[0] * delta / (1 + (1 - beta) * delta)))

    def gap(delta: float) -> float:
        return float((above * degree / (degree + delta)).sum() * (1 + delta * (1 - beta)) - chosen_share(delta))

    # Zero always solves the equation. The gap is negative from there to the root that we want.
    if gap(MIN_OFFSET) >= 0:
        delta = MIN_OFFSET
    elif gap(MAX_OFFSET) <= 0:
        delta = MAX_OFFSET
    else:
        delta = brentq(gap, MIN_OFFSET, MAX_OFFSET)
    return min(max(chosen_share(delta) - beta, 0.0), 1 - beta), delta
