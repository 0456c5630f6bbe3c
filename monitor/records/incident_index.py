"""Every incident in a record store, each with its largest alert as its revisions have left that."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from shiftwatch.connectors.wire.records import is_warning, parse_head
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.subjects import importance

_FIXED_FIELDS = ("id", "incident", "stream", "model", "kind", "detected_time")
_REVISED_FIELDS = ("summary", "size", "time", "index", "signals")


@dataclass
class Incident:
    """`alerts` has a few fields of each of its alerts, by id. One that awaits its end has `open`."""

    id: str
    alerts: dict[str, dict[str, Any]] = field(default_factory=dict)
    is_warning: bool = False
    has_ended: bool = False
    excess: float = 0.0
    """The importance of its largest alert, as that was last published."""


class IncidentIndex:
    """Reads only the alerts that are new, unless the store has lost or gained older ones."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._incidents: dict[str, Incident] = {}
        self._store: RecordStore | None = None
        self._last = 0
        self._count = 0

    def incidents(self, store: RecordStore) -> list[Incident]:
        """Oldest first."""
        with self._lock:
            if store is not self._store or store.count_alerts_through(self._last) != self._count:
                self._store = store
                self._incidents = {}
                self._last = self._count = 0
            while entries := store.alerts_after(self._last):
                for entry in entries:
                    self._add(parse_head(entry.line))
                self._last = entries[-1].number
                self._count += len(entries)
            return [incident for incident in self._incidents.values() if incident.alerts]

    def _add(self, record: Mapping[str, Any]) -> None:
        incident = self._incidents.setdefault(record["incident"], Incident(record["incident"]))
        incident.is_warning |= is_warning(record)  # type: ignore[arg-type]
        incident.has_ended |= bool(record.get("closes_incident"))
        own = record.get("revises", record["id"])
        is_over = record.get("withdrawn") or record.get("ended")
        alert = dict(incident.alerts.get(own) or {name: record.get(name) for name in _FIXED_FIELDS} | {"id": own})
        # An alert whose detector has gone ends without figures, and keeps those that it had.
        if "summary" not in alert or (record.get("size") or {}).get("events") is not None or not is_over:
            alert |= {name: record.get(name) for name in _REVISED_FIELDS} | {"drivers": record["drivers"][:1]}
        alert["open"] = signal_of(record["signals"]).alerts_end and not is_over
        alert["withdrawn"] = bool(record.get("withdrawn"))
        # Readers may still be going through the old dictionary.
        incident.alerts = incident.alerts | {own: alert}
        incident.excess = max(0.0 if each["withdrawn"] else importance(each) for each in incident.alerts.values())
