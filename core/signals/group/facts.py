"""Measures a group for its reading: its timing, its main targets, and its bursts from before it was recognised."""

from itertools import pairwise
from math import inf
from statistics import median
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.readings import EDGE, MAX_LISTED_TARGETS, Membership
from shiftwatch.core.models.attachment.drivers import DRIVER_WINDOW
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


def membership_of(buffer: EdgeBuffer, group: Group, start: Moment, now: int) -> Membership:
    """A group's members, and what they alone have done."""
    members = group.members()
    latest = [(act.time, act.sender, act.target) for act in group.recent if group.is_member(act.sender)]
    return Membership(
        members=tuple(members),
        edges=tuple(map(group.active.__getitem__, members)),
        targets=_main_targets(buffer, group, start, now),
        latest=np.array(latest, EDGE),
    )


def _main_targets(buffer: EdgeBuffer, group: Group, start: Moment, now: int) -> tuple[Driver, ...]:
    """The targets with the most acts. `after` adds the share of the edges that those acts are."""
    targets = group.targets_of_members()
    first = max(start.index - DRIVER_WINDOW, buffer.oldest_index(now))
    before = buffer.get("second", first, max(start.index, first))
    among = max(now - start.index, group.acts)
    drivers = []
    for node in sorted(targets, key=targets.__getitem__, reverse=True)[:MAX_LISTED_TARGETS]:
        usual = np.count_nonzero(before == node) / max(len(before), 1)
        after = usual + targets[node] / among * (1 - usual)
        drivers.append(Driver(node, "target", before=usual, after=after, events=targets[node], notable=True))
    return tuple(drivers)


def earlier_bursts(buffer: EdgeBuffer, group: Group, now: int) -> list[list[Act]]:
    """The buffered bursts of many members just before a group's start. A group's first burst is never flagged."""
    first = buffer.oldest_index(now)
    members = group.members()
    if group.start.index <= first:
        return []
    senders, targets, times = (buffer.get(name, first, group.start.index) for name in ("first", "second", "times"))
    rows = np.flatnonzero(times >= group.start.time - group.pause)
    rows = rows[np.isin(senders[rows], members)]
    rows = rows[np.lexsort((times[rows], targets[rows]))]
    window = min(act.window for act in group.recent)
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
    bounds = [0, *(k + 1 for k, gap in enumerate(gaps) if gap > _MAX_BURST_GAP), len(acts)]
    spreads = []
    for first, end in pairwise(bounds):
        quarter = (end - first) // 4
        spreads += [acts[k + quarter][1] - acts[k][1] for k in range(first, end - quarter)]
    step = int(STEPS[buffer.get("steps", now - 1, now)[0]])
    return Timing(max(median(nearest or [0]), step) / SECOND, median(spreads) / SECOND)
