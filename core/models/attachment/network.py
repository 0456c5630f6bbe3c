"""A growing network's degrees, and the choice by degree that each new edge makes.

Both models choose a node of degree D with probability proportional to (D + δ)/(m + δ), where m is the mean degree and δ
is called the offset. The tree's degrees start at one; counting only edges received makes the tree the case m = 1 with
offset δ + 1.

The mean is over the nodes that could have been chosen. In the papers those are all. But a hashtag never sends, and its
senders are never targets, so each end of an edge has a mean of its own.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment import discovery, sums
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ids, Ints, grown, inline, kernel, prefetch
from shiftwatch.core.native.state import ById, Renumbering, Stateful

SCENARIOS = ("alpha", "beta", "gamma", "xi", "rho")
ALPHA, BETA, GAMMA, XI, RHO = range(5)
"""The scenarios of a directed edge, as Wan et al. name them. ALPHA: a new source and an old target. BETA: both old.
GAMMA: an old source and a new target. XI: both new. RHO: a new node with an edge to itself."""
IN, OUT = range(2)
"""The columns of a table of degrees."""
NEW = -1
"""Stands in place of a degree where the node was new, and so was not chosen by degree."""

_SCENARIO_OF = np.array([BETA, ALPHA, GAMMA, XI, RHO], np.int8)
"""An edge's scenario, indexed by new source + 2 * new target + new loop."""
_MAX_DEGREE = 2**31 - 1
"""Degrees stop growing here, so that they fit int32."""
_NODES_PER_CROSSOVER = 100
"""Each node that has both sent and received makes this many others count as able to take either role.

So a stream in which one node in a hundred has done both is as in the papers, and one stray name changes little.
"""
_EDGES_TO_TELL_ROLES = 50
"""Before this, any network may lack a node that has taken both roles."""
_PREFETCH_EDGES = 16
"""How far ahead degrees are prefetched, in edges: enough to cover a wait on memory."""


@dataclass(frozen=True)
class Choices:
    """The data for the likelihood. For each accepted edge: its nodes' earlier degrees, the mean degree, its
    scenario."""

    degrees: Ids
    """One column for the tree; two, `IN` and `OUT`, for the directed model."""
    means: Array
    """With the same columns."""
    scenarios: Array

    def __len__(self) -> int:
        return len(self.means)

    @property
    def columns(self) -> tuple[Ids, Array, Array]:
        return self.degrees, self.means, self.scenarios

    def __getitem__(self, rows: slice) -> "Choices":
        columns: tuple[Array, ...] = self.columns
        return Choices(*(np.ascontiguousarray(column[rows]) for column in columns))


class Network(Stateful):
    """The degrees of a growing network, with the censuses that `discovery.py` needs.

    Degrees are never reset, and the totals `edges` and `nodes` go on counting nodes that have expired.
    """

    degrees: Annotated[Ids, ById()]
    edges: int
    nodes: int
    roles: Ints
    """At `IN` and `OUT`, the numbers of nodes that have received and that have sent."""
    censuses: Floats
    departed: Ints | None
    """The degree histogram of the nodes that have expired."""

    def __init__(self, directed: bool) -> None:
        self.directed = directed
        self.degrees = np.zeros((0, 2), np.int32)
        self.edges = self.nodes = 0
        self.roles = np.zeros(2, np.int64)
        self.censuses = np.zeros((0, 1 + sums.width(1 + directed)))
        self.departed = None

    def add(self, sources: Ids, targets: Ids) -> tuple[Flags, Choices]:
        """Adds edges in order. Returns which were accepted, and their choices. A tree skips a source's later edges."""
        # A census need not read the rows that only later edges will reach.
        reached = len(self.degrees)
        self.degrees = grown(self.degrees, int(max(sources.max(initial=-1), targets.max(initial=-1))) + 1)
        shape = len(sources), 1 + self.directed
        choices = Choices(np.empty(shape, np.int32), np.ones(shape, np.float32), np.zeros(len(sources), np.int8))
        accepted = np.ones(len(sources), np.bool_)
        due = self._censuses_due(len(sources))
        censuses = np.empty((len(due), self.censuses.shape[1]))
        departed = discovery.new_histogram() if self.departed is None else self.departed
        network = self.degrees, reached, self.edges, self.nodes, self.roles, departed
        kept, self.nodes = _add(*network, sources, targets, *choices.columns, accepted, due, sums.LOG_TABLE, censuses)
        self.edges += kept
        if due[0] <= self.edges:
            self.censuses = np.concatenate([self.censuses, censuses[due <= self.edges]])
        return accepted, choices[:kept]

    def _censuses_due(self, edges: int) -> Ints:
        """The edge counts of the next censuses, up to the first that this number of further edges cannot reach."""
        first = max(self.edges + 1, discovery.FIRST_CENSUS_EDGES)
        due = [int(discovery.CENSUS_GROWTH * self.censuses[-1, 0]) if len(self.censuses) else first]
        while due[-1] <= self.edges + edges:
            due.append(int(discovery.CENSUS_GROWTH * due[-1]))
        return np.array(due)

    def renumber(self, renumbering: Renumbering) -> None:
        """The nodes that are dropped are added to `departed`."""
        kept = renumbering.kept
        self.departed = self._histogram(np.delete(self.degrees, kept[kept < len(self.degrees)], axis=0))
        super().renumber(renumbering)

    def take_census(self, degrees: Ids, edges: int, nodes: int) -> None:
        self.censuses = np.concatenate([self.censuses, np.empty((1, self.censuses.shape[1]))])
        means = np.array(_mean_degrees(edges, nodes, *self.roles.tolist()) if self.directed else [1.0])
        discovery.census(self._histogram(degrees), edges, means, sums.LOG_TABLE, self.censuses[-1])

    def _histogram(self, degrees: Ids) -> Ints:
        """The histogram of these degrees and of the expired nodes' degrees."""
        histogram = discovery.new_histogram() if self.departed is None else self.departed.copy()
        discovery.add_to_histogram(degrees, histogram)
        return histogram


