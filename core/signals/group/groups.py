"""Joins flagged bursts that share senders into groups. It holds flagged accounts only, and a bounded number of them."""

from collections import Counter, deque
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import numpy as np

from shiftwatch.core.native.state import Id, Stateful
from shiftwatch.core.signals.group.crowds import Act
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import DAY, HOUR, MINUTE, NO_TIME

_MIN_MEMBER_BURSTS = 2
"""An account is a member once it has been in this number of a group's bursts."""
_MIN_SHARED_SENDERS = 3
"""A burst joins a group that already has this number of its senders."""
_MIN_SHARED_FRACTION = 1 / 3
"""They must also be this fraction of the burst's senders."""
_GROUPS_PER_ACCOUNT = 2
"""An account is looked up in its latest groups only, which bounds the work per act."""
_MAX_SENDERS = 5000
"""The most accounts that a group or a burst holds."""
_MAX_TARGETS = 200
"""The most targets that a group holds by name. Older ones are only counted."""
_KEPT_ACTS = 400
"""A group keeps this number of its latest acts, for its timing and its chart."""
_MAX_GROUPS = 2000
"""The most groups per stream, most of which are single bursts. The one that has been quiet longest is forgotten."""
_MAX_TOTAL_SENDERS = 100_000
"""The same bound on the accounts of all groups together."""
_MAX_BURSTS = 500
"""The most bursts that are followed at once."""
_MIN_BURST_PAUSE = 5 * MINUTE
"""A pause that ends a burst is at least this long."""
_BURST_PAUSE_RATIO = 20
"""It is also this multiple of the burst's mean gap, unless it exceeds the window of the test that flagged it."""
_MEMORY_TIME = 30 * DAY
"""A group is forgotten once it has been quiet for this long, and for `_MEMORY_EDGES`."""
_MEMORY_EDGES = 100_000
"""In a slow stream, a group's bursts may be months apart."""
_MIN_QUIET_TIME = 2 * HOUR
"""A group has gone quiet after this long without an act, unless it has paused for longer before.

Each time that it comes back the wait doubles, so a group that acts every day soon stays one alert.
"""
_QUIET_RATIO = 4
"""It has then gone quiet after this multiple of its longest pause."""


@dataclass(eq=False)
class Group:
    """Flagged bursts that share senders."""

    number: int
    start: Moment
    """Its first act, or the first since it came back."""
    last: Moment
    bursts: int = 0
    """Its bursts, and `acts` its acts, since `start`."""
    acts: int = 0
    longest_pause: int = 0
    senders: dict[Id, int] = field(default_factory=dict)
    """For each account, the number of the group's bursts that it has been in."""
    active: set[Id] = field(default_factory=set)
    """Those that have acted since `start`."""
    targets: dict[Id, int] = field(default_factory=dict)
    """The acts on each of its latest targets since `start`. `older_targets` counts those that have left."""
    older_targets: int = 0
    recent: deque[Act] = field(default_factory=deque)
    ended_alerts: int = 0
    """The number of its earlier alerts, which ended when it went quiet."""
    earlier_end: int = NO_TIME
    """The time of its last act in the latest of those alerts."""

    def __post_init__(self) -> None:
        self.recent = deque(self.recent, _KEPT_ACTS)

    @property
    def quiet_time(self) -> int:
        """The time from which it has gone quiet."""
        return self.last.time + max(_MIN_QUIET_TIME * 2**self.ended_alerts, _QUIET_RATIO * self.longest_pause)

    @property
    def known_members(self) -> int:
        """The number of its members, whether or not they have acted since `start`."""
        return _count_members(self.senders.values())

    def has_members(self, count: float) -> bool:
        """Whether `members` would return at least this number. It is quick when the answer is no."""
        return len(self.active) >= count and _count_members(map(self.senders.__getitem__, self.active)) >= count

    def members(self) -> list[int]:
        """The members that have acted since `start`, with those that have been in the most bursts first."""
        found = (node for node, bursts in self.senders.items() if bursts >= _MIN_MEMBER_BURSTS and node in self.active)
        return sorted(found, key=self.senders.__getitem__, reverse=True)

    def add_earlier_bursts(self, bursts: list[list[Act]]) -> None:
        """Adds bursts from before its start."""
        for act in (act for burst in bursts for act in burst):
            self.add_act(act)
        self.bursts, self.recent = self.bursts + len(bursts), deque(sorted(self.recent), _KEPT_ACTS)

    def add_act(self, act: Act) -> None:
        self.acts += 1
        self.recent.append(act)
        self.add_target(act.target, 1)
        moment = Moment(act.edge, act.time)
        self.add_span(moment, moment)

    def add_sender(self, node: int, bursts: int) -> bool:
        """Counts more of an account's bursts. Returns whether there was room for the account."""
        if (before := self.senders.get(node, 0)) or len(self.senders) < _MAX_SENDERS:
            self.senders[node] = before + bursts
        return node in self.senders

    def add_target(self, node: int, acts: int) -> None:
        self.targets[node] = self.targets.pop(node, 0) + acts
        if len(self.targets) > _MAX_TARGETS:
            del self.targets[next(iter(self.targets))]
            self.older_targets += 1

    def add_span(self, start: Moment, last: Moment) -> None:
        """Extends the group's time to cover more acts. After `restart`, they are its first."""
        if self.bursts:
            self.longest_pause = max(self.longest_pause, start.time - self.last.time, self.start.time - last.time)
        self.start = start if start.index < self.start.index or not self.bursts else self.start
        self.last = last if last.time >= self.last.time else self.last

    def restart(self) -> None:
        """Clears the counts of a group that has gone quiet. It keeps its accounts, by which it is known again."""
        self.bursts, self.acts, self.active, self.targets, self.older_targets = 0, 0, set(), {}, 0
        self.ended_alerts, self.earlier_end = self.ended_alerts + 1, self.last.time
        self.recent.clear()


