"""What the monitor may ask of a source."""

from collections.abc import Iterator, Mapping
from threading import Event
from typing import Any, Protocol

from shiftwatch.connectors.wire.batch import Batch


class Source(Protocol):
    live: bool
    """It has no end, so its last segments stay open."""

    @property
    def trouble(self) -> str | None:
        """Why no events can arrive just now."""

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        """What follows `position`, which is the positions of the batches so far, merged. Runs in its own thread."""
