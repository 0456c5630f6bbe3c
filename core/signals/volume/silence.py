"""The silence detector: raises an alert when a tick shows that a live feed is silent, and ends it when it is back."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Segment, Verdict
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import SECOND


@dataclass(frozen=True)
class OpenSilence:
    """A silence that has been reported."""

    index: int
    """The event count at the alert."""
    start: int
    """The date of the last event before it."""
    raised: int
    """The stream's time at the alert."""
    source_heard: int | None
    """If the whole source is silent: when it last had an event, by the ticks' clock."""
    usual_gap: float
    """The mean time between the events before it, in microseconds."""
    until: int
    """The stream's time at the latest tick that found it silent."""

    @property
    def key(self) -> str:
        return f"volume silence {self.index} {self.raised}"


class SilenceDetector(Detector):
    """Turns the silences that the watermarks find into alerts. Each is an incident of its own, and always notifies."""

    open: OpenSilence | None

    def __init__(self, stream: StreamContext) -> None:
        self.buffer = stream.buffer
        self.open = None

    @property
    def due_time(self) -> int:
        return self.open.start if self.open else NEVER

    @property
    def tick_due(self) -> int:
        """The watermarks say when a silence begins, and only an event ends it."""
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if self.open and (current := self.buffer.get("stamps", start, end) >= self.open.start).any():
            yield self._close(self.open, "ended", self.buffer.moment(start + int(current.argmax()) + 1))

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Alert]:
        if self.open and self.open.source_heard is not None and feed.source_heard > self.open.source_heard:
            yield self._close(self.open, "ended", Moment(now, feed.time))
        if self.open:
            self.open = replace(self.open, until=max(self.open.until, feed.time))
        elif silence := feed.silence:
            heard = feed.source_heard if feed.whole_source else None
            raised = silence.start + silence.length
            self.open = OpenSilence(now, silence.start, raised, heard, silence.usual_gap, until=raised)
            yield self._alert("new", self.open, Moment(now, self.open.raised))

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        return [self._close(self.open, "settled", self.buffer.moment(now))] if self.open else []

    def open_keys(self) -> Iterable[str]:
        return [self.open.key] if self.open else []

    def _close(self, silence: OpenSilence, verdict: Verdict, now: Moment) -> Alert:
        self.open = None
        return self._alert(verdict, silence, Moment(now.index, max(now.time, silence.until)))

    def _alert(self, verdict: Verdict, silence: OpenSilence, now: Moment) -> Alert:
        length, start = now.time - silence.start, silence.start
        kind = "stream silence" if silence.source_heard is None else "feed silence"
        facts = EpisodeFacts(kind, 0, 0, length / SECOND, length / silence.usual_gap, end=now.time)
        finding = Finding(Position(*[silence.index - 1] * 3), 0.0, ("volume",), ())
        return Alert(verdict, silence.key, finding, start, (start, start), now, rarity=None, facts=facts, alone=True)
