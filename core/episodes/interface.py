"""The interface that every detector implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.timing.watermark import Silence
from shiftwatch.core.units import NO_TIME


class FeedStatus(NamedTuple):
    """What a tick has shown about a stream's feed. The stream's watermark has already moved."""

    time: int
    """The time of the tick, by the stream's own timestamps."""
    source_heard: int
    """When the source last had an event for any stream, by the ticks' clock."""
    silent: bool
    """Whether the stream or its whole source is silent, even if that is not this stream's to report."""
    silence: Silence | None = None
    """A silence that this stream should report."""
    whole_source: bool = False
    """Whether that silence is the whole source's."""


class Detector(Stateful, ABC):
    """Reads one stream's event buffer and yields alerts. Its output must not depend on where calls to `watch` end."""

    @abstractmethod
    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        """Processes the next events, from `start` up to `end`. A detector that is added late starts above 0."""

    @property
    def due_time(self) -> int:
        """Apart from every `CHECK_EDGES`, only an event with at least this timestamp can cause an alert.

        The default is that any event can. A later time lets `Monitor` queue single events.
        """
        return NO_TIME

    @property
    def tick_due(self) -> int:
        """After the first tick that follows an event, ticks cause no alert until the watermark reaches this time.

        The stream may skip those ticks. It gets the last of them before its next event.
        """
        return self.due_time if any(True for _ in self.open_keys()) else NEVER

    def on_tick(self, now: int, feed: FeedStatus) -> Iterable[Alert]:
        """Called on each tick of a live stream that has had `now` events."""
        return ()

    def evidence(self, alert: Alert) -> Evidence | None:
        """The chart and examples for an alert that this detector has just yielded."""
        return None

    def annotate_segment(self, segment: Segment) -> Segment:
        """Returns the segment with this detector's current figures added, such as ratings."""
        return segment

    def on_model_alert(self, alert: Alert) -> Alert:
        """Called before a model alert is published. Returns the alert, with any details added."""
        return alert

    def on_other_alert(self, alert: Alert) -> Alert | None:
        """If its spec has `sees_other_alerts`: returns the alert to publish in place of another detector's, if any."""
        return alert

    def on_caught_up(self) -> None:
        """Called when a new detector has read the event buffer. Its alerts about those events were dropped."""
        return

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        """Called when the stream expires. Returns an ending for each open alert."""
        return ()

    def open_keys(self) -> Iterable[str]:
        """The keys of the alerts that this detector has raised and will later end."""
        return ()
