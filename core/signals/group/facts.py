"""Measures a group for its alert: its timing, its main targets, and its bursts from before it was recognised."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf
from statistics import median
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.outputs import EpisodeFacts
from shiftwatch.core.native.arrays import count_distinct
from shiftwatch.core.results import Driver
from shiftwatch.core.signals.group.crowds import Act
from shiftwatch.core.signals.group.groups import Group
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import MINUTE, SECOND

_MAX_TIGHT_SECONDS = 10
"""Timing is tight if most acts are this close to another member's. People who react to one post seldom are."""
_MAX_TIGHT_SPREAD_SECONDS = 200
"""A quarter of a burst must also come within this time, or any large crowd would be tight."""
_MAX_BURST_GAP = 5 * MINUTE
"""For that measure, a longer gap ends a burst."""
_MAX_DRIVERS = 20
"""The most targets that an alert lists."""
_BASELINE_EDGES = 20_000
"""Edges before a group's start over which its targets' usual shares are measured."""
_MIN_EARLIER_SHARE = 1 / 3
"""An earlier burst is the group's if it has this share of the members, and at least `_MIN_EARLIER_MEMBERS`."""
_MIN_EARLIER_MEMBERS = 4
"""Fewer members may meet by chance."""


class Timing(NamedTuple):
    """How close in time a group's latest acts are, in seconds."""

    gap: float = 0.0
    """The median time from an act to the nearest other on its target, or the timestamps' step if that is longer."""
    spread: float = 0.0
    """The median time that a quarter of a burst's acts take."""

    @property
    def is_tight(self) -> bool:
        return self.gap <= _MAX_TIGHT_SECONDS and self.spread <= _MAX_TIGHT_SPREAD_SECONDS


@dataclass(frozen=True, kw_only=True)
class GroupFacts(EpisodeFacts):
    """A group's counts. `events` are its acts, and `parties` the members that have acted."""

    known_members: int
    targets: int
    bursts: int
    timing: Timing
    earlier_end: int
    """If the group has come back: the time of its last act before. Otherwise `NO_TIME`."""
    acts: tuple[Act, ...]
    """Its latest acts."""


def facts_of(buffer: EdgeBuffer, group: Group, members: int, start: Moment, now: int) -> GroupFacts:
    return GroupFacts(
        kind="group",
        events=group.acts,
        among=max(group.last.index + 1 - start.index, group.acts),
        seconds=group.last.seconds_since(start),
        parties=members,
        end=group.last.time,
        known_members=group.known_members,
        targets=len(group.targets) + group.older_targets,
        bursts=group.bursts,
        timing=timing_of(buffer, group, now),
        earlier_end=group.earlier_end,
        acts=tuple(group.recent),
    )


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
    first, members = buffer.oldest_index(now), group.members()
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


def timing_of(buffer: EdgeBuffer, group: Group, now: int) -> Timing:
    acts = sorted((act.target, act.time) for act in group.recent)
    gaps = [later[1] - earlier[1] if earlier[0] == later[0] else inf for earlier, later in pairwise(acts)]
    nearest = [gap for gap in map(min, [inf, *gaps], [*gaps, inf]) if gap < inf]
    bounds, spreads = [0, *(k + 1 for k, gap in enumerate(gaps) if gap > _MAX_BURST_GAP), len(acts)], []
    for first, end in pairwise(bounds):
        quarter = (end - first) // 4
        spreads += [acts[k + quarter][1] - acts[k][1] for k in range(first, end - quarter)]
    step = int(STEPS[buffer.get("steps", now - 1, now)[0]])
    return Timing(max(median(nearest or [0]), step) / SECOND, median(spreads) / SECOND)
