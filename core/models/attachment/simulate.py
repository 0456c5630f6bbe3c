"""Linear-time simulators of the directed model (Wan, Wang, Davis and Resnick, Algorithm 1) and of the tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ids, inline, kernel
from shiftwatch.core.results import DataError

PLANTED_NODE_AGE = 0.9
"""The place of a phase's planted account in the order of arrival, as a share. It is recent, and so of low degree."""
_RING_ROUND_EDGES = 1000
"""A planted ring acts on a new target once in this number of edges."""
_RING_TURNOUT = 2 / 3
"""The share of a ring's accounts that take part in each round."""
_RING_SPACING = 2
"""During a round, one in this number of edges is the ring's."""
_RECENT_EDGES = 5000
"""A planted repeat or reply comes from a party to one of this number of latest edges."""
_MAX_RING = 500
"""The most accounts in a ring, so that a round ends before the next."""


@dataclass(frozen=True)
class TreePhase:
    """The parameters of a simulated tree between two changes.

    Attachment is proportional to (degree + delta) ** power, except that the share `target_share` of the edges is
    redirected to one planted account.
    """

    events: int
    delta: float = 0.0
    power: float = 1.0
    target_share: float = 0.0

    def __post_init__(self) -> None:
        if not (self.delta > -1 and 0 <= self.power <= 1 and 0 <= self.target_share <= 1):
            raise DataError("a tree needs delta above -1, and power and target_share from 0 to 1")


@dataclass(frozen=True)
class DirectedPhase:
    """The parameters of a simulated directed network between two changes.

    The chance of gamma is one less the other scenarios' chances. One planted account is made the target of the share
    `target_share` of the edges, and the source of the share `source_share`. `ring` is a number of accounts that act
    together. The last three are the shares of the edges that go to a random account, repeat an edge, or answer one.
    """

    events: int
    alpha: float = 0.3
    beta: float = 0.5
    xi: float = 0.0
    rho: float = 0.0
    delta_in: float = 2.0
    delta_out: float = 1.0
    target_share: float = 0.0
    source_share: float = 0.0
    ring: float = 0
    uniform_share: float = 0.0
    repeat_share: float = 0.0
    reply_share: float = 0.0

    def __post_init__(self) -> None:
        shares = (self.alpha, self.beta, self.xi, self.rho)
        if not (all(share >= 0 for share in shares) and sum(shares) <= 1 + 1e-9):
            raise DataError("alpha, beta, xi and rho must not be negative, nor sum to more than 1")
        if not (self.delta_in > 0 and self.delta_out > 0):
            raise DataError("delta_in and delta_out must be positive")
        if not (0 <= self.target_share <= 1 and 0 <= self.source_share <= 1):
            raise DataError("target_share and source_share must be from 0 to 1")
        if min(self.mechanisms) < 0 or sum(self.mechanisms) > 1 + 1e-9:
            raise DataError("uniform_share, repeat_share and reply_share must not be negative, nor sum to more than 1")
        if self.ring not in range(_MAX_RING + 1):
            raise DataError(f"ring must be a whole number from 0 to {_MAX_RING}")

    @property
    def mechanisms(self) -> tuple[float, float, float]:
        return self.uniform_share, self.repeat_share, self.reply_share


def simulate_tree(phases: Sequence[TreePhase], seed: int) -> tuple[Ids, Ids]:
    """Simulates a tree, and returns its sources and targets. Edge k goes from the new node k + 1 to an earlier node."""
    generator = np.random.default_rng(seed)
    events = sum(phase.events for phase in phases)
    targets, received = np.zeros(events, np.int32), np.zeros(events + 1, np.int32)
    start = 0
    for phase in phases:
        parameters = np.array([phase.delta, phase.power, phase.target_share], np.float64)
        _grow_tree(generator, targets, received, start, start + phase.events, parameters)
        start += phase.events
    return np.arange(1, events + 1, dtype=np.int32), targets


def simulate_directed(phases: Sequence[DirectedPhase], seed: int) -> tuple[Ids, Ids]:
    """Simulates a directed network, and returns its sources and targets.

    The first edge joins two new nodes. Nodes are numbered in order of arrival, and then come those of a ring.
    """
    generator = np.random.default_rng(seed)
    events = sum(phase.events for phase in phases)
    sources, targets = np.zeros(events, np.int32), np.ones(events, np.int32)
    has_mechanisms = any(any(phase.mechanisms) for phase in phases)
    contacts = np.zeros((2 * events if has_mechanisms else 0, 2), np.int32)
    start, nodes = 0, 2
    for phase in phases:
        limits = np.cumsum([phase.alpha, phase.beta, phase.xi, phase.rho])
        offsets = [phase.delta_in, phase.delta_out]
        planted = [phase.target_share, phase.source_share, int(PLANTED_NODE_AGE * nodes)]
        growth = generator, sources, targets, start, start + phase.events, nodes, np.r_[limits, offsets, planted]
        if has_mechanisms:
            nodes = _grow_with_mechanisms(*growth, np.cumsum(phase.mechanisms), contacts)
        else:
            nodes = _grow_directed(*growth)
        start += phase.events
    _resolve(sources)
    _resolve(targets)
    _plant_ring(generator, sources, targets, phases, nodes)
    return sources, targets


