"""Alertmanager's API, version 2."""

import time
from collections.abc import Callable, Sequence

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Entry, Link, raised, resolved
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import SECOND

_PATH = "/api/v2/alerts"
_FIRING_SECONDS = 900
# Alertmanager forgets on restart, so firing alerts are sent again. Each sending holds for a few such rounds.
_LEASE_SECONDS = 240


class Alertmanager(HttpSink):
    kind, for_people, batch = "Alertmanager", True, 10_000

    def __init__(self, url: str, link: Link) -> None:
        super().__init__(url.rstrip("/").removesuffix(_PATH) + _PATH, link)

    def send(self, entries: Sequence[Entry]) -> None:
        """Of a backlog, each stream's latest open incident fires."""
        over = {alert["incident"]: alert for alert in resolved(entries)}
        news = sorted(raised(entries), key=lambda alert: alert["incident"] not in over)
        if latest := {alert["stream"]: alert for alert in news}:
            self.post(encode([self._alert(alert, _later(alert), _FIRING_SECONDS) for alert in latest.values()]))
        if over:
            self.post(encode([self._alert(alert, later, 0) for alert in over.values() for later in (False, True)]))

    def refresh(self, recent: Callable[[float], list[Entry]]) -> None:
        if firing := raised(recent(_FIRING_SECONDS)):
            self.post(encode([self._alert(alert, _later(alert), _LEASE_SECONDS) for alert in firing]))

    def _alert(self, alert: Alert, later: bool, seconds: int) -> dict[str, object]:
        """It starts now and ends in so many seconds: by the clock, never by event time."""
        labels = {"alertname": "ShiftwatchChangepoint", "severity": "warning", "incident": alert["incident"]}
        labels |= {"stream": printable(alert["stream"]), "model": alert["model"]}
        description = f"Changed at {when(alert['time'], alert['index'])}. Signals: {', '.join(alert['signals'])}."
        now = int(time.time() * 1000) * SECOND // 1000
        return {
            # Alertmanager notifies again only for new labels.
            "labels": labels | ({"escalated": "true"} if later else {}),
            "annotations": {"summary": printable(alert["summary"]), "description": description},
            "generatorURL": self.link(alert["id"]) or "",
            "startsAt": format_time(now),
            "endsAt": format_time(now + seconds * SECOND),
        }


def _later(alert: Alert) -> bool:
    return not alert.get("opens_incident")
