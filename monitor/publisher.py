"""What a stream's tracker says, as records with ids and incidents."""

from typing import Any, cast

from shiftwatch.connectors.records import SCHEMA_VERSION, Record, identifier
from shiftwatch.connectors.times import NO_TIME, SECOND, format_time
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import ModelName
from shiftwatch.core.search.detector import Detector
from shiftwatch.core.search.tracker import Alert, Moment, Segment
from shiftwatch.monitor.estimates import drivers, estimates, rounded
from shiftwatch.monitor.summary import WITHDRAWN, summary

_DAY = 86_400 * SECOND
# In a slow stream a detector cannot tell changes an hour apart. Those within so many events also share an incident,
# unless more than so much time lies between them.
_NEAR_EDGES, _NEAR_MATCHES = (10_000, _DAY), (200, 30 * _DAY)


class Publisher:
    STORED = ("changepoints", "latest", "incident", "last_change", "last_summary")

    def __init__(self, stream: str, model: ModelName, names: NameTable, detector: Detector, gap: float) -> None:
        self.stream, self.model, self.names, self.detector, self.gap = stream, model, names, detector, gap * SECOND
        self.changepoints = 0
        self.latest = self.incident = self.last_summary = ""
        self.last_change: Moment | None = None

    def record(self, said: Alert | Segment) -> Record:
        """Call it as soon as the tracker has spoken, since it asks the detector for more."""
        return self.segment(said) if isinstance(said, Segment) else self._alert(said)

    def segment(self, segment: Segment) -> Record:
        body = {
            "start": segment.start.index,
            "end": segment.end.index,
            "start_time": format_time(segment.start.time),
            "end_time": format_time(segment.end.time),
            "closed": segment.closed,
            "estimates": estimates(segment.fit, self.names),
            "dispersion": {name: rounded(value) for name, value in self.detector.dispersions.items()},
            "evidence_ratio": rounded(self.detector.evidence),
        }
        if segment.recent:
            body["recent"] = estimates(segment.recent, self.names)
        return self._identified("segment", segment.now, body)

    def _alert(self, alert: Alert) -> Record:
        finding, position = alert.finding, alert.finding.position
        body = {
            "index": position.index,
            "interval": [position.low, position.high],
            "time": format_time(alert.time),
            "interval_time": [self._time(position.low), self._time(position.high)],
            "detected_index": alert.now.index,
            "detected_time": format_time(alert.now.time),
            "signals": list(finding.signals),
            "before": estimates(alert.before, self.names),
            "after": estimates(alert.after, self.names),
            "drivers": drivers(finding.drivers, self.names),
            "top_accounts": drivers(finding.top_accounts, self.names),
            "summary": WITHDRAWN.get(alert.verdict)
            or summary(finding.signals, finding.drivers, alert.before, alert.after, self.names, self._mean_degree()),
        }
        if alert.verdict != "new":
            withdrawn = alert.verdict in WITHDRAWN
            self.last_summary = f"Withdrawn. {body['summary']}" if withdrawn else str(body["summary"])
            body = {"incident": self.incident, "revises": self.latest, "withdrawn": withdrawn, **body}
            return self._identified("revision", alert.now.index, body)
        change = Moment(position.index, alert.time)
        opens = not (self.last_change and self._near(self.last_change, change))
        self.incident = identifier("incident", self.stream, body) if opens else self.incident
        record = self._identified(
            "changepoint", alert.now.index, {"incident": self.incident, "opens_incident": opens, **body}
        )
        self.changepoints, self.latest = self.changepoints + 1, record["id"]
        self.last_change, self.last_summary = change, str(body["summary"])
        return record

    def _near(self, earlier: Moment, later: Moment) -> bool:
        events, longest = _NEAR_MATCHES if self.model == "bradley-terry" else _NEAR_EDGES
        few = later.index - earlier.index <= events and self.gap > 0
        if NO_TIME in (earlier.time, later.time):
            return few
        return later.time - earlier.time < (max(self.gap, longest) if few else self.gap)

    def _identified(self, kind: str, now: int, body: dict[str, Any]) -> Record:
        body = {"stream": self.stream, "model": self.model, **body}
        return cast(Record, {"schema": SCHEMA_VERSION, "type": kind, "id": identifier(kind, now, body), **body})

    def _time(self, index: int) -> str | None:
        index = min(index, self.detector.now - 1)
        known = index >= self.detector.floor
        return format_time(int(self.detector.buffer.get("times", index, index + 1)[0])) if known else None

    def _mean_degree(self) -> float:
        now = self.detector.now
        return float(self.detector.buffer.get("means", now - 1, now)[0]) if self.model == "directed" else 1.0
