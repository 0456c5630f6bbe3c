"""The group detector: raises, revises and ends alerts about accounts that act together.

`crowds` finds the bursts whose senders have met before, and `groups` joins those bursts. This module builds the alerts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import log
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, Evidence, Rarity, Verdict
from shiftwatch.core.native.arrays import Table
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.signals.group.crowds import CrowdTest
from shiftwatch.core.signals.group.evidence import group_evidence
from shiftwatch.core.signals.group.facts import GroupFacts, earlier_bursts, facts_of, main_targets, timing_of
from shiftwatch.core.signals.group.groups import Group, Groups
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.edge_buffer import DEFAULT_BUDGET, EdgeBuffer
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME

_MIN_THRESHOLD = 12.0
"""The CUSUM that flags a burst. On real streams with shuffled senders it stays far below this."""
_THRESHOLD_PER_LOG_BUDGET = 0.7
"""A long budget raises the threshold. An alert needs several flagged bursts, so each may have part of the evidence."""
_MIN_BURSTS = 3
"""A group's first alert needs this number of flagged bursts. One is enough when it comes back."""
_MIN_MEMBERS = 5
"""An alert also needs this number of members, who have acted since the group's start."""
_MIN_LOOSE_MEMBERS = 12
"""The same for a group with loose timing. A few friends who read the same accounts are everywhere."""
_MAX_LISTED_MEMBERS = 1000
"""The most members in a record."""
_MIN_MEMBER_GROWTH = 1.1
"""An alert is revised after a further burst, if its members have grown by this factor."""
_MIN_NEW_MEMBERS = 3
"""They must also have grown by this number."""
_MIN_BURST_GROWTH = 2
"""It is also revised once its bursts have grown by this factor."""
_MAX_OPEN_ALERTS = 32
"""The most groups followed at once. One more closes the alert of the one that has been quiet longest."""
_MIN_LIFT_SHARE = 1 / 3
"""A group accounts for a target's rise if its accounts sent this share of the edges. Not all of them are known yet."""


@dataclass
class OpenAlert:
    """A group's open alert, with the figures in its latest record."""

    raised: int
    """The event count at its first record."""
    index: int
    """The index of its start, and `time` the date."""
    time: int
    members: int = 0
    bursts: int = 0
    rarity: float = 0.0
    """In edges."""
    has_new_target: bool = False
    """Whether a take-off has since been held back, whose target the next record must list."""

    def needs_revision(self, group: Group) -> bool:
        if self.has_new_target or group.bursts >= _MIN_BURST_GROWTH * self.bursts:
            return True
        enough = max(_MIN_MEMBER_GROWTH * self.members, self.members + _MIN_NEW_MEMBERS)
        return group.bursts > self.bursts and group.has_members(enough)


