"""The group detector: measures the sets of accounts that act together.

`crowds` finds the bursts whose senders have met before, and `groups` joins those bursts. This module makes readings of
the groups that are large enough.
"""

from collections.abc import Iterable, Iterator
from math import log

from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.readings import Counts, Outcome, Pause, Reading
from shiftwatch.core.results import Position
from shiftwatch.core.signals.group.crowds import CrowdTest
from shiftwatch.core.signals.group.facts import earlier_bursts, membership_of, recent_acts, timing_of
from shiftwatch.core.signals.group.groups import Group, Groups, Report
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
"""A group's first reading needs this number of flagged bursts. One is enough when it comes back."""
_MIN_MEMBERS = 5
"""A reading also needs this number of members, who have acted since the group's start."""
_MIN_LOOSE_MEMBERS = 12
"""The same for a group with loose timing. A few friends who read the same accounts are everywhere."""
_REPORT_GROWTH = 1.05
"""Within a burst, a group is measured again once its acts have grown by this factor."""


class GroupDetector(Detector):
    """Follows a stream's groups. It ignores edges that have no timestamp."""

    crowds: CrowdTest
    groups: Groups
    changed: set[int]
    """The groups that have acted since the last check."""
    unreported: set[int]
    """The groups that have acted since their last reading. Each needs another before that one's pause has passed."""

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget = stream.budget
        self.crowds = CrowdTest(self.buffer)
        self.groups = Groups()
        self.changed = set()
        self.unreported = set()
        self._due = NEVER
        """The earliest time by which one of those needs it."""

    @property
    def due_time(self) -> int:
        return self._due

    @property
    def tick_due(self) -> int:
        return self._due

    def watch(self, start: int, end: int) -> Iterator[Reading]:
        threshold = max(_MIN_THRESHOLD, _THRESHOLD_PER_LOG_BUDGET * log(self.budget.events_per_alarm(DEFAULT_BUDGET)))
        first = start
        marks = self.buffer.get("marks", start, end)
        for flagged_at, act in self.crowds.acts(start, end, threshold):
            if flagged_at > start:
                yield from self._advance(start, flagged_at)
                start = flagged_at
            group = self.groups.add(act, mark=marks.item(flagged_at - first))
            self.changed.add(group.number)
            if group.report:
                self.unreported.add(group.number)
                self._due = min(self._due, group.report.due)
        yield from self._advance(start, end)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Reading]:
        yield from self._check(now)
        yield from self._report_due(now, self.buffer.watermark.mark)

    def current(self, now: int) -> Iterable[Reading]:
        return [self._reading(group, now) for group in self._unreported_groups()]

    def after_load(self) -> None:
        self._set_due()

    def _unreported_groups(self) -> list[Group]:
        groups = (self.groups.by_number.get(number) for number in sorted(self.unreported))
        return [group for group in groups if group and group.report]

    def _set_due(self) -> None:
        groups = self._unreported_groups()
        self.unreported = {group.number for group in groups}
        self._due = min((group.report.due for group in groups if group.report), default=NEVER)

    def _advance(self, now: int, until: int) -> Iterator[Reading]:
        """Yields the readings that are due after `now` and up to `until`. No group acts in between."""
        while now < until:
            check = now - now % CHECK_EDGES + CHECK_EDGES if self.changed else NEVER
            due = NEVER if self._due == NEVER else self.buffer.first_closing(self._due, now, min(check, until))
            now = min(check, due)
            if now == check <= until:
                yield from self._check(now)
            if now == due <= until:
                yield from self._report_due(now, self.buffer.mark_at(now))

    def _report_due(self, now: int, mark: int) -> Iterator[Reading]:
        for group in self._unreported_groups():
            if group.report and group.report.due <= mark:
                yield self._report(group, now)
        self._set_due()

    def _check(self, now: int) -> Iterator[Reading]:
        """Measures the groups that have acted."""
        by_number = self.groups.by_number
        overlaps = self.groups.overlaps
        self.groups.overlaps = []
        for pair in overlaps:
            both = [by_number[number] for number in dict.fromkeys(pair) if number in by_number]
            reported = sorted((group.report.since, group.number) for group in both if group.report)
            if len(reported) == len(pair):
                earlier, later = (by_number[number] for _, number in reported)
                yield self._reading(later, now, outcome="overtaken")
                later.report = None
                self.changed.add(self.groups.merge(earlier, later).number)
        changed = [by_number[number] for number in sorted(self.changed) if number in by_number]
        self.changed = set()
        for group in changed:
            report = group.report
            if not report and self._is_large_enough(group, now):
                if not group.returns:
                    group.add_earlier_bursts(earlier_bursts(self.buffer, group, now))
                yield self._report(group, now)
            elif report and (group.bursts > report.bursts or group.acts >= _REPORT_GROWTH * report.acts):
                yield self._report(group, now)
        self._set_due()

    def _is_large_enough(self, group: Group, now: int) -> bool:
        if group.bursts < (1 if group.returns else _MIN_BURSTS):
            return False
        members = len(group.members())
        return members >= _MIN_LOOSE_MEMBERS or (
            members >= _MIN_MEMBERS and timing_of(self.buffer, recent_acts(group), now).is_tight
        )

    def _report(self, group: Group, now: int) -> Reading:
        earlier = group.report
        group.report = Report(
            since=earlier.since if earlier else now,
            start=earlier.start if earlier else group.start,
            bursts=group.bursts,
            acts=group.acts,
        )
        group.report.due = group.quiet_time
        self.unreported.discard(group.number)
        return self._reading(group, now)

    def _reading(self, group: Group, now: int, outcome: Outcome | None = None) -> Reading:
        assert group.report
        start = group.report.start
        acts = recent_acts(group)
        membership = membership_of(self.buffer, group, acts, start, now)
        timing = timing_of(self.buffer, acts, now)
        details = {
            "known_members": group.known_members,
            "targets": len(group.targets_of_members()) + group.older_targets,
            "bursts": group.bursts,
            "gap": timing.gap,
        }
        if group.earlier_end != NO_TIME:
            details["earlier_end"] = group.earlier_end
        return Reading(
            now=now,
            kind="group",
            name=f"{group.number} {group.report.since}",
            start=Position(start.index, start.index, start.index),
            time=start.time,
            membership=membership,
            counts=Counts(events=sum(membership.edges), usual=0.0, end=Moment(group.last.index + 1, group.last.time)),
            pause=Pause(events=NEVER, time=group.pause),
            outcome=outcome,
            history_from=self.crowds.first_index or 0,
            warns=timing.is_tight,
            details=details,
        )
