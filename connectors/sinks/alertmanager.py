"""Sends alerts to Alertmanager's API, version 2."""

import time
from collections.abc import Callable, Collection, Sequence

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
_MAX_FIRING_INCIDENTS = 10_000
"""Incidents whose labels are remembered. An alert that is not resolved stops firing when its lease ends."""


class Alertmanager(HttpSink):
    """A sink that fires and resolves incidents in Alertmanager."""

    kind, for_people, forgets, batch = "Alertmanager", True, True, 10_000

    def __init__(self, url: str, link: Link) -> None:
        super().__init__(url.rstrip("/").removesuffix(_PATH) + _PATH, link)
        self._kinds: dict[str, set[str | None]] = {}
        """By incident, the kinds that it has fired as. Alertmanager resolves an alert only by its exact labels."""

    def send(self, entries: Sequence[Entry]) -> None:
        """Fires one alert per stream, the latest of an open incident if there is one. Then resolves ended incidents."""
        ended = {alert["incident"]: alert for alert in resolved(entries)}
        new_alerts = sorted(raised(entries), key=lambda alert: alert["incident"] not in ended)
        if latest := {alert["stream"]: alert for alert in new_alerts}:
            self._fire(latest.values(), _FIRING_SECONDS)
        if ended:
            endings = [
                self._alert(alert, kind, escalated, 0)
                for incident, alert in ended.items()
                for kind in self._kinds.get(incident, {alert.get("kind")})
                for escalated in (False, True)
            ]
            self.post(encode(endings))

    def refresh(self, recent: Callable[[float], list[Entry]]) -> None:
        """Sends the firing alerts again, since Alertmanager forgets them when it restarts."""
        if firing := raised(recent(_FIRING_SECONDS)):
            self._fire(firing, _LEASE_SECONDS)

    def _fire(self, alerts: Collection[Alert], seconds: int) -> None:
        for alert in alerts:
            self._kinds[alert["incident"]] = self._kinds.pop(alert["incident"], set()) | {alert.get("kind")}
        while len(self._kinds) > _MAX_FIRING_INCIDENTS:
            del self._kinds[next(iter(self._kinds))]
        self.post(encode([self._alert(alert, alert.get("kind"), _is_escalation(alert), seconds) for alert in alerts]))

    def _alert(self, alert: Alert, kind: str | None, escalated: bool, seconds: int) -> dict[str, object]:
        """Builds the payload of an alert that starts now and lasts `seconds`, by the wall clock and not event time."""
        labels = {"alertname": "ShiftwatchChangepoint", "severity": "warning", "incident": alert["incident"]}
        labels |= {"stream": printable(alert["stream"]), "model": alert["model"]} | ({"kind": kind} if kind else {})
        figures = {**(alert.get("size") or {}), "end_time": alert.get("end_time")}
        annotations = {name: str(value) for name, value in figures.items() if value is not None}
        description = f"Changed at {when(alert['time'], alert['index'])}. Signals: {', '.join(alert['signals'])}."
        now = int(time.time() * 1000) * SECOND // 1000
        return {
            # Alertmanager notifies again only for new labels.
            "labels": labels | ({"escalated": "true"} if escalated else {}),
            "annotations": {"summary": printable(alert["summary"]), "description": description, **annotations},
            "generatorURL": self.link(alert["id"]) or "",
            "startsAt": format_time(now),
            "endsAt": format_time(now + seconds * SECOND),
        }


def _is_escalation(alert: Alert) -> bool:
    return not alert.get("opens_incident")
