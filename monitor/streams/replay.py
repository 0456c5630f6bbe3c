"""Squaring a replay with what was published.

A journal's events are run again by whichever version is installed. The same version says the same, and nothing is
owed. Another may differ, and then what was published stands:

- An alert that both found keeps its published id.
- One that only the replay found is published now, unless the replay has also seen the end of it.
- One that only the old version found stays as it is. If a watcher comes upon it later, it is not raised again.
"""

from collections.abc import Sequence

from shiftwatch.connectors.wire.records import Record
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.monitor.streams.publisher import Publisher


def owed(publisher: Publisher, said: Sequence[Alert | Segment], published: Sequence[Record]) -> list[Record] | None:
    """Brings the publisher up to date. Returns None if the replay agrees, and otherwise the records still owed."""
    before, alerts = publisher.told.save(), [item for item in said if isinstance(item, Alert)]
    earlier = [record for record in published if record["type"] != "segment"]
    if [record["id"] for record in map(publisher.record, alerts) if record] == [record["id"] for record in earlier]:
        return None
    publisher.told.load(before)
    for record in earlier:
        publisher.told.note(record, None)
    over = {alert.key for alert in alerts if alert.closes}
    bounds = {(r["start"], r["end"]) for r in published if r["type"] == "segment" and r["closed"]}
    found: list[Record | None] = []
    unheard = set[str]()
    for item in said:
        if isinstance(item, Segment):
            found += (
                [publisher.segment(item)] if item.closed and (item.start.index, item.end.index) not in bounds else []
            )
        elif item.verdict != "new":
            found += [publisher.record(item)] if item.closes or item.key in unheard else []
        elif not publisher.inherits(item) and item.key not in over:
            found.append(publisher.record(item))
            unheard.add(item.key)
    return list(filter(None, found))
