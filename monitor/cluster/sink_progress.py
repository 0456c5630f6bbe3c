"""What the sinks have had of one task's records, as its checkpoints store it and as its next owner takes it over.

The keys in a shard's position are `sent`, `incidents` and `sinks`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.wire.records import is_warning, parse_head
from shiftwatch.monitor.cluster.sink_progress_migration import position_with_sinks
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.notify.open_incidents import OpenIncidents, after_sending
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.notify.sink_succession import SinkTraits, predecessors, shares_incidents
from shiftwatch.monitor.records.notification_policy import notifies

_KEY_CHARS = 16
"""The length to which a sink's key is cut in the group's state."""
_DROPPED_OUTLOOK = "No sink will get them, but they stay in the history"


@dataclass
class SinkProgress:
    """By sink: how many of a task's pending records it has had, and for a pager, the task's open incidents."""

    had: dict[str, int] = field(default_factory=dict)
    incidents: dict[str, OpenIncidents] = field(default_factory=dict)

    def last_ids(self, ids: Sequence[str]) -> dict[str, str]:
        """By sink: the id of the last record that it has had, given the ids of the pending records."""
        return {sink: ids[count - 1] for sink, count in self.had.items() if count}

    def stored(self, ids: Sequence[str], sinks: Mapping[str, SinkTraits]) -> dict[str, Any]:
        incidents = {sink: own for sink, own in self.incidents.items() if own}
        return {"sent": self.last_ids(ids), "incidents": incidents, "sinks": sinks}


def short_key(key: str) -> str:
    return key[:_KEY_CHARS]


def restored_progress(outbox: Outbox, shard: Shard, notes: Iterable[tuple[str, str]]) -> SinkProgress:
    """Returns the progress of this worker's sinks with a restored shard. A sink takes over from the one it replaces.

    `notes` are sinks and the ids of records that they have had, perhaps since the checkpoint.
    """
    pending = [parse_head(line) for line in shard.pending]
    counts = {record["id"]: count for count, record in enumerate(pending, 1)}
    sinks = {short_key(key): traits for key, traits in outbox.traits.items()}
    position = shard.position
    if "sinks" not in position:
        position = position_with_sinks(shard, outbox, dict(zip(sinks, outbox.traits, strict=True)))
    checkpointed = {sink: counts.get(identifier, 0) for sink, identifier in position["sent"].items()}
    noted = dict(checkpointed)
    for sink, identifier in notes:
        noted[sink] = max(noted.get(sink, 0), counts.get(identifier, 0))

    former = position["sinks"]
    inherited = predecessors(former, sinks)
    progress = SinkProgress(had=dict.fromkeys(sinks, len(pending)))
    for worker in outbox.workers:
        key = short_key(worker.key)
        if old := inherited.get(key):
            progress.had[key] = max(noted.get(old, 0), noted.get(key, 0))
        if old and isinstance(worker.sink, Pager) and shares_incidents(sinks[key], former[old]):
            incidents = position["incidents"].get(old, {})
            for record in pending[checkpointed.get(old, 0) : progress.had[key]]:
                if _changes(incidents, record) and (
                    record.get("closes_incident") or worker.triage.allows(record, worker.route)
                ):
                    incidents = after_sending(incidents, record, worker.sink)
            progress.incidents[key] = incidents
    for old in former.keys() - inherited.values():
        waiting = [record for record in pending[noted.get(old, 0) :] if _is_alert_for(former[old]["channel"], record)]
        if waiting:
            outbox.report_dropped(former[old]["kind"], len(waiting), _DROPPED_OUTLOOK)
    return progress


def _changes(incidents: OpenIncidents, record: Any) -> bool:
    """Whether a record opens, escalates or closes one of a pager's incidents."""
    if "incident" not in record:
        return False
    told = incidents.get(record["incident"])
    return record.get("closes_incident") or notifies(record, told["rarity"] if told else None)


def _is_alert_for(channel: str | None, record: Any) -> bool:
    if "incident" not in record or channel == "rejects":
        return False
    return channel == "records" or is_warning(record)
