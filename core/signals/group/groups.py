"""Joins flagged bursts that share senders into groups. It holds flagged accounts only, and a bounded number of them."""

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from shiftwatch.core.episodes.rules import wait
from shiftwatch.core.native.arrays import Flags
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


@dataclass
class Report:
    """A group's figures at its latest reading."""

    since: int
    """The event count at its first reading."""
    start: Moment
    bursts: int
    acts: int
    due: int = 0
    """The time at which the tracker takes the group to have gone quiet, unless there is another reading."""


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
    active: dict[Id, int] = field(default_factory=dict)
    """The acts of each of them since `start`, if it has any."""
    last_targets: dict[Id, Id] = field(default_factory=dict)
    """The target of each active account that is not yet a member. It has been in only one burst."""
    targets: dict[Id, int] = field(default_factory=dict)
    """The acts on each of its latest targets since `start`. `older_targets` counts those that have left."""
    older_targets: int = 0
    recent: deque[Act] = field(default_factory=deque)
    returns: int = 0
    """The number of times that it has gone quiet after a reading."""
    earlier_end: int = NO_TIME
    """The time of its last act before the latest of those."""
    report: Report | None = None
    """None until its first reading since `start`."""

    def __post_init__(self) -> None:
        self.recent = deque(self.recent, _KEPT_ACTS)

    @property
    def pause(self) -> int:
        """The longest time without an act that is ordinary for it."""
        return int(max(_MIN_QUIET_TIME * 2**self.returns, _QUIET_RATIO * self.longest_pause))

    @property
    def quiet_time(self) -> int:
        """The time from which it has gone quiet."""
        start = self.report.start if self.report else self.start
        return self.last.time + int(wait(float(self.pause), float(max(self.last.time - start.time, 0))))

    @property
    def known_members(self) -> int:
        """The number of its members, whether or not they have acted since `start`."""
        return int(np.count_nonzero(np.fromiter(self.senders.values(), np.int64) >= _MIN_MEMBER_BURSTS))

    def is_member(self, node: int) -> bool:
        return self.senders.get(node, 0) >= _MIN_MEMBER_BURSTS

    def are_members(self, nodes: list[int]) -> Flags:
        return np.fromiter(map(self.senders.get, nodes, repeat(0)), np.int64) >= _MIN_MEMBER_BURSTS

    def members(self) -> list[int]:
        """The members that have acted since `start`, with those that have been in the most bursts first."""
        found = [node for node, bursts in self.senders.items() if bursts >= _MIN_MEMBER_BURSTS and node in self.active]
        return sorted(found, key=self.senders.__getitem__, reverse=True)

    def targets_of_members(self) -> dict[int, int]:
        """Like `targets`, without the acts of accounts that are not members."""
        targets = dict(self.targets)
        for node, target in self.last_targets.items():
            if target in targets:
                targets[target] -= self.active[node]
        return {target: acts for target, acts in targets.items() if acts > 0}

    def add_activity(self, node: int, acts: int, target: int | None) -> None:
        """Counts more acts of one of its senders, the last of which was on this target."""
        if node not in self.senders:
            return
        self.active[node] = self.active.get(node, 0) + acts
        if target is None or self.is_member(node):
            self.last_targets.pop(node, None)
        else:
            self.last_targets[node] = target

    def add_earlier_bursts(self, bursts: list[list[Act]]) -> None:
        """Adds bursts from before its start."""
        for act in (act for burst in bursts for act in burst):
            self.add_act(act)
            self.active[act.sender] += 1
        self.bursts += len(bursts)
        self.recent = deque(sorted(self.recent), _KEPT_ACTS)

    def add_act(self, act: Act) -> None:
        self.acts += 1
        self.recent.append(act)
        self.add_target(act.target, 1)
        moment = Moment(act.edge, act.time)
        self.add_span(moment, moment)

    def add_sender(self, node: int, bursts: int) -> bool:
        """Counts more of an account's bursts. Returns whether there was room for the account."""
        before = self.senders.get(node, 0)
        if before or len(self.senders) < _MAX_SENDERS:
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
        self.bursts = self.acts = self.older_targets = 0
        self.active = {}
        self.last_targets = {}
        self.targets = {}
        self.report = None
        self.returns += 1
        self.earlier_end = self.last.time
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
        gaps = len(self.senders) - 1
        mean_gap = (self.last_time - self.first_time) / gaps if gaps else act.window
        return abs(act.time - self.last_time) > min(max(_BURST_PAUSE_RATIO * mean_gap, _MIN_BURST_PAUSE), act.window)


