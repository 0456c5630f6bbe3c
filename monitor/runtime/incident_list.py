"""Lists a monitor's incidents with today's figures and states, and takes people's answers to them."""

from collections.abc import Callable, Mapping
from heapq import nlargest
from itertools import islice
from typing import Any, Literal

from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.notify.actions import Kind
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.incident_index import Incident
from shiftwatch.monitor.records.subjects import importance, subject_name, subject_of
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.runtime.service import Service

State = Literal["open", "acknowledged", "closed"]
Order = Literal["size", "time"]
_MAX_OPEN_WARNINGS = 12
_MAX_OTHER_INCIDENTS = 4
_MAX_MEASURED_STREAMS = 50
"""The streams whose open alerts are measured again for a list. That holds up detection, so others go as published."""
_PAGER_FIELDS = ("id", "incident", "stream", "model", "kind", "summary", "size", "time", "index", "signals")
"""The fields of an alert with which a pager can resolve its incident."""


def listed(service: Service, wanted: AlertFilter, state: State | None, order: Order) -> list[View]:
    """The incidents that have a matching alert. The severity that is asked for is the incident's."""
    incidents = service.incident_index.incidents(service.archive)
    if wanted.severity:
        incidents = [own for own in incidents if own.is_warning == (wanted.severity == "warning")]
    if (of_alerts := wanted.without_severity()) != AlertFilter():
        matching = service.archive.incidents_matching(of_alerts)
        incidents = [own for own in incidents if own.id in matching]
    rows = _rows(service, [own for own in reversed(incidents) if state in (None, _state(service, own))])
    return sorted(rows, key=lambda row: row["excess"] if order == "size" else row["time"] or "", reverse=True)


def most_pressing(service: Service) -> View:
    """For the front page: the open warnings, unanswered ones first, their number, and the largest other incidents."""
    incidents = service.incident_index.incidents(service.archive)
    waiting = {own.id: own for own in incidents if own.is_warning and _state(service, own) != "closed"}

    def urgency(incident: Incident) -> tuple[bool, bool]:
        return _state(service, incident) == "open", not service.outbox.triage.why_untold(incident.id)

    warnings = _rows(
        service, nlargest(_MAX_OPEN_WARNINGS, waiting.values(), key=lambda own: (urgency(own), own.excess))
    )
    others = (own for own in incidents if own.id not in waiting)
    largest = _rows(service, nlargest(_MAX_OTHER_INCIDENTS, others, key=lambda own: own.excess))
    return {
        "warnings": sorted(warnings, key=lambda row: (urgency(waiting[row["id"]]), row["excess"]), reverse=True),
        "open_warnings": len(waiting),
        "largest": sorted(largest, key=lambda row: row["excess"], reverse=True),
    }


def one(service: Service, identifier: str) -> View | None:
    incident = _find(service, identifier)
    return _rows(service, [incident])[0] if incident else None


def answer(service: Service, identifier: str, state: State, noise: bool, comment: str) -> None:
    """Stores an answer. Raises LookupError for an unknown incident, and ValueError if it is too late to acknowledge."""
    incident = _find(service, identifier)
    if not incident:
        raise LookupError("There is no such incident in the history.")
    alert = _largest(incident, service.stream_index.open_alerts)
    if state == "acknowledged" and _state(service, incident) == "closed":
        raise ValueError("This incident is already closed.")
    for_pagers = {name: alert[name] for name in _PAGER_FIELDS}
    changes: dict[tuple[Kind, str], Any] = {
        ("answer", identifier): {"state": state, "noise": noise, "comment": comment, "alert": for_pagers},
        ("noise", identifier): None,
    }
    if noise:
        with_members = [entry.record for entry in service.archive.alert(alert["id"]) if "members" in entry.record]
        subject = subject_of({**with_members[-1], **alert} if with_members else alert)
        about = {"stream": alert["stream"], "kind": alert["kind"], "subject": subject}
        changes["noise", identifier] = about | {"size": importance(alert), "comment": comment}
    service.outbox.actions.write(changes)
    service.outbox.wake()


def _find(service: Service, identifier: str) -> Incident | None:
    return next((own for own in service.incident_index.incidents(service.archive) if own.id == identifier), None)


def _state(service: Service, incident: Incident) -> str:
    given = service.outbox.actions.get("answer", incident.id) or {}
    return "closed" if incident.has_ended else str(given.get("state", "open"))


def _rows(service: Service, incidents: list[Incident]) -> list[View]:
    ranked = sorted(incidents, key=lambda own: (own.is_warning, own.excess), reverse=True)
    streams = dict.fromkeys(alert["stream"] for own in ranked for alert in own.alerts.values() if alert["open"])
    current = {name: service.stream_index.open_alerts(name) for name in islice(streams, _MAX_MEASURED_STREAMS)}
    return [_row(service, own, _largest(own, lambda name: current.get(name, {}))) for own in incidents]


def _largest(incident: Incident, open_alerts: Callable[[str], Mapping[str, View]]) -> View:
    """`open_alerts` gives the current figures of a stream's open alerts."""
    alerts = [
        alert | open_alerts(alert["stream"]).get(alert["id"], {}) if alert["open"] else alert
        for alert in incident.alerts.values()
    ]
    return max(alerts, key=lambda alert: (not alert["withdrawn"], importance(alert)))


def _row(service: Service, incident: Incident, alert: View) -> View:
    given = service.outbox.actions.get("answer", incident.id) or {}
    return {
        "id": incident.id,
        "stream": alert["stream"],
        "subject": subject_name(alert),
        "kind": alert["kind"],
        "severity": "warning" if incident.is_warning else "info",
        "state": _state(service, incident),
        "size": alert["size"],
        "excess": 0.0 if alert["withdrawn"] else round(importance(alert), 1),
        "summary": alert["summary"],
        "time": alert["time"],
        "index": alert["index"],
        "alert": alert["id"],
        "alerts": len(incident.alerts),
        "going_on": any(own["open"] for own in incident.alerts.values()),
        "noise": given.get("noise", False),
        "comment": given.get("comment", ""),
        "answered_at": format_time(int(given["at"]) * SECOND) if given else None,
        "held": service.outbox.triage.why_untold(incident.id),
    }
