"""The episode tracker: it opens, revises and ends every alert of one stream.

Each step happens at an event count that follows from the events and ticks alone, so batching changes nothing.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.changes import (
    as_ending,
    change_alert,
    entry_of_change,
    has_lasted,
    is_reversed_by,
    is_same_change,
    is_undone_by,
)
from shiftwatch.core.episodes.description import Description
from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.episode import Episode
from shiftwatch.core.episodes.inhibitions import Pair, inhibiting_kinds, inhibits
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, Verdict
from shiftwatch.core.episodes.rarity import RarityScale, is_rare_among
from shiftwatch.core.episodes.readings import MAX_LISTED_TARGETS, Change, Peak, Reading
from shiftwatch.core.episodes.rules import Claim, is_worth_revision
from shiftwatch.core.native.arrays import Table
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Position
from shiftwatch.core.stream.event_buffer import NEVER, EventBuffer
from shiftwatch.core.stream.moment import Moment

_MAX_OPEN_EPISODES = 32
"""The most episodes of one detector that are followed at once. One more closes the one that has been quiet longest."""
_MAX_ENTRIES = 200
"""The number of episodes and changes that are remembered. This is far more than a stream ever has open."""


class Tracker(Stateful):
    """Turns what a stream's detectors measure into alerts.

    A `now` is the event count and the stream's time. A `mark` is the watermark's: time before it is closed.
    """

    entries: dict[str, Entry]
    """By key, oldest first."""
    episodes: dict[str, Episode]
    """The open ones, by key."""
    opened: int
    """The number of episodes so far."""
    _peaks: dict[str, Annotated[Table, peaks.PEAKS]]
    """The largest episodes of each detector that does not rank its own."""

    def __init__(self, buffer: EventBuffer, scale: RarityScale, detector_named: Callable[[str], Detector]) -> None:
        self.buffer = buffer
        self.scale = scale
        self.detector_named = detector_named
        self.entries = {}
        self.episodes = {}
        self.opened = 0
        self._peaks = {}
        self._dues: dict[str, Moment] = {}
        """What `_due` has worked out, for each episode since it was last measured."""

    def take_reading(self, signal: str, detector: str, reading: Reading, now: Moment, mark: int) -> Iterator[Alert]:
        episode = next((episode for episode in self.episodes.values() if episode.is_about(detector, reading)), None)
        is_new = episode is None
        if episode:
            episode.take(reading)
        elif self._has_ended(detector, reading):
            return
        else:
            own = [episode for episode in self.episodes.values() if episode.detector == detector]
            if len(own) >= _MAX_OPEN_EPISODES:
                yield from self._end(min(own, key=lambda episode: episode.counts.end.index), "settled", now)
            self.opened += 1
            episode = Episode.opened(f"episode {self.opened}", signal, detector, reading, self.buffer)
            self.episodes[episode.key] = episode
        episode.period = max(episode.period, reading.period or 0.0)
        self._measure(episode, now.index, is_review=is_new)
        yield from self._publish_news(episode, now)
        yield from self._end_if_over(episode, now, mark)

    def take_peak(self, detector: str, peak: Peak, now: Moment) -> Iterator[Alert]:
        for episode in list(self.episodes.values()):
            is_about = episode.detector == detector and episode.reading.account == peak.account
            if is_about and peak.period > episode.period:
                episode.period = peak.period
                self._measure(episode, now.index, is_review=False)
                yield from self._publish_news(episode, now)

    def take_change(self, detector: str, change: Change) -> Iterator[Alert]:
        """A lasting change ends only if it is taken back or undone. Each later measurement of it is a revision."""
        entry = self.entries.get(change.key)
        if change.is_refuted or change.end:
            if entry:
                yield from self._publish_change(change, entry, "withdrawn" if change.is_refuted else "ended")
        elif entry:
            entry.start = change.finding.position
            entry.time = change.time
            yield from self._publish_change(change, entry, "revised")
        else:
            yield from self._take_new_change(detector, change)

    def standing_changes(self, raised_by: int) -> list[Position]:
        """Where the changes lie that were reported by this event count and have lasted, published or not."""
        return [own.start for own in self.entries.values() if has_lasted(own) and own.raised <= raised_by]

    @property
    def deadline(self) -> int:
        """The earliest time at which an episode can end by the clock."""
        return min([NEVER, *(self._due(key).time for key in self.episodes)])

    def next_due(self, start: int, end: int) -> int:
        """The first event count after `start` at which an episode must be looked at. It may lie beyond `end`."""
        due = min([NEVER, *(self._due(key).index for key in self.episodes)])
        deadline = self.deadline
        return due if deadline == NEVER else min(due, self.buffer.first_closing(deadline, start, min(due, end)))

    def due_episodes(self, now: int, mark: int) -> list[Episode]:
        return [own for key, own in self.episodes.items() if self._due(key).index <= now or self._due(key).time <= mark]

    def after_load(self) -> None:
        self._dues = {}

    def _due(self, key: str) -> Moment:
        """The event count and the time by which an open episode must be looked at."""
        if key not in self._dues:
            episode = self.episodes[key]
            index = min(episode.next_review(self.buffer), episode.lull_end(self.buffer))
            self._dues[key] = Moment(index, episode.deadline)
        return self._dues[key]

    def look_at(self, episode: Episode, now: Moment, mark: int) -> Iterator[Alert]:
        """Reviews an episode that is due, and ends it if it is over."""
        self._measure(episode, now.index, is_review=episode.next_review(self.buffer) <= now.index)
        if episode.is_share:
            yield from self._publish_news(episode, now)
        yield from self._end_if_over(episode, now, mark)

    def current(self, episode: Episode, now: Moment) -> Alert:
        """An open alert as it stands. Calling this changes no state."""
        episode = self._up_to_date(copy(episode), now.index)
        return self._describe(episode, now).alert("revised", self.entries[episode.key])

    def close(self, episode: Episode, now: Moment) -> Iterator[Alert]:
        """Ends an episode because its stream has expired. What had fallen has then stayed down."""
        self._up_to_date(episode, now.index)
        yield from self._end(episode, "settled" if episode.reading.is_fall else "ended", now)

    @property
    def published(self) -> list[Episode]:
        """The open episodes that have an alert."""
        return [episode for key, episode in self.episodes.items() if not self.entries[key].is_inhibited]

    def drop(self, detector: str) -> None:
        """Forgets the open episodes of a detector that has failed or is turned off."""
        for key in [key for key, episode in self.episodes.items() if episode.detector == detector]:
            del self.episodes[key]
            self.entries.pop(key, None)

    def forget_changes_after(self, now: int) -> None:
        """Forgets the lasting changes that were raised after this event count, since their events will be run again."""
        self.entries = {key: own for key, own in self.entries.items() if not (own.is_lasting and own.raised > now)}

    def _has_ended(self, detector: str, reading: Reading) -> bool:
        """Whether a reading goes back into an episode of its subject that has ended."""
        for entry in self.entries.values():
            overlaps = entry.detector == detector and reading.start.index < (entry.end or 0)
            same_account = not reading.account or (entry.subject and entry.subject.node == reading.account.node)
            if overlaps and same_account and entry.name == reading.name:
                return True
        return False

    def _up_to_date(self, episode: Episode, now: int) -> Episode:
        detector = self.detector_named(episode.detector)
        for reading in detector.current(now):
            if episode.is_about(episode.detector, reading):
                episode.take(reading)
        episode.measure(self.buffer, episode.selection(self.buffer, detector), now, is_review=False)
        return episode

    def _measure(self, episode: Episode, now: int, is_review: bool) -> None:
        self._dues.pop(episode.key, None)
        if episode.reading.is_outage:
            episode.reviewed = now
            return
        select = episode.selection(self.buffer, self.detector_named(episode.detector))
        episode.measure(self.buffer, select, now, is_review)
        if is_review:
            episode.reviewed = now
            episode.tally.keep_up(self.buffer, select, now, with_participants=not episode.reading.membership)

    def _publish_news(self, episode: Episode, now: Moment) -> Iterator[Alert]:
        """Yields an episode's first alert, or a revision if it is worth one, unless another alert explains it."""
        description = self._describe(episode, now)
        entry = self.entries.get(episode.key) or self._remember(_entry_of_episode(episode, description))
        self._rate(episode, entry, now.index)
        claim = _claim(episode, entry)
        if episode.claim and not is_worth_revision(episode.claim, claim):
            return
        verdict: Verdict = "new" if entry.is_inhibited or not episode.claim else "revised"
        episode.claim = claim
        source = self._inhibitor(entry, now.index) if verdict == "new" else None
        was_inhibited = entry.is_inhibited
        entry.is_inhibited = source is not None
        if not source:
            alert = description.alert(verdict, entry)
            listed = tuple(driver.node for driver in alert.finding.drivers) if episode.reading.membership else ()
            episode.claim = replace(claim, names=listed)
            yield alert
        elif entry.subject and not was_inhibited and source.key in self.episodes:
            absorbing = self.episodes[source.key]
            if absorbing.reading.membership:
                absorbing.absorbed = [*absorbing.absorbed, entry.subject][-MAX_LISTED_TARGETS // 2 :]
                yield from self._publish_news(absorbing, now)

    def _rate(self, episode: Episode, entry: Entry, now: int) -> None:
        """Sets an episode's rarity, which never falls, and whether it is for people."""
        reading = episode.reading
        if reading.is_outage:
            return
        if reading.period is None:
            episode.period = max(episode.period, self._period_by_size(episode, entry, now))
        earlier = episode.rarity.events if episode.rarity else 0.0
        rarity = self.scale.rarity(episode.key, episode.period, episode.start, reading.history_from, earlier)
        if reading.warns is None:
            entry.excess = episode.excess
            entry.intensity = episode.excess / episode.among
            entry.is_rare_alone = entry.is_rare_alone or rarity.rare
            entry.rare = entry.rare or is_rare_among(entry, self.entries.values())
        else:
            entry.rare = entry.rare or (reading.warns and (self.scale.is_default or rarity.rare))
        episode.rarity = rarity if rarity.rare == entry.rare else replace(rarity, rare=entry.rare)

    def _period_by_size(self, episode: Episode, entry: Entry, now: int) -> float:
        table = self._peaks.setdefault(episode.detector, np.zeros(1, peaks.PEAKS))
        peaks.drop_before(table, self.scale.start.index)
        peaks.record_peak(table[0], entry.raised, now, float(episode.excess), now - entry.raised)
        return peaks.return_period(table[0], entry.raised, 0, 0.0) or 1 / peaks.MAX_PEAKS

    def _inhibitor(self, target: Entry, now: int) -> Entry | None:
        """The latest alert that explains this one."""
        kinds = inhibiting_kinds(target.kind)
        for source in reversed(self.entries.values()):
            if source.kind in kinds and source is not target and not source.is_inhibited:
                episode = self.episodes.get(source.key)
                membership = episode.reading.membership if episode else None
                if inhibits(Pair(source, target, membership, buffer=self.buffer, now=now)):
                    return source
        return None

    def _take_new_change(self, detector: str, change: Change) -> Iterator[Alert]:
        entry = self._remember(entry_of_change(detector, change, self.buffer.moment(change.now)))
        source = self._inhibitor(entry, change.now)
        twin = source if source and change.supersedes and is_same_change(source, entry) else None
        oldest = self.buffer.oldest_index(change.now)
        recent = (own for own in reversed(self.entries.values()) if own.start.index >= oldest)
        undone = next((own for own in recent if is_reversed_by(own, entry)), None)
        undone = undone or (source if source and is_undone_by(source, entry) else None)
        if undone:
            # It is told as that one's ending, and so is another detector's alert about it.
            entry.key = undone.key
            entry.undoes = undone.start.index
            for ended in (undone, twin) if twin and twin is not undone else (undone,):
                yield from self._publish_change(as_ending(undone, change), ended, "ended")
        elif twin and change.period:
            twin.is_inhibited = True
            entry.key = twin.key
            yield from self._publish_change(change, entry, "revised")
        else:
            entry.is_inhibited = bool(not change.period or (source and not change.supersedes))
            yield from self._publish_change(change, entry, "new")

    def _publish_change(self, change: Change, entry: Entry, verdict: Verdict) -> Iterator[Alert]:
        if entry.end is not None:
            return
        if verdict in ("ended", "withdrawn"):
            entry.end = change.end.index if change.end else entry.start.index
        if not entry.is_inhibited:
            period = change.period or 1 / peaks.MAX_PEAKS
            rarity = self.scale.rarity(change.key, period, self.buffer.moment(change.now), change.history_from)
            yield change_alert(change, entry, rarity, self.buffer, verdict)

    def _end_if_over(self, episode: Episode, now: Moment, mark: int) -> Iterator[Alert]:
        verdict = episode.ending(self.buffer, now.index, mark)
        if verdict:
            yield from self._end(episode, verdict, now)

    def _end(self, episode: Episode, verdict: Verdict, now: Moment) -> Iterator[Alert]:
        del self.episodes[episode.key]
        self._dues.pop(episode.key, None)
        entry = self.entries[episode.key]
        entry.end = episode.counts.end.index
        if not entry.is_inhibited:
            now = Moment(now.index, max(now.time, episode.counts.end.time))
            yield self._describe(episode, now).alert(verdict, entry)

    def _describe(self, episode: Episode, now: Moment) -> Description:
        return Description(episode, self.buffer, self.detector_named(episode.detector), now)

    def _remember(self, entry: Entry) -> Entry:
        if len(self.entries) >= _MAX_ENTRIES:
            del self.entries[next(key for key in self.entries if key not in self.episodes)]
        self.entries[entry.key] = entry
        return entry


def _entry_of_episode(episode: Episode, description: Description) -> Entry:
    return Entry(
        key=episode.key,
        detector=episode.detector,
        name=episode.reading.name,
        kind=episode.reading.kind,
        is_lasting=False,
        subject=description.subject,
        start=episode.reading.start,
        time=episode.start.time,
        raised=description.now.index,
        raised_time=description.now.time,
    )


def _claim(episode: Episode, entry: Entry) -> Claim:
    """What a record would now say. A fall's few events are not its size."""
    membership = episode.reading.membership
    return Claim(
        events=0 if episode.reading.is_fall else episode.counts.events,
        members=len(membership.members) if membership else 0,
        rare=entry.rare,
        names=tuple(driver.node for driver in episode.absorbed),
    )