class Groups(Stateful):
    """A stream's groups by number, with the one that acted last at the end."""

    by_number: dict[int, Group]
    overlaps: list[tuple[int, int]]
    """Pairs of groups with readings that have turned out to be one. They are merged at the next check."""
    _bursts: dict[Id, _Burst]
    """By target."""
    _of_account: dict[Id, list[int]]
    _made: int

    def __init__(self) -> None:
        self.by_number = {}
        self.overlaps = []
        self._bursts = {}
        self._of_account = {}
        self._made = self._senders = 0

    def add(self, act: Act, mark: int = NO_TIME) -> Group:
        """Adds an act, and returns its group. `mark` is the watermark's, by which groups go quiet."""
        burst = self._bursts.pop(act.target, None)
        if not burst or burst.has_ended_before(act) or burst.group not in self.by_number:
            moment = Moment(act.edge, act.time)
            self._expire(moment, mark)
            self._made += 1
            self.by_number[self._made] = Group(self._made, moment, moment, bursts=1)
            burst = _Burst(self._made, act.time, act.time)
        self._bursts[act.target] = burst
        burst.first_time = min(burst.first_time, act.time)
        burst.last_time = max(burst.last_time, act.time)
        group = self.by_number[burst.group]
        group.add_act(act)
        is_new_sender = act.sender not in burst.senders and len(burst.senders) < _MAX_SENDERS
        others = self._add_sender(group, act.sender, 1) if is_new_sender else []
        group.add_activity(act.sender, 1, act.target)
        if is_new_sender:
            burst.senders.add(act.sender)
        for number in others:
            burst.shared[number] += 1
            if burst.shared[number] < max(_MIN_SHARED_SENDERS, _MIN_SHARED_FRACTION * len(burst.senders)):
                continue
            other = self.by_number[number]
            _restart_if_quiet(other, mark)
            if group.report and other.report:
                self.overlaps.append((group.number, number))
            else:
                group = self.merge(group, other)
        self.by_number[group.number] = self.by_number.pop(group.number)
        if len(self._bursts) > _MAX_BURSTS:
            del self._bursts[next(iter(self._bursts))]
        return group

    def _expire(self, now: Moment, mark: int) -> None:
        """Forgets the groups that have been quiet for long, or for which there is no room."""
        expired = []
        groups = len(self.by_number)
        senders = self._senders
        for group in self.by_number.values():
            _restart_if_quiet(group, mark)
            is_old = now.time - group.last.time > _MEMORY_TIME and now.index - group.last.index > _MEMORY_EDGES
            if not (is_old or groups > _MAX_GROUPS or senders > _MAX_TOTAL_SENDERS):
                break
            expired.append(group)
            groups -= 1
            senders -= len(group.senders)
        for group in expired:
            self._remove(group)

    def after_load(self) -> None:
        self._senders = sum(len(group.senders) for group in self.by_number.values())

    def _add_sender(self, group: Group, node: int, bursts: int) -> list[int]:
        """Counts an account's bursts in a group. Returns the numbers of its other groups."""
        others = [number for number in self._of_account.get(node, ()) if number != group.number]
        self._senders -= len(group.senders)
        if group.add_sender(node, bursts):
            self._of_account[node] = [group.number, *others][:_GROUPS_PER_ACCOUNT]
        self._senders += len(group.senders)
        return others

    def _remove(self, group: Group) -> None:
        del self.by_number[group.number]
        self._senders -= len(group.senders)
        for node in group.senders:
            numbers = [number for number in self._of_account.pop(node, ()) if number != group.number]
            if numbers:
                self._of_account[node] = numbers

    def merge(self, one: Group, other: Group) -> Group:
        """Merges two groups into the one that people know, or else the larger, and returns that."""
        gone, kept = sorted((one, other), key=lambda own: (own.report is not None, own.returns, len(own.senders)))
        self._remove(gone)
        for node, bursts in gone.senders.items():
            self._add_sender(kept, node, bursts)
            if node in gone.active or node in kept.active:
                kept.add_activity(node, gone.active.get(node, 0), gone.last_targets.get(node))
        for node, acts in gone.targets.items():
            kept.add_target(node, acts)
        if gone.bursts:
            kept.add_span(gone.start, gone.last)
        kept.bursts += gone.bursts
        kept.acts += gone.acts
        kept.older_targets += gone.older_targets
        kept.longest_pause = max(kept.longest_pause, gone.longest_pause)
        kept.recent = deque(sorted([*kept.recent, *gone.recent]), _KEPT_ACTS)
        for burst in (self._bursts[target] for target in gone.targets if target in self._bursts):
            burst.group = kept.number if burst.group == gone.number else burst.group
        return kept


def _restart_if_quiet(group: Group, mark: int) -> None:
    if group.report and mark >= group.quiet_time and mark >= group.report.due:
        group.restart()
