"""Completes a task's position from format 4 or earlier, which stored neither the sinks nor their open incidents."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from shiftwatch.connectors.wire.records import parse_head
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.notify.open_incidents import OpenIncident
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.notify.sink_succession import SinkTraits


def position_with_sinks(shard: Shard, outbox: Outbox, full_keys: Mapping[str, str]) -> dict[str, Any]:
    """A sink that had had none of the pending records was not named at all.

    So each of this worker's sinks is taken to be an old one, which may have been told of any open incident.
    `full_keys` gives each sink's key in the outbox by its key in the group's state.
    """
    sinks = {sink: outbox.traits[key] for sink, key in full_keys.items()}
    pending = [parse_head(line) for line in shard.pending]
    sent = shard.position.get("sent")
    if sent is None:
        # Up to format 3, only the worker's own record store knew how far a sink had got.
        numbers = [outbox.record_store.number_of(record["id"]) for record in pending]
        sent = {}
        for sink, key in full_keys.items():
            cursor = outbox.sink_store.first_cursors[key]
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
    for sink, key in full_keys.items():
        waiting = pending[counts.get(sent.get(sink), 0) :]
        unheard = {record["incident"] for record in waiting if record.get("opens_incident")}
        # The worker's own store, if it has kept one, also has the alerts that are to be refreshed.
        own = outbox.sink_store.incidents[key]
        by_sink[sink] = {name: own.get(name, incident) for name, incident in incidents.items() if name not in unheard}
    return {"sent": sent, "sinks": sinks, "incidents": by_sink}


def _warned_incidents(shard: Shard, pending: list[Any]) -> Iterator[tuple[str, str]]:
    """Yields each incident, with its stream, that had a warning and whose end some sink may not have had yet."""
    records = chain(pending, (parse_head(line.text) for line in shard.fresh))
    closing = {record["incident"] for record in records if record.get("closes_incident")}
    active = shard.router.active
    for name in [name for name, stream in active.all.items() if stream.outline.last_change]:
        alerts = active.readable(name).record_builder.alert_log.alerts
        closed = {alert.incident for alert in alerts if alert.closed_incident} - closing
        # An alert from before there were kinds has no severity either, and was a warning.
        warned = (alert for alert in alerts if alert.warning or alert.kind is None)
        yield from ((alert.incident, name) for alert in warned if alert.incident not in closed)
