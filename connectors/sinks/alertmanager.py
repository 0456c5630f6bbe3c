"""Alertmanager's API, version 2."""

import time
from collections.abc import Callable, Sequence

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Entry, Link, alerts
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.connectors.wire.times import SECOND, format_time

_PATH = "/api/v2/alerts"
_FIRING_SECONDS = 900
# Alertmanager forgets on restart, so firing alerts are sent again. Each sending holds for a few such rounds.
_LEASE_SECONDS = 240


class Alertmanager(HttpSink):
    kind, for_people, batch = "Alertmanager", True, 10_000

    def __init__(self, url: str, link: Link) -> None:
        super().__init__(url.rstrip("/").removesuffix(_PATH) + _PATH, link)

    def send(self, entries: Sequence[Entry]) -> None:
        self._post(entries, _FIRING_SECONDS)

    def refresh(self, recent: Callable[[float], list[Entry]]) -> None:
        if entries := recent(_FIRING_SECONDS):
            self._post(entries, _LEASE_SECONDS)

    def _post(self, entries: Sequence[Entry], seconds: int) -> None:
        """Of a backlog, each stream's latest incident fires. The end comes from the clock, never from event time."""
        ends = format_time(int(time.time() + seconds) * SECOND)
        latest = {alert["stream"]: alert for alert in alerts(entries)}
        self.post(encode([{**self._alert(alert), "endsAt": ends} for alert in latest.values()]))

    def _alert(self, alert: Alert) -> dict[str, object]:
        labels = {"alertname": "ShiftwatchChangepoint", "severity": "warning", "incident": alert["incident"]}
        description = f"Changed at {when(alert['time'], alert['index'])}. Signals: {', '.join(alert['signals'])}."
        return {
            "labels": {**labels, "stream": printable(alert["stream"]), "model": alert["model"]},
            "annotations": {"summary": printable(alert["summary"]), "description": description},
            "generatorURL": self.link(alert["id"]) or "",
        }
