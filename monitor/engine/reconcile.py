"""Squaring a replay with what was published.

A journal's events are run again by whichever version is installed. The same version says the same, and nothing is
owed. Another may differ, and then what was published stands:

- An alert that both found keeps its published id.
- One that only the replay found is published now, unless the replay has also seen the end of it.
- One that only the old version found stands, and is closed if it was to have an end. If a watcher comes upon it later,
  it is not raised again.
"""

from collections.abc import Sequence

from shiftwatch.connectors.wire.records import Line, Record
from shiftwatch.core.detectors.outputs import Alert, Segment
from shiftwatch.monitor.alerts.alert_log import AlertLog
from shiftwatch.monitor.alerts.record_builder import DetectorOutput, lines_of


def owed(alert_log: AlertLog, output: Sequence[DetectorOutput], published: Sequence[Record]) -> list[Line] | None:
    """Brings `alert_log` up to date. Returns None if the replay agrees, and otherwise the records still owed."""
    # A stream of the same name may have been forgotten on the way.
    former = {line.id for line in lines_of(item for item in output if item[0].alert_log is not alert_log)}
    output = [(record_builder, item) for record_builder, item in output if record_builder.alert_log is alert_log]
    before, alerts = (
        alert_log.save(),
        [(record_builder, item) for record_builder, item in output if isinstance(item, Alert)],
    )
    earlier = [record for record in published if record["type"] != "segment" and record["id"] not in former]
    if [line.id for line in lines_of(alerts)] == [record["id"] for record in earlier]:
        return None
    alert_log.load(before)
    for record in earlier:
        alert_log.note(record, None)
    over = {alert.key for _, alert in alerts if alert.closes}
    bounds = {(r["start"], r["end"]) for r in published if r["type"] == "segment" and r["closed"]}
    found: list[Line] = []
    unheard = set[str]()
    for record_builder, item in output:
        if isinstance(item, Segment):
            found += (
                record_builder.lines(item) if item.closed and (item.start.index, item.end.index) not in bounds else []
            )
        elif isinstance(item, Alert) and item.verdict != "new":
            found += record_builder.lines(item) if item.closes or item.key in unheard else []
        elif isinstance(item, Alert) and not record_builder.inherits(item) and item.key not in over:
            found += record_builder.lines(item)
            unheard.add(item.key)
    return found
