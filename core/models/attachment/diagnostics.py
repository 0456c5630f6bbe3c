"""Goodness-of-fit checks from the two attachment papers, and the dispersion of a whole history."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy

from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import has_separate_roles
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase, simulate_directed, simulate_tree
from shiftwatch.core.models.attachment.snapshot import node_degrees
from shiftwatch.core.native.arrays import Floats, Ids, Ints, spaced
from shiftwatch.core.results import Fit

SIMULATIONS = 20
"""The number of simulated networks in a degree envelope."""
LOCAL_FIT_EDGES = 10_000
"""The preferred size of a block in `local_estimates`, in edges."""
HIGH_DEGREE = 100
"""The degree above which a target counts in `high_degree_share`."""
MIN_SHARE_WINDOW_EDGES = 200
"""The shortest moving window in `high_degree_share`, unless the history itself is shorter."""


@dataclass(frozen=True)
class Envelope:
    """Nodes per degree, in bins that start at `degrees`: observed, and the range over simulations."""

    degrees: Ints
    observed: Floats
    low: Floats
    high: Floats


def degree_envelopes(sources: Ids, targets: Ids, segments: list[tuple[int, Fit]]) -> dict[str, Envelope]:
    """Compares the degree distributions with those of networks simulated from the fit: Wan et al., section 5.

    `segments` gives the length and the fit of each segment of the history.
    """
    directed = "delta" not in segments[0][1].parameters
    bins = np.unique(np.append(0, np.geomspace(1, len(sources) + 1, 60).round())).astype(np.int64)

    degrees = node_degrees(sources, targets)
    is_bipartite = directed and has_separate_roles(*degrees)

    def frequencies(sides: Iterable[Ints]) -> Floats:
        return np.array([np.histogram(side, bins)[0] / np.diff(bins) for side in sides])

    def simulate(seed: int) -> tuple[Ints, Ints]:
        if not directed:
            return node_degrees(
                *simulate_tree([TreePhase(n, fit.parameters["delta"].value) for n, fit in segments], seed)
            )
        phases = [_directed_phase(*segment) for segment in segments]
        return _bipartite_degrees(phases, seed) if is_bipartite else node_degrees(*simulate_directed(phases, seed))

    observed = frequencies(degrees)
    simulated = np.array([frequencies(simulate(seed)) for seed in range(SIMULATIONS)])
    return {
        name: Envelope(bins[:-1], observed[side], simulated[:, side].min(axis=0), simulated[:, side].max(axis=0))
        for side, name in enumerate(("in", "out")[: 1 + directed])
    }


def _directed_phase(events: int, fit: Fit) -> DirectedPhase:
    values = {name: estimate.value for name, estimate in fit.parameters.items()}
    # The snapshot estimator's probabilities need not sum to one.
    total = sum(values.get(name, 0.0) for name in ("alpha", "beta", "gamma", "xi", "rho"))
    alpha, beta, xi, rho = (values.get(name, 0.0) / total for name in ("alpha", "beta", "xi", "rho"))
    return DirectedPhase(events, alpha, beta, xi, rho, values["delta_in"], values["delta_out"])


def _bipartite_degrees(phases: list[DirectedPhase], seed: int) -> tuple[Ints, Ints]:
    """The degrees of a network whose targets never send. Each side grows as a network that gains only such nodes."""
    no_targets = [
        replace(own, alpha=own.alpha + own.xi, beta=max(1 - own.alpha - own.xi, 0), xi=0, rho=0) for own in phases
    ]
    no_senders = [replace(own, alpha=0, beta=own.alpha + own.beta, xi=0, rho=0) for own in phases]
    received = np.bincount(simulate_directed(no_senders, seed)[1])
    sent = np.bincount(simulate_directed(no_targets, seed)[0])
    return np.append(received, np.zeros_like(sent)), np.append(np.zeros_like(received), sent)


def local_estimates(history: EdgeHistory) -> list[tuple[int, int, Fit]]:
    """Wan et al., Figure 5.2: a fit per block. Blocks are resized to keep between 10 and 500 of them."""
    block = max(min(LOCAL_FIT_EDGES, history.events // 10), history.events // 500, history.shortest)
    bounds = [*range(0, max(history.events - block // 2, 1), block), history.events]
    return [(start, end, history.fit(start, end)) for start, end in pairwise(bounds)]


def high_degree_share(history: EdgeHistory, points: int = 1000) -> tuple[Ints, Floats]:
    """Cirkovic et al., Figure 2: the moving share of edges whose target already had a high degree."""
    window = min(max(MIN_SHARE_WINDOW_EDGES, history.events // points), history.events)
    own_edge = history.signals == ("delta",)
    counts = np.append(0, np.cumsum(history.choices.degrees[:, 0] + own_edge > HIGH_DEGREE))
    starts = spaced(0, history.events - window, points)
    return starts + window // 2, (counts[starts + window] - counts[starts]) / window


def dispersions(history: EdgeHistory) -> Floats:
    """Each signal's dispersion: how many times more neighbouring blocks of edges differ than the model predicts.

    It is a median, so that a few real changes do not count as noise. It is 1 unless a sign test shows a clear excess.
    """
    bounds = spaced(0, history.events, min(history.events // 200, 100) + 1)
    if len(bounds) < 20:
        return np.ones(len(history.signals))
    single = history.signal_costs(bounds[:-1], bounds[1:])
    ratios = 2 * (history.signal_costs(bounds[:-2], bounds[2:]) - single[:-1] - single[1:])
    ratios /= scipy.special.chdtri(history.dimensions(0, int(bounds[-1]) // 20), 0.5)
    clear = scipy.special.bdtrc((ratios > 1).sum(axis=0) - 1, len(ratios), 0.5) < 0.001
    return np.where(clear, np.median(ratios, axis=0), 1.0)
