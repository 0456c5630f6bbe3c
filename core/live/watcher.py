"""What a stream may ask of a watcher."""

from collections.abc import Iterator
from typing import Protocol

from shiftwatch.core.arrays import State
from shiftwatch.core.live.findings import Alert, Segment


class Watcher(Protocol):
    """It reads the stream's ledger. What it says must not depend on where the calls to `watch` end."""

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        """Take in these events, which follow the last. A watcher that joins a stream starts later than 0."""

    def show(self, segment: Segment) -> Segment:
        """The segment, with this watcher's present evidence added."""

    def hear(self, alert: Alert) -> Alert:
        """The paper's scan is about to say this. Take note, and add what you know."""

    def save(self) -> State: ...

    def load(self, state: State) -> None: ...
