"""One detector's measurements over a range of events, which are taken a part at a time."""

from collections.abc import Iterator

from shiftwatch.core.episodes.interface import Measurement
from shiftwatch.core.episodes.outputs import Segment

Named = tuple[str, Measurement]
"""A measurement, after the name of its detector."""


def index_of(output: Measurement) -> int:
    """The event count at which it was measured."""
    return output.now.index if isinstance(output, Segment) else output.now


class Run:
    """Keeps its detector suspended at the measurement that was last taken, or else at the next one."""

    def __init__(self, outputs: Iterator[Named]) -> None:
        self._outputs = outputs
        self._next: Named | None = None

    def until(self, end: int) -> Iterator[Named]:
        """Yields the further measurements up to this event count."""
        while named := self._next or next(self._outputs, None):
            self._next = named if index_of(named[1]) > end else None
            if self._next:
                return
            yield named
