"""The interface that every detector implements. Only `watch` is required."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.readings import Change, Peak, Reading
from shiftwatch.core.native.arrays import Flags
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.timing.watermark import Silence
from shiftwatch.core.units import NO_TIME

Measurement = Reading | Peak | Change | Segment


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
    """Reads one stream's event buffer and measures it. Its output must not depend on where calls to `watch` end.

    Nothing comes back from the tracker, so a detector may run over a whole batch before it yields anything.
    """

    @abstractmethod
    def watch(self, start: int, end: int) -> Iterator[Measurement]:
        """Measures the next events, and yields in event order. A detector that is added late starts above 0."""

    def on_tick(self, now: int, feed: FeedStatus) -> Iterable[Reading | Peak]:
        """Called on each tick of a live stream that has had `now` events."""
        return ()

    @property
    def due_time(self) -> int:
        """Apart from every `CHECK_EDGES`, only an event with at least this timestamp can cause a reading.

        The default is that any event can. A later time lets `Monitor` queue single events.
        """
        return NO_TIME

    @property
    def tick_due(self) -> int:
        """After the first tick that follows an event, ticks cause no reading until the watermark reaches this time.

        The stream may skip those ticks. It gets the last of them before its next event.
        """
        return NEVER

    def current(self, now: int) -> Iterable[Reading]:
        """Readings whose `counts` have moved on since they were last yielded. Calling this changes no state."""
        return ()

    def select(self, reading: Reading, start: int, end: int) -> Flags | None:
        """Marks the edges that a reading is about. The default is its account's, its members', or else all."""
        return None

    def chart(self, alert: Alert) -> Evidence | None:
        """A chart of the detector's own, for an alert about what it has just yielded. The default shows a share."""
        return None

    def annotate_segment(self, segment: Segment) -> Segment:
        """Returns the segment with this detector's current figures added, such as ratings."""
        return segment
