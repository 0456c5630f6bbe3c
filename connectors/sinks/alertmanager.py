"""Sends alerts to Alertmanager's API, version 2."""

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
"""How long an alert fires, unless its incident ends sooner."""
_LEASE_SECONDS = 240
"""How long a re-sent alert stays valid, which covers a few rounds of `refresh`."""


class Alertmanager(HttpSink):
    """A sink that fires and resolves incidents in Alertmanager."""

    kind, for_people, batch = "Alertmanager", True, 10_000

    def __init__(self, url: str, link: Link) -> None:
        super().__init__(url.rstrip("/").removesuffix(_PATH) + _PATH, link)

    def send(self, entries: Sequence[Entry]) -> None:
        """Fires one alert per stream, the latest of an open incident if there is one. Then resolves ended incidents."""
        ended = {alert["incident"]: alert for alert in resolved(entries)}
        new_alerts = sorted(raised(entries), key=lambda alert: alert["incident"] not in ended)
        if latest := {alert["stream"]: alert for alert in new_alerts}:
            self.post(encode([self._alert(alert, _is_escalation(alert), _FIRING_SECONDS) for alert in latest.values()]))
        if ended:
            endings = [self._alert(alert, escalated, 0) for alert in ended.values() for escalated in (False, True)]
            self.post(encode(endings))

    def refresh(self, recent: Callable[[float], list[Entry]]) -> None:
        """Sends the firing alerts again, since Alertmanager forgets them when it restarts."""
        if firing := raised(recent(_FIRING_SECONDS)):
            self.post(encode([self._alert(alert, _is_escalation(alert), _LEASE_SECONDS) for alert in firing]))

    def _alert(self, alert: Alert, escalated: bool, seconds: int) -> dict[str, object]:
        """Builds the payload of an alert that starts now and lasts `seconds`, by the wall clock and not event time."""
        labels = {"alertname": "ShiftwatchChangepoint", "severity": "warning", "incident": alert["incident"]}
        labels |= {"stream": printable(alert["stream"]), "model": alert["model"]}
        description = f"Changed at {when(alert['time'], alert['index'])}. Signals: {', '.join(alert['signals'])}."
        now = int(time.time() * 1000) * SECOND // 1000
        return {
            # Alertmanager notifies again only for new labels.
            "labels": labels | ({"escalated": "true"} if escalated else {}),
            "annotations": {"summary": printable(alert["summary"]), "description": description},
            "generatorURL": self.link(alert["id"]) or "",
            "startsAt": format_time(now),
            "endsAt": format_time(now + seconds * SECOND),
        }


def _is_escalation(alert: Alert) -> bool:
    return not alert.get("opens_incident")
