"""Measures a group for its alert: its timing, its main targets, and its bursts from before it was recognised."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf
from statistics import median

import numpy as np

from shiftwatch.core.detectors.edge_buffer import EdgeBuffer
from shiftwatch.core.detectors.group.crowds import Act
from shiftwatch.core.detectors.group.groups import Group
from shiftwatch.core.detectors.outputs import EpisodeFacts, Moment
from shiftwatch.core.detectors.timing.resolution import STEPS
from shiftwatch.core.native.arrays import count_distinct
from shiftwatch.core.results import Driver
from shiftwatch.core.units import NO_TIME, SECOND

_MAX_TIGHT_SECONDS = 10
"""Timing is tight if most acts are this close to another member's. People who react to one post seldom are."""
_MAX_DRIVERS = 20
"""The most targets that an alert lists."""
_BASELINE_EDGES = 20_000
"""Edges before a group's start over which its targets' usual shares are measured."""
_MIN_EARLIER_SHARE = 1 / 3
"""An earlier burst is the group's if it has this share of the members, and at least `_MIN_EARLIER_MEMBERS`."""
_MIN_EARLIER_MEMBERS = 4
"""Fewer members may meet by chance."""


@dataclass(frozen=True)
class GroupFacts(EpisodeFacts):
    """A group's counts. `events` are its acts, and `parties` its members."""

    targets: int = 0
    bursts: int = 0
    gap: float = 0.0
    """Its `typical_gap`."""
    earlier_end: int = NO_TIME
    """If the group has come back: the time of its last act before."""
    acts: tuple[Act, ...] = ()
    """Its latest acts."""


def is_tight(gap: float) -> bool:
    return gap <= _MAX_TIGHT_SECONDS


def facts_of(buffer: EdgeBuffer, group: Group, start: Moment, now: int) -> GroupFacts:
    among, targets = max(group.last.index + 1 - start.index, group.acts), len(group.targets) + group.older_targets
    gap = typical_gap(buffer, group, now)
    counts = group.acts, among, group.last.seconds_since(start), 0.0, group.members, None, group.last.time
    return GroupFacts("group", *counts, targets, group.bursts, gap, group.earlier_end, tuple(group.recent))


def main_targets(buffer: EdgeBuffer, group: Group, start: Moment, now: int) -> tuple[Driver, ...]:
    """The targets with the most acts, and the latest one. `after` is the share of the edges that those acts are."""
    ranked = sorted(group.targets, key=lambda node: -group.targets[node])
    nodes = list(dict.fromkeys([*ranked[: _MAX_DRIVERS - 1], *(act.target for act in list(group.recent)[-1:])]))
    first = max(start.index - _BASELINE_EDGES, buffer.oldest_index(now))
    before, among = buffer.get("second", first, max(start.index, first)), max(now - start.index, group.acts)
    usual = [np.count_nonzero(before == node) / max(len(before), 1) for node in nodes]
    acts = [group.targets.get(node, 0) for node in nodes]
    return tuple(
        Driver(n, "target", u, u + a / among * (1 - u), a, True) for n, u, a in zip(nodes, usual, acts, strict=True)
    )


def earlier_bursts(buffer: EdgeBuffer, group: Group, now: int) -> list[list[Act]]:
    """The buffered bursts of many members just before a group's start. A group's first burst is never flagged."""
    first, members = buffer.oldest_index(now), group.member_ids()
    if group.start.index <= first:
        return []
    senders, targets, times = (buffer.get(name, first, group.start.index) for name in ("first", "second", "times"))
    rows = np.flatnonzero(times >= group.start.time - (group.quiet_time - group.last.time))
    rows = rows[np.isin(senders[rows], members)]
    rows, window = rows[np.lexsort((times[rows], targets[rows]))], min(act.window for act in group.recent)
    bursts = np.split(rows, 1 + np.flatnonzero((np.diff(targets[rows]) != 0) | (np.diff(times[rows]) > window)))
    least = max(_MIN_EARLIER_MEMBERS, _MIN_EARLIER_SHARE * len(members))
    return [
        [Act(first + k, int(times[k]), int(senders[k]), int(targets[k]), window) for k in burst.tolist()]
        for burst in bursts
        if len(burst) >= least and count_distinct(senders[burst]) >= least
    ]


def typical_gap(buffer: EdgeBuffer, group: Group, now: int) -> float:
    """The median seconds from a recent act to the nearest other on its target, or the timestamps' step if longer."""
    acts = sorted((act.target, act.time) for act in group.recent)
    gaps = [later[1] - earlier[1] if earlier[0] == later[0] else inf for earlier, later in pairwise(acts)]
    nearest = [gap for gap in map(min, [inf, *gaps], [*gaps, inf]) if gap < inf]
    return max(median(nearest or [0]), int(STEPS[buffer.get("steps", now - 1, now)[0]])) / SECOND
