"""Sends alerts to Alertmanager's API, version 2."""

import time
from collections.abc import Sequence
from typing import cast

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.sink import Entry, Link, alerts
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import SECOND

_PATH = "/api/v2/alerts"
_FIRING_SECONDS = 900
"""How long an alert fires, unless its incident ends sooner."""
_LEASE_SECONDS = 240
"""How long a re-sent alert stays valid, which covers a few rounds of `refresh`."""


class Alertmanager(Pager):
    """A sink that fires and resolves incidents in Alertmanager."""

    kind = "Alertmanager"
    firing_seconds = _FIRING_SECONDS
    remembered_fields = (
        *("id", "incident", "opens_incident", "stream", "model", "kind"),
        *("summary", "size", "time", "index", "signals"),
    )

    def __init__(self, url: str, link: Link) -> None:
        super().__init__(url.rstrip("/").removesuffix(_PATH) + _PATH, link)

    def send(self, entries: Sequence[Entry]) -> None:
        self._fire(alerts(entries[:1]), _FIRING_SECONDS)

    def resolve(self, ending: Alert, sent: Sequence[Alert]) -> None:
        """Alertmanager resolves an alert only by its exact labels, so each set of labels that was sent is ended."""
        fired = [(alert.get("kind"), _is_escalation(alert)) for alert in sent]
        labels = dict.fromkeys(fired or [(ending.get("kind"), False), (ending.get("kind"), True)])
        self.post(encode([self._alert(ending, kind, escalated, 0) for kind, escalated in labels]))

    def acknowledge(self, incident: str, sent: Sequence[Alert]) -> None:
        """Alertmanager has no such state, so the alerts get an annotation. A new label would notify again."""
        if sent:
            self._fire([cast(Alert, {**alert, "acknowledged": True}) for alert in sent], _LEASE_SECONDS)

    def refresh(self, firing: Sequence[Alert]) -> None:
        """Sends the firing alerts again, since they lapse, and Alertmanager forgets them when it restarts."""
        self._fire(firing, _LEASE_SECONDS)

    def _fire(self, firing: Sequence[Alert], seconds: int) -> None:
        self.post(encode([self._alert(alert, alert.get("kind"), _is_escalation(alert), seconds) for alert in firing]))

    def _alert(self, alert: Alert, kind: str | None, escalated: bool, seconds: int) -> dict[str, object]:
        """Builds the payload of an alert that starts now and lasts `seconds`, by the wall clock and not event time."""
        labels = {"alertname": "ShiftwatchChangepoint", "severity": "warning", "incident": alert["incident"]}
        labels |= {"stream": printable(alert["stream"]), "model": alert["model"]} | ({"kind": kind} if kind else {})
        figures = {**(alert.get("size") or {}), "end_time": alert.get("end_time")}
        annotations = {name: str(value) for name, value in figures.items() if value is not None}
        annotations |= {"acknowledged": "true"} if alert.get("acknowledged") else {}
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
