"""What a stream may ask of a watcher."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from shiftwatch.core.detectors.outputs import Alert, Evidence, Segment
from shiftwatch.core.native.arrays import Ints, State


class Detector(ABC):
    """It reads the stream's ledger. What it says must not depend on where the calls to `watch` end."""

    @abstractmethod
    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        """Take in these events, which follow the last. A watcher that joins a stream starts later than 0."""

    @abstractmethod
    def save(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None: ...

    def evidence(self, alert: Alert) -> Evidence | None:
        """The chart and examples for an alert that this detector has just yielded."""
        return None

    def annotate_segment(self, segment: Segment) -> Segment:
        """The segment, with this watcher's present evidence added."""
        return segment

    def on_model_alert(self, alert: Alert) -> Alert:
        """The paper's scan is about to say this. Take note, and add what you know."""
        return alert

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        """The stream is being forgotten. End whatever was to have an end."""
        return ()

    def open_keys(self) -> Iterable[str]:
        """The keys of the alerts that it has raised and will end."""
        return ()

    def referenced_ids(self) -> Iterable[int]:
        """The ids that it may yet speak of, even if they have left the ledger."""
        return ()

    def renumber(self, kept: Ints) -> None:
        """Only these ids remain, and each becomes its place among them."""
        return
