"""The interface between the run loop and a source."""

from collections.abc import Iterator, Mapping
from threading import Event
from typing import Any, Protocol

from shiftwatch.connectors.wire.batch import Batch


class Source(Protocol):
    """A supplier of batches of events."""

    live: bool
    """Whether the source has no end, in which case its last segments stay open."""

    @property
    def trouble(self) -> str | None:
        """The reason that no events can arrive just now, or None."""

    @property
    def read_until(self) -> int | None:
        """A time by the clock, such that the batches so far hold all that reached the source before it.

        It is None while the source is behind, and for one that is not live. Ticks are made from it, so a live source
        yields empty batches while it is idle.
        """

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        """Yields the batches after `position`, the merged positions of earlier batches. Runs in its own thread."""
