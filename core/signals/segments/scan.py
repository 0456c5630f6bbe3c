"""The interface between `ModelChangeDetector` and each model's online scan."""

from abc import ABC, abstractmethod
from typing import ClassVar

from shiftwatch.core.episodes.outputs import Alert, Evidence
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Finding, Fit, Position
from shiftwatch.core.signals.segments.periodic import Pace


class Scan(Stateful, ABC):
    """A model's sequential test for a change, with the fits that locate and review one."""

    now: int
    """The number of the stream's events that have been scanned."""
    pace: ClassVar[Pace]

    @property
    @abstractmethod
    def events_per_alarm(self) -> int:
        """Events per false alarm."""

    @property
    @abstractmethod
    def threshold_ratio(self) -> float:
        """The largest statistic divided by its threshold."""

    @property
    @abstractmethod
    def dispersions(self) -> dict[str, float]:
        """Per signal, how many times noisier than the model the stream is taken to be."""

    def chart(self, alert: Alert) -> Evidence | None:
        """The evidence of a change that this scan has found."""
        return None

    @abstractmethod
    def skip_to(self, start: int) -> None:
        """Makes a new scan begin at this event of a stream that is under way."""

    @abstractmethod
    def scan(self, until: int) -> Finding | None:
        """Moves `now` on to `until`, or to the first alarm, whose finding it returns."""

    @abstractmethod
    def periodic_search(self, start: int, level: float) -> Finding | None:
        """The periodic search: the first change since `start` that the retrospective method finds.

        `level` is the allowed probability of a false one.
        """

    @abstractmethod
    def is_news(self, finding: Finding) -> bool:
        """Whether a change deserves an alert of its own: its sentence would show it, and no other signal covers it."""

    @abstractmethod
    def adopt(self, position: Position) -> None:
        """Accepts a change: from now on the scan compares with the events that followed it."""

    @abstractmethod
    def retract(self, start: int) -> None:
        """Undoes the latest change, so that the segment from `start` goes on."""

    @abstractmethod
    def cuts(self, start: int) -> list[int]:
        """The changepoints that the retrospective method finds between `start` and now."""

    @abstractmethod
    def review(self, finding: Finding, origin: int, start: int, first: int, end: int) -> Finding:
        """Locates the latest change again, at `first` or later, using the events from `start` to `end`.

        `origin` is the event count at its alarm.
        """

    @abstractmethod
    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        """Whether `later` undoes `earlier`, so that the stream is as it was between `start` and `earlier`."""

    @abstractmethod
    def temporary_end(self, finding: Finding, origin: int, start: int) -> int | None:
        """For a change that a review no longer finds: the index at which it ended, or None if it was chance."""

    @abstractmethod
    def keep_bounds(self, *bounds: int) -> None:
        """Keeps the data needed to fit segments with these boundaries, even after their events leave the buffer."""

    @abstractmethod
    def fit(self, start: int, end: int) -> Fit: ...

    @abstractmethod
    def recent(self, start: int) -> Fit | None:
        """A fit of the events since `start`, or None if they are too few to be informative."""
