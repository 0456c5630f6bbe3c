"""Reconciles the replay of a journal with the records that were published before the restart.

The installed version runs the journal's events again. The version that wrote the journal gives the same records, so
nothing more is published. Another version may differ, and then the published records stand:

- An alert that both versions found keeps its published id.
- An alert that only the replay found is published now, unless the replay also saw it end.
- An alert that only the old version found stands, and is closed if its signal's alerts end. A detector that finds it
  later does not raise it again.
"""

from collections.abc import Sequence

from shiftwatch.connectors.wire.records import Line, Record
from shiftwatch.core.detectors.outputs import Alert, Segment
from shiftwatch.monitor.alerts.alert_log import AlertLog
from shiftwatch.monitor.alerts.record_builder import DetectorOutput, lines_of


def missing_records(
    alert_log: AlertLog, output: Sequence[DetectorOutput], published: Sequence[Record]
) -> list[Line] | None:
    """Brings `alert_log` up to date. Returns None if the replay agrees, and otherwise the records still to publish."""
    # A stream of the same name may have been forgotten on the way.
    former_ids = {line.id for line in lines_of(item for item in output if item[0].alert_log is not alert_log)}
    output = [(builder, item) for builder, item in output if builder.alert_log is alert_log]
    before = alert_log.save()
    alerts = [(builder, item) for builder, item in output if isinstance(item, Alert)]
    earlier = [record for record in published if record["type"] != "segment" and record["id"] not in former_ids]
    if [line.id for line in lines_of(alerts)] == [record["id"] for record in earlier]:
        return None
    alert_log.load(before)
    for record in earlier:
        alert_log.note(record, None)
    closed_keys = {alert.key for _, alert in alerts if alert.closes}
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
