"""Reconciles the replay of a journal with the records that were published before the restart.

The installed version runs the journal's events again. The version that wrote the journal gives the same records, so
nothing more is published. Another version may differ, and then the published records stand:

- An alert that both versions found keeps its published id.
- An alert that only the replay found is published now, unless the replay also saw it end.
- An alert that only the old version found stands, and is closed if its signal's alerts end. A detector that finds it
  later does not raise it again.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.records import Line, Record
from shiftwatch.core.detectors.outputs import Alert, Segment
from shiftwatch.monitor.alerts.alert_log import AlertLog
from shiftwatch.monitor.alerts.record_builder import DetectorOutput, lines_of
from shiftwatch.monitor.alerts.warning_quota import ManyStreams, WarningQuota


def missing_records(
    alert_logs: Mapping[str, AlertLog],
    output: Sequence[DetectorOutput | ManyStreams],
    published: Mapping[str, Sequence[Record]],
    quota: WarningQuota | None,
) -> list[Line] | None:
    """Brings the streams' alert logs up to date. Returns None if the replay agrees, or else the records to publish."""
    before = {name: alert_log.save() for name, alert_log in alert_logs.items()}
    own, ids, former_ids = defaultdict[str, list[DetectorOutput]](list), defaultdict[str, list[str]](list), set[str]()
    for entry in output:
        if isinstance(entry, ManyStreams):
            lines_of([entry], quota)
            continue
        builder, item = entry
        replayed = [] if isinstance(item, Segment) else [line.id for line in builder.lines(item, quota)]
        # A stream of the same name may have been forgotten on the way.
        if builder.alert_log is alert_logs.get(builder.stream):
            own[builder.stream].append((builder, item))
            ids[builder.stream] += replayed
        else:
            former_ids.update(replayed)
    found: list[Line] | None = None
    for name, alert_log in alert_logs.items():
        alerts = [
            record for record in published[name] if record["type"] != "segment" and record["id"] not in former_ids
        ]
        if ids[name] != [record["id"] for record in alerts]:
            alert_log.load(before[name])
            found = (found or []) + _differences(alert_log, own[name], alerts, published[name])
    return found


def _differences(
    alert_log: AlertLog, output: Sequence[DetectorOutput], earlier: Sequence[records.Alert], published: Sequence[Record]
) -> list[Line]:
    """Enters one stream's `earlier` alerts in its log, and returns the records that only the replay has."""
    for record in earlier:
        alert_log.note(record, None)
    closed_keys = {item.key for _, item in output if isinstance(item, Alert) and item.closes}
    bounds = {(r["start"], r["end"]) for r in published if r["type"] == "segment" and r["closed"]}
    found: list[Line] = []
    new_keys = set[str]()
    for builder, item in output:
        if isinstance(item, Segment):
            found += builder.lines(item) if item.closed and (item.start.index, item.end.index) not in bounds else []
        elif isinstance(item, Alert) and item.verdict != "new":
            found += builder.lines(item) if item.closes or item.key in new_keys else []
        elif isinstance(item, Alert) and not builder.adopt_orphan(item) and item.key not in closed_keys:
            found += builder.lines(item)
            new_keys.add(item.key)
    return found
