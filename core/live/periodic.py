"""Periodic segment records for a stream whose model detector has failed."""

from collections.abc import Iterator

from shiftwatch.core.arrays import State
from shiftwatch.core.live.findings import Alert, Moment, Segment
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.scan import Pace
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.results import Fit


class PeriodicSegments(Watcher):
    """Takes the place of a `Tracker`. Its segments have no estimates, but still carry the count and the ratings."""

    def __init__(self, ledger: Ledger, pace: Pace, start: Moment, now: int) -> None:
        self.ledger, self.pace, self.start = ledger, pace, start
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
        now = self.ledger.moment(self.now)
        return Segment(self.start, now, now, Fit(), closed=False)

    def save(self) -> State:
        return {}

    def load(self, state: State) -> None:
        """It is never stored: a loaded stream gets a new `Tracker`."""
