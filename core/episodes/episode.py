"""An open episode: a subject that is unusual for a while."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from shiftwatch.core.episodes import shares
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Rarity, Verdict
from shiftwatch.core.episodes.readings import Counts, Reading
from shiftwatch.core.episodes.rules import Claim, wait
from shiftwatch.core.episodes.tally import Selection, Tally
from shiftwatch.core.native.arrays import is_among
from shiftwatch.core.results import Driver
from shiftwatch.core.stream.edge_buffer import COLUMNS
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER, EventBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import DAY_SECONDS, NO_TIME

_MAX_PAUSES = 25
"""A share that has been unusual for this number of its pauses, and also for a day, is the new normal."""
_MAX_SECONDS = 60 * DAY_SECONDS
"""So is one that has been unusual for this long, however few edges that took."""


@dataclass(kw_only=True)
class Episode:
    """One subject's open episode. Its subject, kind and start are those of its first reading."""

    key: str
    detector: str
    signal: str
    reading: Reading
    counts: Counts
    tally: Tally
    reviewed: int
    """The event count at its last regular review."""
    period: float = 0.0
    """The largest return period that it has had, in histories."""
    rarity: Rarity | None = None
    claim: Claim | None = None
    """What its last record said. If it is inhibited: what a record would have said when that was decided."""
    absorbed: list[Driver] = field(default_factory=list)
    """The subjects of the episodes that it inhibits."""

    @staticmethod
    def opened(key: str, signal: str, detector: str, reading: Reading, buffer: EventBuffer) -> "Episode":
        now = reading.now
        start = reading.start.index
        time = buffer.time(start, now) if reading.time is None else reading.time
        counts = reading.counts or Counts(events=0, usual=0.0, end=Moment(start, time))
        return Episode(
            key=key,
            detector=detector,
            signal=signal,
            reading=replace(reading, time=time),
            counts=counts,
            tally=Tally(start=start, until=buffer.oldest_index(now)),
            reviewed=start if reading.counts is None else now,
        )

    @property
    def start(self) -> Moment:
        assert self.reading.time is not None
        return Moment(self.reading.start.index, self.reading.time)

    @property
    def is_share(self) -> bool:
        """Whether the tracker measures it. Otherwise its detector does."""
        return self.reading.usual_share is not None

    @property
    def among(self) -> int:
        """The number of the stream's events while it lasted."""
        return max(self.counts.end.index - self.reading.start.index, self.counts.events, 1)

    @property
    def excess(self) -> float:
        return abs(self.counts.events - self.counts.usual)

    @property
    def deadline(self) -> int:
        """The time at which it will have ended, unless it is unusual again by then."""
        start = self.reading.time
        end = self.counts.end.time
        pause = self.reading.pause.time
        if pause == NEVER or start is None or NO_TIME in (start, end):
            return NEVER
        return end + int(wait(float(pause), float(max(end - start, 0))))

    def is_about(self, detector: str, reading: Reading) -> bool:
        return (self.detector, self.reading.name, self.reading.account) == (detector, reading.name, reading.account)

    def take(self, reading: Reading) -> None:
        """Takes the counts of a later reading. Counts never go back, so that an episode's records agree."""
        if reading.counts:
            first = self.reading
            self.reading = replace(reading, kind=first.kind, start=first.start, time=first.time)
            self.counts = replace(reading.counts, events=max(reading.counts.events, self.counts.events))

    def next_review(self, buffer: EventBuffer) -> int:
        """The event count of its next review. A long episode has fewer, but no edge leaves the buffer uncounted."""
        gap = buffer.lookback // 8
        if self.is_share:
            gap = min(max(self.reading.pause.events // 2, (self.reviewed - self.reading.start.index) // 16, 1), gap)
        due = self.reviewed + gap
        return due + -due % CHECK_EDGES

    def lull_end(self, buffer: EventBuffer) -> int:
        """The event count at which a share will have ended, unless it is unusual again by then."""
        if not self.is_share:
            return NEVER
        due = self.counts.end.index + ceil(self._longest_lull(buffer))
        return due + -due % CHECK_EDGES

    def _longest_lull(self, buffer: EventBuffer) -> float:
        lull = wait(float(self.reading.pause.events), float(self.among))
        # A share's end must stay in the buffer.
        return min(lull, buffer.lookback // 2) if self.is_share else lull

    def selection(self, buffer: EventBuffer, detector: Detector) -> Selection:
        reading = self.reading

        def select(start: int, end: int) -> np.ndarray:
            selected = detector.select(reading, start, end)
            if selected is not None:
                return selected
            if reading.account:
                return np.asarray(buffer.get(COLUMNS[reading.account.role][0], start, end) == reading.account.node)
            if reading.membership:
                return is_among(buffer.get("first", start, end), reading.membership.members)
            return np.ones(end - start, np.bool_)

        return select

    def measure(self, buffer: EventBuffer, select: Selection, now: int, is_review: bool) -> None:
        """Brings a share's counts up to `now`. Its peak is measured only at reviews, over enough edges to be sure."""
        if not self.is_share:
            return
        oldest = buffer.oldest_index(now)
        if is_review and not self.reading.is_fall and max(self.reviewed, oldest) < now:
            share = float(select(max(self.reviewed, oldest), now).mean())
            self.counts = replace(self.counts, peak=max(self.counts.peak or 0.0, share))
        first = max(self.counts.end.index, oldest)
        indices = first + np.flatnonzero(select(first, now))
        self.counts = shares.followed(self.reading, self.counts, indices, buffer, now)

    def ending(self, buffer: EventBuffer, now: int, mark: int) -> Verdict | None:
        """How it has ended by the event count `now` and the watermark's `mark`, or None if it goes on."""
        if self.reading.outcome:
            return self.reading.outcome
        if now - self.counts.end.index >= self._longest_lull(buffer) or mark >= self.deadline:
            return "ended"
        if not self.is_share:
            return None
        seconds = buffer.moment(now).seconds_since(self.start)
        is_long = now - self.start.index > _MAX_PAUSES * self.reading.pause.events
        is_normal = is_long if seconds is None else seconds > (DAY_SECONDS if is_long else _MAX_SECONDS)
        return "settled" if is_normal else None