@dataclass
class _Burst:
    """A flagged burst that may go on. `shared` counts its senders that are in other groups, by their numbers."""

    group: int
    first_time: int
    last_time: int
    senders: set[Id] = field(default_factory=set)
    shared: Counter[int] = field(default_factory=Counter)

    def has_ended_before(self, act: Act) -> bool:
        mean_gap = (self.last_time - self.first_time) / gaps if (gaps := len(self.senders) - 1) else act.window
        return abs(act.time - self.last_time) > min(max(_BURST_PAUSE_RATIO * mean_gap, _MIN_BURST_PAUSE), act.window)


class Groups(Stateful):
    """A stream's groups by number, with the one that acted last at the end."""

    by_number: dict[int, Group]
    overlaps: list[tuple[int, int]]
    """Pairs of groups with open alerts that have turned out to be one. One alert must end before they are merged."""
    _bursts: dict[Id, _Burst]
    """By target."""
    _of_account: dict[Id, list[int]]
    _made: int

    def __init__(self) -> None:
        self.by_number = {}
        self.alerted: Container[int] = ()
        """The groups that have an open alert. They are not forgotten, and keep their numbers when they merge."""
        self.overlaps = []
        self._bursts = {}
        self._of_account = {}
        self._made = self._senders = 0

    def add(self, act: Act) -> Group:
        """Adds an act, and returns its group."""
        burst = self._bursts.pop(act.target, None)
        if not burst or burst.has_ended_before(act) or burst.group not in self.by_number:
            self._expire(moment := Moment(act.edge, act.time))
            self._made += 1
            self.by_number[self._made] = Group(self._made, moment, moment, bursts=1)
            burst = _Burst(self._made, act.time, act.time)
        self._bursts[act.target] = burst
        burst.first_time, burst.last_time = min(burst.first_time, act.time), max(burst.last_time, act.time)
        group = self.by_number[burst.group]
        group.add_act(act)
        if act.sender not in burst.senders and len(burst.senders) < _MAX_SENDERS:
            burst.senders.add(act.sender)
            for number in self._add_sender(group, act.sender, 1, is_active=True):
                burst.shared[number] += 1
                if burst.shared[number] < max(_MIN_SHARED_SENDERS, _MIN_SHARED_FRACTION * len(burst.senders)):
                    continue
                if group.number in self.alerted and number in self.alerted:
                    self.overlaps.append((group.number, number))
                else:
                    group = self.merge(group, self.by_number[number])
        self.by_number[group.number] = self.by_number.pop(group.number)
        if len(self._bursts) > _MAX_BURSTS:
            del self._bursts[next(iter(self._bursts))]
        return group

    def _expire(self, now: Moment) -> None:
        """Forgets the groups that have been quiet for long, or for which there is no room."""
        while oldest := next((group for group in self.by_number.values() if group.number not in self.alerted), None):
            old = now.time - oldest.last.time > _MEMORY_TIME and now.index - oldest.last.index > _MEMORY_EDGES
            if not (old or len(self.by_number) > _MAX_GROUPS or self._senders > _MAX_TOTAL_SENDERS):
                return
            self._remove(oldest)

    def after_load(self) -> None:
        self._senders = sum(len(group.senders) for group in self.by_number.values())

    def _add_sender(self, group: Group, node: int, bursts: int, is_active: bool) -> list[int]:
        """Counts an account's bursts in a group. Returns the numbers of its other groups."""
        others = [number for number in self._of_account.get(node, ()) if number != group.number]
        self._senders -= len(group.senders)
        if group.add_sender(node, bursts):
            if is_active:
                group.active.add(node)
            self._of_account[node] = [group.number, *others][:_GROUPS_PER_ACCOUNT]
        self._senders += len(group.senders)
        return others

    def _remove(self, group: Group) -> None:
        del self.by_number[group.number]
        self._senders -= len(group.senders)
        for node in group.senders:
            if numbers := [number for number in self._of_account.pop(node, ()) if number != group.number]:
                self._of_account[node] = numbers

    def merge(self, one: Group, other: Group) -> Group:
        """Merges two groups into the one that people know, or else the larger, and returns that."""
        gone, kept = sorted(
            (one, other), key=lambda own: (own.number in self.alerted, own.ended_alerts, len(own.senders))
        )
        self._remove(gone)
        for node, bursts in gone.senders.items():
            self._add_sender(kept, node, bursts, node in gone.active)
        for node, acts in gone.targets.items():
            kept.add_target(node, acts)
        if gone.bursts:
            kept.add_span(gone.start, gone.last)
        kept.bursts, kept.acts = kept.bursts + gone.bursts, kept.acts + gone.acts
        kept.older_targets += gone.older_targets
        kept.longest_pause = max(kept.longest_pause, gone.longest_pause)
        kept.recent = deque(sorted([*kept.recent, *gone.recent]), _KEPT_ACTS)
        for burst in (self._bursts[target] for target in gone.targets if target in self._bursts):
            burst.group = kept.number if burst.group == gone.number else burst.group
        return kept


def _count_members(bursts: Iterable[int]) -> int:
    """The number of members among accounts that have been in these numbers of bursts."""
    return int(np.count_nonzero(np.fromiter(bursts, np.int64) >= _MIN_MEMBER_BURSTS))
