"""The silence detector: reports when a tick shows that a live feed is silent, and when the feed is back."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.readings import Counts, Pause, Reading
from shiftwatch.core.results import Position
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment


@dataclass(frozen=True)
class OpenSilence:
    """A silence that has been reported."""

    index: int
    """The event count at which it began."""
    start: int
    """The date of the last event before it."""
    raised: int
    """The stream's time when it was found."""
    source_heard: int | None
    """If the whole source is silent: when it last had an event, by the ticks' clock."""
    usual_gap: float
    """The mean time between the events before it, in microseconds."""
    until: int
    """The stream's time at the latest tick that found it silent."""

    def reading(self, now: int, time: int, is_over: bool) -> Reading:
        end = max(time, self.until)
        last_event = self.index - 1
        return Reading(
            now=now,
            kind="silence",
            name=str(self.raised),
            start=Position(last_event, last_event, last_event),
            time=self.start,
            counts=Counts(events=0, usual=(end - self.start) / self.usual_gap, end=Moment(self.index, end)),
            pause=Pause(0, 0) if is_over else Pause(NEVER, NEVER),
            is_outage=True,
            details={"whole_source": self.source_heard is not None},
        )


class SilenceDetector(Detector):
    """Turns the silences that the watermarks find into readings. One current event shows that the feed is back."""

    open: OpenSilence | None

    def __init__(self, stream: StreamContext) -> None:
        self.buffer = stream.buffer
        self.open = None

    @property
    def due_time(self) -> int:
        return self.open.start if self.open else NEVER

    def watch(self, start: int, end: int) -> Iterator[Reading]:
        silence = self.open
        if not silence:
            return
        is_current = self.buffer.get("stamps", start, end) >= silence.start
        if is_current.any():
            now = self.buffer.moment(start + int(is_current.argmax()) + 1)
            self.open = None
            yield silence.reading(now.index, now.time, is_over=True)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Reading]:
        silence = self.open
        if silence and silence.source_heard is not None and feed.source_heard > silence.source_heard:
            self.open = None
            yield silence.reading(now, feed.time, is_over=True)
        if self.open:
            self.open = replace(self.open, until=max(self.open.until, feed.time))
        elif feed.silence:
            raised = feed.silence.start + feed.silence.length
            self.open = OpenSilence(
                index=now,
                start=feed.silence.start,
                raised=raised,
                source_heard=feed.source_heard if feed.whole_source else None,
                usual_gap=feed.silence.usual_gap,
                until=raised,
            )
            yield self.open.reading(now, raised, is_over=False)

    def current(self, now: int) -> Iterable[Reading]:
        return [self.open.reading(now, self.open.until, is_over=False)] if self.open else []
