"""What a stream's watchers say, as records with ids and incidents."""

from typing import Any, cast

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.records import SCHEMA_VERSION, Record, identifier
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.live.findings import Alert, Moment, Segment
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import NO_TIME, SECOND, ModelName
from shiftwatch.monitor.streams.kinds import kind_of
from shiftwatch.monitor.streams.told import Told
from shiftwatch.monitor.wording.estimates import drivers, estimates, rounded
from shiftwatch.monitor.wording.summary import WITHDRAWN, summary


class Publisher:
    def __init__(self, stream: str, model: ModelName, names: NameTable, gap: float) -> None:
        self.stream, self.model, self.names, self.gap = stream, model, names, gap * SECOND
        self.told = Told()

    def record(self, said: Alert | Segment) -> Record | None:
        """None for what readers have had already, and for a word on an alert that they never had."""
        if isinstance(said, Segment):
            return self.segment(said)
        record = self._changepoint(said) if said.verdict == "new" else self._revision(said)
        if record:
            self.told.note(record, said.key)
        return record

    def segment(self, segment: Segment) -> records.Segment:
        body = {
            "start": segment.start.index,
            "end": segment.end.index,
            "start_time": format_time(segment.start.time),
            "end_time": format_time(segment.end.time),
            "closed": segment.closed,
            "estimates": estimates(segment.fit, self.names),
            "dispersion": {name: rounded(value) for name, value in segment.dispersions.items()},
            "evidence_ratio": rounded(segment.evidence),
        }
        if segment.recent:
            body["recent"] = estimates(segment.recent, self.names)
        return cast(records.Segment, self._identified("segment", segment.now.index, body))

    def inherits(self, alert: Alert) -> bool:
        """Whether another version has raised this alert. If so, later words on it will name that one."""
        if orphan := self.told.orphan(alert.finding.position.low, alert.now.index):
            orphan.key = alert.key
        return orphan is not None

    def _changepoint(self, alert: Alert) -> records.Alert | None:
        position, last = alert.finding.position, self.told.last_change
        if self.inherits(alert):
            return None
        body = self._body(alert)
        opens = not (last and self._near(last, Moment(position.index, alert.time)))
        incident = identifier("incident", self.stream, body) if opens else self.told.claims[-1].incident
        body = {"incident": incident, "opens_incident": opens, **body}
        return cast(records.Alert, self._identified("changepoint", alert.now.index, body))

    def _revision(self, alert: Alert) -> records.Alert | None:
        claim = self.told.by_key(alert.key)
        if not (claim and claim.open):
            return None
        body = {"incident": claim.incident, "revises": claim.id, "withdrawn": alert.verdict in WITHDRAWN}
        return cast(records.Alert, self._identified("revision", alert.now.index, body | self._body(alert)))

    def _body(self, alert: Alert) -> dict[str, Any]:
        finding, position = alert.finding, alert.finding.position
        return {
            "index": position.index,
            "interval": [position.low, position.high],
            "time": format_time(alert.time),
            "interval_time": list(map(format_time, alert.interval_times)),
            "detected_index": alert.now.index,
            "detected_time": format_time(alert.now.time),
            "signals": list(finding.signals),
            "before": estimates(alert.before, self.names),
            "after": estimates(alert.after, self.names),
            "drivers": drivers(finding.drivers, self.names),
            "top_accounts": drivers(finding.top_accounts, self.names),
            "summary": WITHDRAWN.get(alert.verdict)
            or summary(finding.signals, finding.drivers, alert.before, alert.after, self.names, alert.mean_degree),
        }

    def _near(self, earlier: Moment, later: Moment) -> bool:
        events, longest = kind_of(self.model).near
        few = later.index - earlier.index <= events and self.gap > 0
        if NO_TIME in (earlier.time, later.time):
            return few
        return later.time - earlier.time < (max(self.gap, longest) if few else self.gap)

    def _identified(self, kind: str, now: int, body: dict[str, Any]) -> dict[str, Any]:
        body = {"stream": self.stream, "model": self.model, **body}
        return {"schema": SCHEMA_VERSION, "type": kind, "id": identifier(kind, now, body), **body}
