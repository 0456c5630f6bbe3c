"""Degree counts, and what each edge says about attachment.

Both models choose a node of degree D with probability proportional to (D + δ)/(m + δ), where m is the mean
degree. The tree's degrees start at one; counting only edges received makes it the case m = 1 with offset δ + 1.
"""

from dataclasses import dataclass

import numpy as np

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.discovery import FIRST_CENSUS, GROWTH, census, new_tallies, tally
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ids, Ints, State, grown, kernel, prefetch

SCENARIOS = ("alpha", "beta", "gamma", "xi", "rho")
ALPHA, BETA, GAMMA, XI, RHO = range(5)
IN, OUT = 0, 1
NEW = -1
"""In place of a degree: the node was new, so it was not chosen by degree."""

_SCENARIO_OF = np.array([BETA, ALPHA, GAMMA, XI, RHO], np.int8)
_LARGEST_DEGREE = 2**31 - 1
# Edges enough to cover a wait on memory.
_AHEAD = 16


@dataclass(frozen=True)
class Choices:
    """Per accepted edge: the degrees of the nodes it chose, the mean degree then, and its scenario."""

    degrees: Ids
    """One column for the tree; two, `IN` and `OUT`, for the directed model."""
    means: Floats
    scenarios: Array

    def __len__(self) -> int:
        return len(self.means)

    @property
    def columns(self) -> tuple[Ids, Floats, Array]:
        return self.degrees, self.means, self.scenarios

    def __getitem__(self, rows: slice) -> "Choices":
        columns: tuple[Array, ...] = self.columns
        return Choices(*(np.ascontiguousarray(column[rows]) for column in columns))


class Network:
    """The degrees of a growing network. They are never reset, and its totals go on counting nodes that have left."""

    def __init__(self, directed: bool) -> None:
        self.directed = directed
        self.degrees: Ids = np.zeros((0, 2), np.int32)
        self.edges = self.nodes = 0
        self.censuses = np.zeros((0, 1 + sums.width(1 + directed)))
        self.departed: Ints | None = None
        """A tally of the degrees that are no longer kept one by one."""

    def add(self, sources: Ids, targets: Ids) -> tuple[Flags, Choices]:
        """Add edges in order. Returns which were accepted: a tree skips a source's later edges."""
        count, read, kept = len(sources), 0, 0
        # A census need not read the rows that only later edges will reach.
        reached = len(self.degrees)
        self.degrees = grown(self.degrees, int(max(sources.max(initial=-1), targets.max(initial=-1))) + 1)
        accepted, scenarios = np.ones(count, np.bool_), np.zeros(count, np.int8)
        chosen, means = np.empty((count, 1 + self.directed), np.int32), np.ones(count)
        while read < count:
            due = int(GROWTH * self.censuses[-1, 0]) if len(self.censuses) else max(self.edges + 1, FIRST_CENSUS)
            part = slice(read, min(read + due - self.edges, count))
            edges, added = (sources[part], targets[part]), part.stop - read
            reached = max(reached, *(int(ends.max()) + 1 for ends in edges))
            if self.directed:
                self.nodes = _add_directed(
                    self.degrees, self.edges, self.nodes, *edges, chosen[part], means[part], scenarios[part]
                )
            else:
                added = _add_tree(self.degrees, *edges, chosen[kept:], accepted[part])
            self.edges, read, kept = self.edges + added, part.stop, kept + added
            if self.edges == due:
                self._count(self.degrees[:reached], self.edges, self.nodes)
        return accepted, Choices(chosen[:kept], means[:kept], scenarios[:kept])

    def recount(self, sources: Ids, targets: Ids) -> None:
        """For a network with no censuses: take one as it was before these, its latest edges, and one as it is."""
        if self.edges - len(sources) < FIRST_CENSUS or not len(sources):
            return
        former = self.degrees.copy()
        np.subtract.at(former[:, OUT], sources, 1)
        np.subtract.at(former[:, IN], targets, 1)
        self._count(former, self.edges - len(sources), int(former.any(axis=1).sum()))
        self._count(self.degrees, self.edges, self.nodes)

    def renumber(self, kept: Ints) -> None:
        degrees = grown(self.degrees, int(kept.max(initial=-1)) + 1)
        self.degrees, self.departed = degrees[kept], self._tallied(np.delete(degrees, kept, axis=0))

    def save(self) -> State:
        return {name: getattr(self, name) for name in ("degrees", "edges", "nodes", "censuses", "departed")}

    def load(self, state: State) -> None:
        self.degrees, self.edges, self.nodes = state["degrees"], state["edges"], state["nodes"]
        self.censuses, self.departed = state.get("censuses", self.censuses), state.get("departed")

    def _count(self, degrees: Ids, edges: int, nodes: int) -> None:
        self.censuses = np.concatenate([self.censuses, np.empty((1, self.censuses.shape[1]))])
        census(self._tallied(degrees), edges, nodes, sums.TABLE, self.censuses[-1])

    def _tallied(self, degrees: Ids) -> Ints:
        tally(degrees, tallies := new_tallies() if self.departed is None else self.departed.copy())
        return tallies


def choices_of(directed: bool, sources: Ids, targets: Ids) -> Choices:
    """Of a network that is these few edges and no more, and so needs no census. Its ids must leave no gaps."""
    count, degrees = len(sources), np.zeros((2 * len(sources), 2), np.int32)
    choices = Choices(np.empty((count, 1 + directed), np.int32), np.ones(count), np.zeros(count, np.int8))
    if not directed:
        return choices[: _add_tree(degrees, sources, targets, choices.degrees, np.ones(count, np.bool_))]
    _add_directed(degrees, 0, 0, sources, targets, *choices.columns)
    return choices


@kernel
def _add_directed(
    degrees: Ids, edges: int, nodes: int, sources: Ids, targets: Ids, chosen: Ids, means: Floats, scenarios: Array
) -> int:
    """Wan, Wang, Davis and Resnick, sections 2.1 and 5. Returns the number of nodes."""
    for k in range(len(sources)):
        source, target, ahead = sources[k], targets[k], min(k + _AHEAD, len(sources) - 1)
        prefetch(degrees, sources[ahead])
        prefetch(degrees, targets[ahead])
        # Whether a node is new cannot be foreseen, so nothing here branches on it.
        sent, received = degrees[source, OUT], degrees[target, IN]
        new_source, new_target = (sent | degrees[source, IN]) == 0, (received | degrees[target, OUT]) == 0
        loop = new_target & (source == target)
        chosen[k, IN], chosen[k, OUT] = received + NEW * new_target, sent + NEW * new_source
        means[k], scenarios[k] = edges / max(nodes, 1), _SCENARIO_OF[new_source + 2 * new_target + loop]
        nodes, edges = nodes + new_source + new_target - loop, edges + 1
        degrees[target, IN], degrees[source, OUT] = min(received + 1, _LARGEST_DEGREE), min(sent + 1, _LARGEST_DEGREE)
    return nodes


@kernel
def _add_tree(degrees: Ids, sources: Ids, targets: Ids, chosen: Ids, accepted: Flags) -> int:
    """Cirkovic, Wang and Zhang, equation 1."""
    count = 0
    for k in range(len(sources)):
        source, target = sources[k], targets[k]
        prefetch(degrees, targets[min(k + _AHEAD, len(targets) - 1)])
        accepted[k] = degrees[source, OUT] == 0
        if accepted[k]:
            chosen[count, IN] = degrees[target, IN]
            degrees[target, IN] = min(degrees[target, IN] + 1, _LARGEST_DEGREE)
            degrees[source, OUT] = 1
            count += 1
    return count
