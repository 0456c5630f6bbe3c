"""The base class of sinks that hold an incident open until they are told of its end."""

from collections.abc import Sequence
from typing import ClassVar

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.wire.records import Alert


class Pager(HttpSink):
    """A sink that opens and resolves incidents, one with each request.

    `send` opens or escalates the incident of its first entry. Any other entries are incidents that ended before they
    could be sent, which it may mention.
    """

    for_people = True
    batch = 10_000
    remembered_fields: ClassVar[tuple[str, ...]] = ()
    """The fields of the sent alerts that `resolve` and `refresh` need."""
    firing_seconds: ClassVar[int | None] = None
    """For a receiver that lets alerts lapse: how long a change that has no end is to fire."""

    def resolve(self, ending: Alert, sent: Sequence[Alert]) -> None:
        """Resolves the incident that `ending` closes. `sent` are its alerts that were sent, as far as is known."""
        raise NotImplementedError

    def acknowledge(self, incident: str, sent: Sequence[Alert]) -> None:
        """Says that someone is working on an open incident. It may be said more than once."""
        raise NotImplementedError

    def refresh(self, firing: Sequence[Alert]) -> None:
        """Sends the alerts that still fire again. It is called periodically if there is a `firing_seconds`."""
