"""What the outbox may ask of a sink."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from shiftwatch.connectors.wire.records import SEGMENT, Alert, Record

Link = Callable[[str], str | None]
"""From an alert's id to its page, if there is a dashboard."""


@dataclass(frozen=True)
class Entry:
    """A record in the outbox. `number` rises with each one."""

    number: int
    line: str

    @cached_property
    def record(self) -> Record:
        return cast(Record, json.loads(self.line))


class Retry(Exception):
    """Delivery may work later. The message must hold no secret."""

    def __init__(self, message: str, after: float = 0.0) -> None:
        super().__init__(message)
        self.after = after


class Refused(Exception):
    """The receiver will never take these records. The message must hold no secret."""


class Disputed(Retry):
    """The receiver blames the request. That may be the record, or a wrong key, address or signature."""


class Gone(Exception):
    """The receiver wants nothing more."""


class Sink:
    label: str
    """Names the sink in logs and metrics, so it holds no secret."""
    batch = 500
    """The most entries that `send` takes at once."""
    for_people = False
    """It gets only alerts that are rare enough, a digest of a backlog, and the ends of the incidents it was told of."""
    pause = 0.0
    """Seconds to leave between sends."""

    def send(self, entries: Sequence[Entry]) -> None:
        """Deliver all, or raise. The same entries may be sent again after a crash."""

    def refresh(self, recent: Callable[[float], list[Entry]]) -> None:
        """Called now and then, for receivers that forget. `recent` gives what was sent in the last so many seconds."""

    def close(self) -> None:
        """Let go of any connection."""


def alerts(entries: Sequence[Entry]) -> list[Alert]:
    return [entry.record for entry in entries if not SEGMENT.match(entry.line) and entry.record["type"] != "segment"]


def raised(entries: Sequence[Entry]) -> list[Alert]:
    """Of what a sink for people is given, the news."""
    return [alert for alert in alerts(entries) if not alert.get("closes_incident")]


def resolved(entries: Sequence[Entry]) -> list[Alert]:
    """And the rest: each ends its incident."""
    return [alert for alert in alerts(entries) if alert.get("closes_incident")]
