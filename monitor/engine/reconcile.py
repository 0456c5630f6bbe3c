"""Brings the alert logs up to date after the replay of a journal.

A replay publishes nothing: the version that wrote the journal has judged those events, and its records stand. Another
version may find other alerts. Where it finds one that was published, it follows that alert under the published id.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.episodes.outputs import Alert, Rerun, Segment
from shiftwatch.core.signals.correctable_set import CorrectableSet
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.record_builder import DetectorOutput, RecordBuilder, lines_of
from shiftwatch.monitor.records.warning_quota import ManyStreams, WarningQuota


def reconcile(
    streams: Mapping[str, Stream],
    output: Sequence[DetectorOutput | ManyStreams],
    published: Mapping[str, Sequence[records.Alert]],
    quota: WarningQuota | None,
) -> bool:
    """Takes the replay's output, and the journal's alerts by stream. Returns whether the two agree."""
    before = {name: stream.alert_log.save() for name, stream in streams.items()}
    replayed_ids = defaultdict[str, list[str]](list)
    new_alerts = defaultdict[str, list[tuple[RecordBuilder, Alert]]](list)
    forgotten_ids = set[str]()
    for entry in output:
        if isinstance(entry, ManyStreams):
            lines_of([entry], quota)
            continue
        builder, item = entry
        lines = [] if isinstance(item, Segment) else builder.lines(item, quota)
        ids = [line.id for line in lines if line.type != "segment"]
        # A stream of the same name may have been forgotten on the way.
        if builder.stream not in streams or builder.alert_log is not streams[builder.stream].alert_log:
            forgotten_ids.update(ids)
            continue
        replayed_ids[builder.stream] += ids
        for found in item.alerts if isinstance(item, Rerun) else [item]:
            if isinstance(found, Alert) and found.verdict == "new":
                new_alerts[builder.stream].append((builder, found))
    agrees = True
    for name, stream in streams.items():
        alerts = [record for record in published.get(name, ()) if record["id"] not in forgotten_ids]
        if replayed_ids[name] == [record["id"] for record in alerts]:
            continue
        agrees = False
        stream.alert_log.load(before[name] | {"corrections": stream.alert_log.corrections})
        for record in alerts:
            stream.alert_log.note(record, None)
        for builder, alert in new_alerts[name]:
            builder.adopt_orphan(alert)
        stream.may_have_abandoned = True
    return agrees


def resume_segments(streams: Mapping[str, Stream], closed: Mapping[str, records.Segment]) -> None:
    """Makes each league's open segment start where the last one ended that an earlier version closed."""
    for name, segment in closed.items():
        if name in streams and isinstance(detectors := streams[name].detectors, CorrectableSet):
            time = parse_time(segment["end_time"]) if segment["end_time"] else NO_TIME
            detectors.resume_segment(Moment(segment["end"], time))
