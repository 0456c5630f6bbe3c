"""What the sinks have had of one task's records, as its checkpoints store it and as its next owner takes it over.

The keys in a shard's position are `sent`, `incidents` and `sinks`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.wire.records import is_warning, parse_head
from shiftwatch.monitor.alerts.notification_policy import notifies
from shiftwatch.monitor.alerts.open_incidents import OpenIncident, OpenIncidents, after_sending
from shiftwatch.monitor.alerts.sink_succession import SinkTraits, predecessors, shares_incidents
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.runtime.outbox import Outbox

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


def restored_progress(
    outbox: Outbox, shard: Shard, notes: Iterable[tuple[str, str]], own_cursors: Mapping[str, int]
) -> SinkProgress:
    """Returns the progress of this worker's sinks with a restored shard. A sink takes over from the one it replaces.

    `notes` are sinks and the ids of records that they have had, perhaps since the checkpoint.
    """
    pending = [parse_head(line) for line in shard.pending]
    counts = {record["id"]: count for count, record in enumerate(pending, 1)}
    sinks = {short_key(key): traits for key, traits in outbox.traits.items()}
    position = shard.position
    if "sinks" not in position:
        position = _with_sinks(outbox, shard, pending, own_cursors)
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
                if _changes(incidents, record):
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


def _with_sinks(outbox: Outbox, shard: Shard, pending: list[Any], own_cursors: Mapping[str, int]) -> dict[str, Any]:
    """Completes a position from format 4 or earlier, which named no sink that had had none of the pending records.

    So each of this worker's sinks is taken to be an old one, which may have been told of any open incident.
    """
    sinks = {short_key(key): traits for key, traits in outbox.traits.items()}
    sent = shard.position.get("sent")
    if sent is None:
        # Up to format 3, only the worker's own record store knew how far a sink had got.
        numbers = [outbox.record_store.number_of(record["id"]) for record in pending]
        sent = {}
        for sink, cursor in own_cursors.items():
            count = next((k for k, number in enumerate(numbers) if not number or number > cursor), len(numbers))
            sent |= {sink: pending[count - 1]["id"]} if count else {}
    elif pending and sinks.keys() <= sent.keys():
        # Records stay pending only for a sink that has had none of them.
        sinks["unknown"] = SinkTraits(kind=None, channel=None, words=[], place=0)
    incidents = {
        name: OpenIncident(stream=stream, sent=0, rarity=0, passing=True, alerts=[])
        for name, stream in _warned_incidents(shard, pending)
    }
    counts = {record["id"]: count for count, record in enumerate(pending, 1)}
    by_sink = {}
    for sink in sinks:
        waiting = pending[counts.get(sent.get(sink), 0) :]
        unheard = {record["incident"] for record in waiting if record.get("opens_incident")}
        by_sink[sink] = {name: incident for name, incident in incidents.items() if name not in unheard}
    return {"sent": sent, "sinks": sinks, "incidents": by_sink}


def _warned_incidents(shard: Shard, pending: list[Any]) -> Iterator[tuple[str, str]]:
    """Yields each incident, with its stream, that had a warning and whose end some sink may not have had yet."""
    records = chain(pending, (parse_head(line.text) for line in shard.fresh))
    closing = {record["incident"] for record in records if record.get("closes_incident")}
    for name, stream in shard.streams.items():
        alerts = stream.record_builder.alert_log.alerts
        closed = {alert.incident for alert in alerts if alert.closed_incident} - closing
        # An alert from before there were kinds has no severity either, and was a warning.
        warned = (alert for alert in alerts if alert.warning or alert.kind is None)
        yield from ((alert.incident, name) for alert in warned if alert.incident not in closed)
