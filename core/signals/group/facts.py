"""Measures a group for its reading: its timing, its main targets, and its bursts from before it was recognised."""

from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.readings import EDGE, MAX_LISTED_TARGETS, Membership
from shiftwatch.core.models.attachment.drivers import DRIVER_WINDOW
from shiftwatch.core.native.arrays import Array, Table, count_distinct, is_among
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


def membership_of(buffer: EdgeBuffer, group: Group, acts: Table, start: Moment, now: int) -> Membership:
    """A group's members, and what they alone have done."""
    members = group.members()
    return Membership(
        members=tuple(members),
        edges=tuple(map(group.active.__getitem__, members)),
        targets=_main_targets(buffer, group, start, now),
        latest=acts[group.are_members(acts["source"].tolist())],
    )


def _main_targets(buffer: EdgeBuffer, group: Group, start: Moment, now: int) -> tuple[Driver, ...]:
    """The targets with the most acts. `after` adds the share of the edges that those acts are."""
    targets = group.targets_of_members()
    first = max(start.index - DRIVER_WINDOW, buffer.oldest_index(now))
    before = buffer.get("second", first, max(start.index, first))
    among = max(now - start.index, group.acts)
    main = sorted(targets, key=targets.__getitem__, reverse=True)[:MAX_LISTED_TARGETS]
    earlier = Counter(before[is_among(before, main)].tolist())
    drivers = []
    for node in main:
        usual = earlier[node] / max(len(before), 1)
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
    rows = rows[is_among(senders[rows], members)]
    rows = rows[np.lexsort((times[rows], targets[rows]))]
    window = min(act.window for act in group.recent)
    bursts = np.split(rows, 1 + np.flatnonzero((np.diff(targets[rows]) != 0) | (np.diff(times[rows]) > window)))
    least = max(_MIN_EARLIER_MEMBERS, _MIN_EARLIER_SHARE * len(members))
    return [
        [Act(first + k, int(times[k]), int(senders[k]), int(targets[k]), window) for k in burst.tolist()]
        for burst in bursts
        if len(burst) >= least and count_distinct(senders[burst]) >= least
    ]


def recent_acts(group: Group) -> Table:
    """A group's latest acts, as rows of `EDGE`."""
    acts = np.empty(len(group.recent), EDGE)
    columns = np.fromiter(chain.from_iterable(group.recent), np.int64).reshape(len(acts), -1).T
    _, acts["time"], acts["source"], acts["target"], _ = columns
    return acts


def timing_of(buffer: EdgeBuffer, acts: Table, now: int) -> Timing:
    order = np.lexsort((acts["time"], acts["target"]))
    times = acts["time"][order]
    targets = acts["target"][order]
    gaps = np.full(len(times) + 1, np.inf)
    gaps[1:-1] = np.where(targets[1:] == targets[:-1], times[1:] - times[:-1], np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    bounds = (gaps > _MAX_BURST_GAP).nonzero()[0]
    sizes = bounds[1:] - bounds[:-1]
    quarter_on = np.arange(len(times)) + (sizes // 4).repeat(sizes)
    is_in_burst = quarter_on < bounds[1:].repeat(sizes)
    spreads = times[quarter_on[is_in_burst]] - times[is_in_burst]
    step = int(STEPS[buffer.storage.item("steps", now - 1)])
    return Timing(max(_median(nearest[nearest < np.inf]), step) / SECOND, _median(spreads) / SECOND)


def _median(values: Array) -> float:
    """Sorts the values, and returns their median, or 0. It takes a tenth of the time of `np.median`."""
    values.sort()
    return float(values.item(len(values) // 2) + values.item((len(values) - 1) // 2)) / 2 if len(values) else 0.0
