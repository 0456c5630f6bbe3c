"""Describes an episode for a record: its drivers, its figures, who took part, and its chart."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.episode import Episode
from shiftwatch.core.episodes.evidence import (
    MAX_PARTIES,
    SHARE_TITLES,
    matching_examples,
    with_acts,
    with_edges,
)
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Evidence, Verdict
from shiftwatch.core.episodes.readings import MAX_LISTED_TARGETS, Membership
from shiftwatch.core.episodes.tally import Participants
from shiftwatch.core.models.attachment.drivers import drivers_of_counts
from shiftwatch.core.native.arrays import commonest, largest
from shiftwatch.core.results import Driver, Finding
from shiftwatch.core.stream.edge_buffer import WARM_UP_EDGES, EdgeBuffer, Role
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment

_MIN_SUBJECT_MOVE = 0.25
"""An account is the subject of an episode of the whole stream only if its share of the edges moved by this much."""
_MAX_LISTED_MEMBERS = 1000
"""The most members in a record."""


class Description:
    """One episode at one moment. Each part is worked out once, and only if it is asked for."""

    def __init__(self, episode: Episode, buffer: EventBuffer, detector: Detector, now: Moment) -> None:
        self.episode = episode
        self.reading = episode.reading
        self.buffer = buffer
        self.detector = detector
        self.now = now
        self.select = episode.selection(buffer, detector)

    @property
    def subject(self) -> Driver | None:
        """The one account that the episode is about, if any."""
        episode = self.episode
        account = self.reading.account
        if account:
            events = episode.counts.events
            usual = self.reading.usual_share or 0.0
            return Driver(
                account.node, account.role, before=usual, after=events / episode.among, events=events, notable=True
            )
        if self.reading.membership or self.reading.is_outage:
            return None
        lead = self._finding.lead
        return lead if lead and abs(lead.after - lead.before) >= _MIN_SUBJECT_MOVE else None

    def alert(self, verdict: Verdict, entry: Entry) -> Alert:
        episode = self.episode
        reading = self.reading
        start = episode.start
        if reading.time_error or reading.is_outage:
            interval_times = start.time, start.time + reading.time_error
        else:
            interval_times = self._date(reading.start.low), self._date(reading.start.high)
        alert = Alert(
            verdict=verdict,
            key=episode.key,
            detector=episode.detector,
            kind=reading.kind,
            subject=entry.subject,
            finding=self._finding,
            time=start.time,
            interval_times=interval_times,
            now=self.now,
            rarity=episode.rarity,
            facts=self._facts(),
            alone=reading.is_outage or bool(reading.membership),
            members=reading.membership.members[:_MAX_LISTED_MEMBERS] if reading.membership else (),
        )
        if reading.is_outage or not isinstance(self.buffer, EdgeBuffer):
            return alert
        before, after = self.buffer.fits_around(start.index, self.now.index)
        return replace(alert, before=before, after=after, evidence=self._evidence(alert))

    def _date(self, index: int) -> int:
        is_start = index == self.episode.start.index
        return self.episode.start.time if is_start else self.buffer.time(index, self.now.index)

    def _participants(self, role: Role) -> Participants:
        end = min(self.episode.counts.end.index, self.now.index)
        return self.episode.tally.participants(role, self.buffer, self.select, end)

    @cached_property
    def _sources(self) -> Participants:
        return self._participants("source")

    @cached_property
    def _targets(self) -> Participants:
        return self._participants("target")

    @cached_property
    def _finding(self) -> Finding:
        reading = self.reading
        finding = Finding(reading.start, 0.0, signals=(self.episode.signal,), drivers=())
        if reading.is_outage or not isinstance(self.buffer, EdgeBuffer):
            return finding
        if reading.membership:
            return replace(finding, drivers=_with_absorbed(reading.membership.targets, self.episode.absorbed))
        if reading.account and self.subject:
            start = reading.start.index
            earliest = start - max(4 * (self.now.index - start), WARM_UP_EDGES)
            _, top_accounts = self.buffer.drivers(start, self.now.index, earliest)
            return replace(finding, drivers=(self.subject,), top_accounts=top_accounts, subject=self.subject)
        sources = self._sources
        drivers_found, top_accounts = drivers_of_counts(
            sources.accounts, self._targets.accounts, edges_before=sources.edges_before, edges_after=sources.edges
        )
        return replace(finding, drivers=drivers_found, top_accounts=top_accounts)

    def _facts(self) -> EpisodeFacts:
        episode = self.episode
        counts = episode.counts
        return EpisodeFacts(
            events=counts.events,
            among=episode.among,
            seconds=counts.end.seconds_since(episode.start),
            usual=counts.usual,
            parties=self._party_count(),
            peak=counts.peak,
            end=counts.end.time,
            details=self.reading.details,
        )

    def _party_count(self) -> int | None:
        """The number of senders or, for an episode of one sender, of its targets."""
        reading = self.reading
        if reading.membership:
            return len(reading.membership.members)
        if reading.kind == "silence" or not isinstance(self.buffer, EdgeBuffer):
            return None
        is_sender = reading.account and reading.account.role == "source"
        count = (self._targets if is_sender else self._sources).count
        return count and min(count, self.episode.counts.events)

    def _evidence(self, alert: Alert) -> Evidence | None:
        if self.episode.start.index >= self.now.index:
            return None
        chart = self.detector.chart(alert) or self._share_chart()
        oldest = self.buffer.oldest_index(self.now.index)
        end = max(min(self.episode.counts.end.index, self.now.index), oldest)
        start = min(max(self.episode.start.index, oldest), end)
        shown = start + self.select(start, end).nonzero()[0]
        if not len(shown):
            shown = oldest + matching_examples(self.select(oldest, end), start - oldest)
        if membership := self.reading.membership:
            total = self.episode.counts.events
            chart = with_acts(chart, self.buffer, shown, membership.latest, total=total, now=self.now.index)
            return _with_members(chart, membership)
        chart = with_edges(chart, self.buffer, shown, self.now.index)
        account = self.reading.account
        others = (self._sources if account and account.role == "target" else self._targets).accounts
        return replace(
            chart,
            parties_title=SHARE_TITLES[account.role][1] if account else "Received most",
            parties=commonest(others, MAX_PARTIES),
        )

    def _share_chart(self) -> Evidence:
        account = self.reading.account
        title = SHARE_TITLES[account.role][0] if account else "Share of edges that this alert is about"
        indices, times, values = self.episode.tally.shares(self.buffer, self.select, self.now.index)
        node = account.node if account else None
        return Evidence("share", title, indices=indices, times=times, values=values, node=node)


def _with_absorbed(targets: tuple[Driver, ...], absorbed: list[Driver]) -> tuple[Driver, ...]:
    """The main targets, with room made for those whose own alerts were absorbed."""
    drivers = {driver.node: driver for driver in targets}
    for driver in absorbed:
        drivers.setdefault(driver.node, driver)
    needed = {driver.node for driver in absorbed}
    kept = [node for node in drivers if node not in needed][: MAX_LISTED_TARGETS - len(needed)]
    return tuple(driver for node, driver in drivers.items() if node in needed or node in kept)


def _with_members(chart: Evidence, membership: Membership) -> Evidence:
    """Adds the most active members."""
    most_active = largest(np.array(membership.edges), MAX_PARTIES).tolist()
    return replace(
        chart,
        title="Share of edges that the members sent",
        parties_title="Most active members",
        parties=tuple((membership.members[row], membership.edges[row]) for row in most_active),
    )
