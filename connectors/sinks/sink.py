"""The interface between the outbox and a sink."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from shiftwatch.connectors.wire.records import SEGMENT_START, Alert, Record

Link = Callable[[str], str | None]
"""A function from an alert's id to the URL of its page, or to None if there is no dashboard."""


@dataclass(frozen=True)
class Entry:
    """An encoded record in the outbox. Each entry has a higher `number` than the one before."""

    number: int
    line: str

    @cached_property
    def record(self) -> Record:
        return cast(Record, json.loads(self.line))


class Retry(Exception):
    """Delivery failed but may work later, after at least `after` seconds. The message must hold no secret."""

    def __init__(self, message: str, after: float = 0.0) -> None:
        super().__init__(message)
        self.after = after


class Refused(Exception):
    """The receiver will never take these records. The message must hold no secret.

    If it has taken some of them, `entries` are the others.
    """

    def __init__(self, message: str, entries: Sequence[Entry] = ()) -> None:
        super().__init__(message)
        self.entries = entries


class Denied(Retry):
    """The receiver takes no record at this address, until someone mends it."""


class Disputed(Retry):
    """The receiver blames the request. The fault may be in the record, or a wrong key, address or signature."""


class Gone(Exception):
    """The receiver wants no more records."""


class Sink:
    """The base class of destinations for records."""

    kind: str
    """The name of the service. It is stored, so that a sink can be told from its replacement."""
    label: str
    """The sink's name in logs and metrics. It must hold no secret."""
    batch = 500
    """The most entries that `send` takes at once."""
    for_people = False
    """Whether the sink notifies people. Such a sink gets only warnings, and any backlog of them as a digest."""
    pause = 0.0
    """Seconds to leave between sends."""

    def send(self, entries: Sequence[Entry]) -> None:
        """Delivers all the entries, or raises. The same entries may be sent again after a crash."""

    def close(self) -> None:
        """Closes any connection."""


def alerts(entries: Sequence[Entry]) -> list[Alert]:
    """Returns the changepoints and revisions among `entries`."""
    records = (entry.record for entry in entries if not SEGMENT_START.match(entry.line))
    return [record for record in records if record["type"] != "segment"]


def raised(entries: Sequence[Entry]) -> list[Alert]:
    """Returns the alerts that do not close an incident."""
    return [alert for alert in alerts(entries) if not alert.get("closes_incident")]


def resolved(entries: Sequence[Entry]) -> list[Alert]:
    """Returns the alerts that close an incident."""
    return [alert for alert in alerts(entries) if alert.get("closes_incident")]