class GroupDetector(Detector):
    """Follows a stream's groups. It ignores edges that have no timestamp."""

    crowds: CrowdTest
    groups: Groups
    peaks: Annotated[Table, peaks.PEAKS]
    open: dict[int, OpenAlert]
    """By the group's number."""
    changed: set[int]
    """The groups that have acted since the last check."""
    absorbed: set[str]
    """The keys of other detectors' open alerts that are held back, because a group accounts for them."""

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget, self.scale = stream.budget, stream.rarity
        self.crowds, self.groups, self.peaks = CrowdTest(self.buffer), Groups(), np.zeros((), peaks.PEAKS)
        self.open = {}
        self.groups.alerted = self.open
        self.changed = set()
        self.absorbed = set()
        self._end_index = NEVER
        """Within a batch: no group ends before this event count. An act can only put an end off."""

    @property
    def due_time(self) -> int:
        return min((group.quiet_time for group in self._open_groups()), default=NEVER)

    def watch(self, start: int, end: int) -> Iterator[Alert]:
        peaks.drop_before(self.peaks, self.scale.start.index)
        threshold = max(_MIN_THRESHOLD, _THRESHOLD_PER_LOG_BUDGET * log(self.budget.events_per_alarm(DEFAULT_BUDGET)))
        self._end_index = self._next_end(start, end)
        for flagged_at, act in self.crowds.acts(start, end, threshold):
            yield from self._advance(start, flagged_at, end)
            self.changed.add(self.groups.add(act).number)
            start = flagged_at
        yield from self._advance(start, end, end)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Alert]:
        yield from self._check(now)
        yield from self._end_quiet(now, self.buffer.watermark.mark)

    def on_other_alert(self, alert: Alert) -> Alert | None:
        """Holds back the rise of a target that a group is lifting. It is raised after all if others take it further."""
        held = alert.key in self.absorbed
        if not held and alert.verdict != "new":
            return alert
        self.absorbed.discard(alert.key)
        if alert.closes:
            return None
        if not (group := self._lifting_group(alert)):
            return replace(alert, verdict="new", optional=False)
        self.absorbed.add(alert.key)
        if not held:
            self.open[group.number].has_new_target = True
            self.changed.add(group.number)
        return None

    def on_caught_up(self) -> None:
        """The alerts so far were dropped, so their groups are raised again when they next act."""
        self.open.clear()
        for group in self.groups.by_number.values():
            group.ended_alerts, group.earlier_end = 0, NO_TIME

    def evidence(self, alert: Alert) -> Evidence | None:
        assert isinstance(alert.facts, GroupFacts)
        return group_evidence(self.buffer, alert, alert.facts)

    def close_open_alerts(self, now: int) -> Iterator[Alert]:
        for group in self._open_groups():
            yield self._close(group, "ended", now)

    def open_keys(self) -> Iterable[str]:
        return [_key(number, latest) for number, latest in self.open.items()]

    def after_load(self) -> None:
        self.groups.alerted = self.open

    def _open_groups(self) -> list[Group]:
        return [self.groups.by_number[number] for number in self.open]

    def _advance(self, now: int, until: int, batch_end: int) -> Iterator[Alert]:
        """Yields the checks and the endings that are due after `now` and up to `until`. No group acts in between."""
        while True:
            next_check = now - now % CHECK_EDGES + CHECK_EDGES if self.changed else NEVER
            if (now := min(next_check, self._end_index)) > until:
                return
            was_open = list(self.open)
            if now == self._end_index:
                yield from self._end_quiet(now, int(self.buffer.get("marks", now - 1, now)[0]))
            if now == next_check:
                yield from self._check(now)
            if now == self._end_index or was_open != list(self.open):
                self._end_index = self._next_end(now, batch_end)

    def _next_end(self, start: int, end: int) -> int:
        """The event count, after `start` and up to `end`, at which a group will have gone quiet unless it acts."""
        if not self.open or not (closed := self.buffer.get("marks", start, end) >= self.due_time).any():
            return NEVER
        return start + int(closed.argmax()) + 1

    def _end_quiet(self, now: int, time: int) -> Iterator[Alert]:
        for group in self._open_groups():
            if group.quiet_time <= time:
                yield self._close(group, "ended", now)

    def _check(self, now: int) -> Iterator[Alert]:
        """Raises or revises the alerts of the groups that have acted."""
        by_number, overlaps, self.groups.overlaps = self.groups.by_number, self.groups.overlaps, []
        for pair in overlaps:
            if all(number in self.open for number in pair):
                earlier, later = (by_number[number] for number in sorted(pair, key=list(self.open).index))
                yield self._alert("overtaken", later, now)
                del self.open[later.number]
                self.changed.add(self.groups.merge(earlier, later).number)
        changed, self.changed = sorted(self.changed & by_number.keys()), set()
        for group in (by_number[number] for number in changed):
            if not (latest := self.open.get(group.number)):
                yield from self._raise(group, now)
            elif latest.needs_revision(group):
                yield self._alert("revised", group, now)

    def _raise(self, group: Group, now: int) -> Iterator[Alert]:
        is_back = group.ended_alerts > 0
        if group.bursts < (1 if is_back else _MIN_BURSTS) or (members := len(group.members())) < _MIN_MEMBERS:
            return
        if members < _MIN_LOOSE_MEMBERS and not timing_of(self.buffer, group, now).is_tight:
            return
        if len(self.open) == _MAX_OPEN_ALERTS:
            yield self._close(min(self._open_groups(), key=lambda other: other.last.index), "settled", now)
        if not is_back:
            group.add_earlier_bursts(earlier_bursts(self.buffer, group, now))
        self.open[group.number] = OpenAlert(now, group.start.index, group.start.time)
        yield self._alert("new", group, now)

    def _close(self, group: Group, verdict: Verdict, now: int) -> Alert:
        alert = self._alert(verdict, group, now)
        del self.open[group.number]
        group.restart()
        return alert

    def _lifting_group(self, alert: Alert) -> Group | None:
        """The group with an open alert that accounts for this alert about a target's rise, if any."""
        account, now = alert.finding.subject, alert.now.index
        if not (account and account.role == "target" and account.after > account.before):
            return None
        start = max(alert.finding.position.index, self.buffer.oldest_index(now))
        for group in (group for group in self._open_groups() if account.node in group.targets):
            senders = self.buffer.get("first", start, now)[self.buffer.get("second", start, now) == account.node]
            if np.isin(senders, list(group.senders)).sum() >= _MIN_LIFT_SHARE * len(senders):
                return group
        return None

    def _alert(self, verdict: Verdict, group: Group, now: int) -> Alert:
        latest, members = self.open[group.number], group.members()
        start = Moment(latest.index, latest.time)
        facts = facts_of(self.buffer, group, len(members), start, now)
        rarity = self._rarity(group, facts.timing.is_tight, now)
        latest.members, latest.bursts = len(members), group.bursts
        latest.rarity, latest.has_new_target = rarity.events, False
        finding = Finding(Position(*[start.index] * 3), 0.0, ("group",), main_targets(self.buffer, group, start, now))
        found = finding, start.time, (start.time, start.time), self.buffer.moment(now)
        fits, listed = self.buffer.fits_around(start.index, now), tuple(members[:_MAX_LISTED_MEMBERS])
        return Alert(verdict, _key(group.number, latest), *found, *fits, rarity, facts, alone=True, members=listed)

    def _rarity(self, group: Group, is_tight: bool, now: int) -> Rarity:
        """Ranks a group among the stream's others by its acts. By default, tight timing alone makes it rare."""
        latest, row = self.open[group.number], self.peaks[()]
        peaks.record_peak(row, latest.raised, now, float(group.acts), now - latest.raised)
        period = peaks.return_period(row, latest.raised, 0, _MIN_BURSTS * _MIN_MEMBERS) or 1 / peaks.MAX_PEAKS
        start = Moment(latest.index, latest.time)
        rarity = self.scale.rarity(
            _key(group.number, latest), period, start, self.crowds.first_index or 0, latest.rarity
        )
        return replace(rarity, rare=is_tight and (self.scale.is_default or rarity.rare))


def _key(number: int, latest: OpenAlert) -> str:
    return f"group {number} {latest.raised}"