def newcomer_shares(degrees: Ids) -> Floats:
    """For each column of some `Choices.degrees`, the share of the edges whose node was new."""
    return np.array([np.count_nonzero(column == NEW) for column in degrees.T]) / len(degrees)


def has_separate_roles(received: Ints, sent: Ints) -> bool:
    """Whether, by these degrees, most nodes count as able to take only one role."""
    return bool(2 * _NODES_PER_CROSSOVER * np.count_nonzero(np.minimum(received, sent)) < len(sent))


def choices_of(directed: bool, sources: Ids, targets: Ids) -> Choices:
    """The choices of a small network that has only these edges, and so needs no census. Its ids must leave no gaps."""
    count, degrees = len(sources), np.zeros((2 * len(sources), 2), np.int32)
    shape = count, 1 + directed
    choices = Choices(np.empty(shape, np.int32), np.ones(shape, np.float32), np.zeros(count, np.int8))
    if not directed:
        return choices[: _add_tree(degrees, sources, targets, choices.degrees, np.ones(count, np.bool_))]
    _add_directed(degrees, 0, 0, np.zeros(2, np.int64), sources, targets, *choices.columns)
    return choices


@inline
def _mean_degrees(edges: int, nodes: int, receivers: int, senders: int) -> tuple[float, float]:
    """The mean in-degree of the possible targets, and the mean out-degree of the possible sources."""
    others = nodes if edges < _EDGES_TO_TELL_ROLES else _NODES_PER_CROSSOVER * (receivers + senders - nodes)
    return edges / max(min(receivers + others, nodes), 1), edges / max(min(senders + others, nodes), 1)


@kernel
def _add(
    degrees: Ids,
    reached: int,
    edges: int,
    nodes: int,
    roles: Ints,
    departed: Ints,
    sources: Ids,
    targets: Ids,
    chosen: Ids,
    means: Array,
    scenarios: Array,
    accepted: Flags,
    due: Ints,
    table: Floats,
    censuses: Floats,
) -> tuple[int, int]:
    """Adds edges, and fills in each census that falls due. Returns the number accepted, and the number of nodes."""
    read = kept = taken = 0
    mean_degrees = np.ones(2)
    while read < len(sources):
        stop = min(read + due[taken] - edges - kept, len(sources))
        ends = sources[read:stop], targets[read:stop]
        if chosen.shape[1] > OUT:
            nodes = _add_directed(
                degrees, edges + kept, nodes, roles, *ends, chosen[kept:], means[kept:], scenarios[kept:]
            )
            kept = stop
            mean_degrees[IN], mean_degrees[OUT] = _mean_degrees(edges + kept, nodes, roles[IN], roles[OUT])
        else:
            kept += _add_tree(degrees, *ends, chosen[kept:], accepted[read:])
        for k in range(read, stop if len(due) > 1 else read):
            reached = max(reached, sources[k] + 1, targets[k] + 1)
        read = stop
        if edges + kept == due[taken]:
            histogram = departed.copy()
            discovery.add_to_histogram(degrees[:reached], histogram)
            discovery.census(histogram, due[taken], mean_degrees, table, censuses[taken])
            taken += 1
    return kept, nodes


@kernel
def _add_directed(
    degrees: Ids,
    edges: int,
    nodes: int,
    roles: Ints,
    sources: Ids,
    targets: Ids,
    chosen: Ids,
    means: Array,
    scenarios: Array,
) -> int:
    """Adds edges under the directed model: Wan et al., sections 2.1 and 5. Returns the new number of nodes."""
    receivers = roles[IN]
    senders = roles[OUT]
    for k in range(len(sources)):
        source, target, ahead = sources[k], targets[k], min(k + _PREFETCH_EDGES, len(sources) - 1)
        prefetch(degrees, sources[ahead])
        prefetch(degrees, targets[ahead])
        # The processor cannot predict whether a node is new, so nothing here branches on that.
        sent, received = degrees[source, OUT], degrees[target, IN]
        new_source, new_target = (sent | degrees[source, IN]) == 0, (received | degrees[target, OUT]) == 0
        loop = new_target & (source == target)
        chosen[k, IN], chosen[k, OUT] = received + NEW * new_target, sent + NEW * new_source
        means[k, IN], means[k, OUT] = _mean_degrees(edges, nodes, receivers, senders)
        scenarios[k] = _SCENARIO_OF[new_source + 2 * new_target + loop]
        receivers += received == 0
        senders += sent == 0
        nodes, edges = nodes + new_source + new_target - loop, edges + 1
        degrees[target, IN], degrees[source, OUT] = min(received + 1, _MAX_DEGREE), min(sent + 1, _MAX_DEGREE)
    roles[IN] = receivers
    roles[OUT] = senders
    return nodes


@kernel
def _add_tree(degrees: Ids, sources: Ids, targets: Ids, chosen: Ids, accepted: Flags) -> int:
    """Adds edges under the tree model: Cirkovic, Wang and Zhang, equation 1. Returns the number accepted."""
    count = 0
    for k in range(len(sources)):
        source, target = sources[k], targets[k]
        prefetch(degrees, targets[min(k + _PREFETCH_EDGES, len(targets) - 1)])
        accepted[k] = degrees[source, OUT] == 0
        if accepted[k]:
            chosen[count, IN] = degrees[target, IN]
            degrees[target, IN] = min(degrees[target, IN] + 1, _MAX_DEGREE)
            degrees[source, OUT] = 1
            count += 1
    return count