def _plant_ring(
    generator: np.random.Generator, sources: Ids, targets: Ids, phases: Sequence[DirectedPhase], nodes: int
) -> None:
    """Replaces some edges with the rounds of a ring. Its accounts are the same in every phase."""
    start, target = 0, nodes + _MAX_RING
    for phase in phases:
        end, turnout = start + phase.events, round(_RING_TURNOUT * phase.ring)
        for first in range(start, end, _RING_ROUND_EDGES) if turnout else ():
            rows = np.arange(first, min(first + _RING_SPACING * turnout, end), _RING_SPACING)
            sources[rows], targets[rows] = nodes + generator.permutation(int(phase.ring))[: len(rows)], target
            target += 1
        start = end


@inline
def _choose(uniform: float, edges: int, nodes: int, offset: float) -> int:
    """Chooses a node in proportion to degree + offset. Returns its id, or ~k to stand for the node at edge k's end."""
    weight = uniform * (edges + nodes * offset)
    return ~int(weight) if weight < edges else min(int((weight - edges) / offset), nodes - 1)


@inline
def _node(choice: int, ends: Ids) -> int:
    """The node id that a result of `_choose` stands for."""
    return int(ends[~choice]) if choice < 0 else choice


@kernel
def _resolve(ends: Ids) -> None:
    """Replaces results of `_choose` with node ids. These reads miss the cache, and in a separate pass they overlap."""
    for k in range(len(ends)):
        ends[k] = ends[~ends[k] if ends[k] < 0 else k]


@kernel
def _grow_tree(
    generator: np.random.Generator, targets: Ids, received: Ids, start: int, end: int, parameters: Floats
) -> None:
    offset, power, share = parameters[0] + 1, parameters[1], parameters[2]
    for k in range(start, end):
        target = _node(_choose(generator.random(), k, k + 1, offset), targets)
        # Thinning the linear rule gives the sublinear one.
        while power < 1 and generator.random() > (received[target] / offset + 1) ** (power - 1):
            target = _node(_choose(generator.random(), k, k + 1, offset), targets)
        if share and generator.random() < share:
            target = int(PLANTED_NODE_AGE * start)
        targets[k] = target
        received[target] += 1


@kernel
def _grow_directed(
    generator: np.random.Generator, sources: Ids, targets: Ids, start: int, end: int, nodes: int, parameters: Floats
) -> int:
    alpha, beta, xi, rho, delta_in, delta_out, target_share, source_share, planted = parameters
    for k in range(max(start, 1), end):
        draw = generator.random()
        old_source, old_target = alpha <= draw < beta or draw >= rho, draw < beta
        source = _choose(generator.random(), k, nodes, delta_out) if old_source else -1
        target = _choose(generator.random(), k, nodes, delta_in) if old_target else -1
        if source_share and generator.random() < source_share:
            source, old_source = int(planted), True
        if target_share and generator.random() < target_share:
            target, old_target = int(planted), True
        sources[k] = source if old_source else nodes
        nodes += not old_source
        if xi <= draw < rho and not old_target:
            targets[k] = sources[k]
        else:
            targets[k] = target if old_target else nodes
            nodes += not old_target
    return nodes


@kernel
def _grow_with_mechanisms(
    generator: np.random.Generator,
    sources: Ids,
    targets: Ids,
    start: int,
    end: int,
    nodes: int,
    parameters: Floats,
    limits: Floats,
    contacts: Ids,
) -> int:
    """As `_grow_directed`, but some edges go to a random account, or from a recent party to its latest contact.

    `limits` are the running sums of a phase's `mechanisms`. `contacts` has each node's latest target and sender.
    """
    alpha = parameters[0]
    for k in range(start, end):
        draw = generator.random() if k else 1.0
        earlier = k - 1 - int(generator.random() * min(k, _RECENT_EDGES))
        if draw < limits[0]:
            is_newcomer = generator.random() < alpha
            sources[k] = nodes if is_newcomer else sources[int(generator.random() * k)]
            targets[k] = int(generator.random() * nodes)
            nodes += is_newcomer
        elif draw < limits[1]:
            sources[k] = sources[earlier]
            targets[k] = contacts[sources[k], 0]
        elif draw < limits[2]:
            sources[k] = targets[earlier]
            targets[k] = contacts[sources[k], 1]
        else:
            nodes = _grow_directed(generator, sources, targets, k, k + 1, nodes, parameters)
            sources[k] = _node(sources[k], sources)
            targets[k] = _node(targets[k], targets)
        contacts[sources[k], 0] = targets[k]
        contacts[targets[k], 1] = sources[k]
    return nodes
