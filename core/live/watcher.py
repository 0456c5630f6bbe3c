"""What a stream may ask of a watcher."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from shiftwatch.core.arrays import Ints, State
from shiftwatch.core.live.findings import Alert, Segment


class Watcher(ABC):
    """It reads the stream's ledger. What it says must not depend on where the calls to `watch` end."""

    @abstractmethod
    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        """Take in these events, which follow the last. A watcher that joins a stream starts later than 0."""

    @abstractmethod
    def save(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None: ...

    def show(self, segment: Segment) -> Segment:
        """The segment, with this watcher's present evidence added."""
        return segment

    def hear(self, alert: Alert) -> Alert:
        """The paper's scan is about to say this. Take note, and add what you know."""
        return alert

    def conclude(self, now: int) -> Iterable[Alert]:
        """The stream is being forgotten. End whatever was to have an end."""
        return ()

    def open_keys(self) -> Iterable[str]:
        """The keys of the alerts that it has raised and will end."""
        return ()

    def named(self) -> Iterable[int]:
        """The ids that it may yet speak of, even if they have left the ledger."""
        return ()

    def renumber(self, kept: Ints) -> None:
        """Only these ids remain, and each becomes its place among them."""
        return
