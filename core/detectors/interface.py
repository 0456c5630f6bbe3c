"""The interface that every detector implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from shiftwatch.core.detectors.outputs import Alert, Evidence, Segment
from shiftwatch.core.native.arrays import Ints, State


class Detector(ABC):
    """Reads one stream's event buffer and yields alerts. Its output must not depend on where calls to `watch` end."""

    @abstractmethod
    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        """Processes the next events, from `start` up to `end`. A detector that is added late starts above 0."""

    @abstractmethod
    def save(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None: ...

    def evidence(self, alert: Alert) -> Evidence | None:
        """The chart and examples for an alert that this detector has just yielded."""
        return None

    def annotate_segment(self, segment: Segment) -> Segment:
        """Returns the segment with this detector's current figures added, such as ratings."""
        return segment

    def on_model_alert(self, alert: Alert) -> Alert:
        """Called before a model alert is published. Returns the alert, with any details added."""
        return alert

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        """Called when the stream expires. Returns an ending for each open alert."""
        return ()

    def open_keys(self) -> Iterable[str]:
        """The keys of the alerts that this detector has raised and will later end."""
        return ()

    def referenced_ids(self) -> Iterable[int]:
        """The ids that a later alert may name, even if their events have left the buffer."""
        return ()

    def renumber(self, kept: Ints) -> None:
        """Replaces each stored id with its position in `kept`, the sorted ids that remain."""
        return
