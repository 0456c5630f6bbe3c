"""Periodic segment records, and how often they come."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from shiftwatch.core.episodes.interface import Detector, Measurement
from shiftwatch.core.episodes.outputs import Segment
from shiftwatch.core.native.arrays import State
from shiftwatch.core.native.state import copied
from shiftwatch.core.results import Fit, Position
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment


@dataclass(frozen=True)
class Pace:
    """A model's time scales, in events."""

    shortest: int
    """Changes closer than this are one change."""
    spike: int
    """A change that is undone within this number of events was a spike."""
    reports: tuple[int, int]
    """The fewest and the most events between periodic segment records."""
    searches: tuple[int, int]
    """The fewest and the most events between periodic runs of the retrospective method."""

    def search_after(self, now: int) -> int:
        """The event count of the next periodic search. Searches come at doubling counts, and then evenly."""
        least, most = self.searches
        return min(least << (now // least).bit_length(), (now // most + 1) * most)

    def report_gap(self, now: int) -> int:
        """The events until the next periodic segment: a twentieth of the stream so far, within `reports`."""
        return min(max(now // 20, self.reports[0]), self.reports[1])


class PeriodicSegments(Detector):
    """Yields the open segment at its `pace`. As it stands it has no estimates, and replaces a failed model detector."""

    start: Moment
    """The start of the open segment."""
    reported: int
    """The event count at which the last periodic segment was due."""

    def __init__(self, buffer: EventBuffer, pace: Pace, start: Moment, now: int) -> None:
        self.buffer = buffer
        self.pace = pace
        self.start = start
        self.now = self.reported = now

    @property
    def due(self) -> int:
        return self.reported + self.pace.report_gap(self.reported)

    def watch(self, start: int, end: int) -> Iterator[Measurement]:
        while self.due <= end:
            self.now = self.reported = self.due
            yield self.open_segment()
        self.now = end

    def reviewed(
        self, segment: Segment, changes: Sequence[Position], annotated: Callable[[Segment], Segment]
    ) -> list[Segment]:
        """What to publish for a segment that has just been yielded, given the changes that any signal has reported."""
        return [annotated(segment)]

    @property
    def starts(self) -> list[Moment]:
        """The starts of the latest segments that a correction could move."""
        return [self.start]

    is_rerunning = False
    """Whether its events are being run again after a correction. Their periodic segments are then not needed."""

    def checkpoint(self) -> State:
        """A copy of the state, for `rewind`."""
        return copied(self.save())

    def rewind(self, state: State, now: int) -> None:
        """Goes back to a checkpoint, which was taken at the event count `now`."""
        self.load(copied(state))
        self.now = now

    def open_segment(self) -> Segment:
        now = self.buffer.moment(self.now)
        return Segment(self.start, now, now, Fit(), closed=False)
