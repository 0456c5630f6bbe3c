"""Periodic segment records for a stream whose model detector has failed."""

from collections.abc import Iterator

from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.model.scan import Pace
from shiftwatch.core.detectors.outputs import Alert, Moment, Segment
from shiftwatch.core.native.arrays import State
from shiftwatch.core.results import Fit


class PeriodicSegments(Detector):
    """Replaces a failed `ModelChangeDetector`. Its segments have the count and the ratings, and no estimates."""

    def __init__(self, buffer: EventBuffer, pace: Pace, start: Moment, now: int) -> None:
        self.buffer, self.pace, self.start = buffer, pace, start
        self.now = self.reported = now

    @property
    def due(self) -> int:
        return self.reported + self.pace.report_gap(self.reported)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        while self.due <= end:
            self.now = self.reported = self.due
            yield self.open_segment()
        self.now = end

    def open_segment(self) -> Segment:
        now = self.buffer.moment(self.now)
        return Segment(self.start, now, now, Fit(), closed=False)

    def save(self) -> State:
        return {}

    def load(self, state: State) -> None:
        """It is never stored: a loaded stream gets a new `ModelChangeDetector`."""
