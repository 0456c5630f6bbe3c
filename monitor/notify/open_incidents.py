"""The incidents that one pager has been told of, and not yet of their end. Only these are refreshed and resolved."""

import time
from collections.abc import Mapping
from typing import Any, TypedDict

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.wire.records import Alert
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.monitor.records.notification_policy import rarity_of

_MAX_PASSING = 10_000
_MAX_LASTING = 500
"""The latest incidents that are remembered, of those that will end and of those that need not."""
_MAX_LEASE_SECONDS = 300
"""How long an alert may still fire after its last refresh."""


class OpenIncident(TypedDict):
    """The field names are stored keys, in the record store and in a Kafka task's checkpoints."""

    stream: str
    sent: float
    """The clock time at which its latest alert was sent."""
    rarity: float
    """That alert's rarity, in events."""
    passing: bool
    """Whether any of its alerts that were sent will end."""
    alerts: list[Any]
    """Those alerts, with only the fields that the pager needs."""


OpenIncidents = Mapping[str, OpenIncident]
"""By incident id, oldest first. It is replaced and never changed, so that any thread may read it."""


def after_sending(incidents: OpenIncidents, alert: Alert, pager: Pager) -> OpenIncidents:
    """Returns a pager's open incidents once it has had `alert`, which opens, escalates or closes one."""
    updated = dict(incidents)
    earlier = updated.pop(alert["incident"], None)
    if not alert.get("closes_incident"):
        remembered = {name: value for name, value in alert.items() if name in pager.remembered_fields}
        alerts = [*earlier["alerts"], remembered] if earlier else [remembered]
        updated[alert["incident"]] = OpenIncident(
            stream=alert["stream"],
            sent=time.time(),
            rarity=rarity_of(alert),
            passing=signal_of(alert["signals"]).alerts_end or bool(earlier and earlier["passing"]),
            alerts=alerts if remembered else [],
        )
    return _bounded(updated, pager)


def _bounded(incidents: OpenIncidents, pager: Pager) -> OpenIncidents:
    lapsed = time.time() - pager.firing_seconds - _MAX_LEASE_SECONDS if pager.firing_seconds else 0
    passing = [name for name, incident in incidents.items() if incident["passing"]]
    lasting = [name for name, incident in incidents.items() if not incident["passing"] and incident["sent"] >= lapsed]
    return {name: incidents[name] for name in passing[-_MAX_PASSING:] + lasting[-_MAX_LASTING:]}
