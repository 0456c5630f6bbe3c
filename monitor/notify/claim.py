"""The interface between a sink's worker and the place that stores its progress."""

from collections.abc import Callable

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.sink import Entry, alerts
from shiftwatch.monitor.notify.open_incidents import OpenIncidents, after_sending
from shiftwatch.monitor.notify.sink_store import SinkStore


class Claim:
    """The records that one sink may be sent now, which go up to the number `last`, and its open incidents."""

    def __init__(self, last: int, incidents: OpenIncidents) -> None:
        self.last = last
        self.incidents = incidents

    def allows(self, number: int) -> bool:
        return number <= self.last

    def note(self, entry: Entry, pager: Pager) -> None:
        """Called when a pager has had a record, before `settle`."""
        self.incidents = after_sending(self.incidents, alerts([entry])[0], pager)

    def forget(self, incident: str, cursor: int) -> None:
        """Called when a pager has resolved an incident that a person closed. The cursor has not moved."""
        self.incidents = {name: own for name, own in self.incidents.items() if name != incident}
        self.settle(cursor, durable=True)

    def settle(self, through: int, durable: bool) -> None:
        """Called when the cursor moves to `through`. It need not be `durable` if it passed no record for this sink."""
        raise NotImplementedError


Claims = Callable[[str], Claim | None]
"""A function from a sink's key to its claim, or to None if nothing may be sent for now."""


class LocalClaim(Claim):
    """The claim of a monitor that works alone: every record, with the progress in its own store."""

    def __init__(self, sink_store: SinkStore, key: str, last: int) -> None:
        super().__init__(last, sink_store.incidents[key])
        self._sink_store = sink_store
        self._key = key

    def settle(self, through: int, durable: bool) -> None:
        if durable:
            self._sink_store.save(self._key, through, self.incidents)
