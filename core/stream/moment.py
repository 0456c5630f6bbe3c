"""A point in a stream."""

from dataclasses import dataclass

from shiftwatch.core.units import NO_TIME, SECOND


@dataclass(frozen=True)
class Moment:
    """A point in a stream: an event count, and the timestamp of the event there."""

    index: int
    time: int

    def seconds_since(self, earlier: "Moment") -> float | None:
        return None if NO_TIME in (self.time, earlier.time) else max(self.time - earlier.time, 0) / SECOND
