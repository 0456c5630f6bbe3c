"""Turns the output of a stream's detectors into records, with ids and incidents."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from shiftwatch.connectors.wire.records import Line, encode, identifier, merged, parse_head
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.detectors.model import MODEL_DETECTOR
from shiftwatch.core.detectors.outputs import Alert, EpisodeFacts, Moment, Rarity, Segment
from shiftwatch.core.detectors.phrases import MAX_NAME_LENGTH, shortened
from shiftwatch.core.detectors.registry import signal_of
from shiftwatch.core.detectors.signal import Signal
from shiftwatch.core.event_kind import ModelName, kind_of
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Fit, Position
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.monitor.alerts.alert_log import AlertLog, PublishedAlert
from shiftwatch.monitor.alerts.estimates import by_team, drivers, estimates, rounded
from shiftwatch.monitor.alerts.evidence import evidence_field
from shiftwatch.monitor.alerts.incidents import Nearness, closes, incident_for


@dataclass(frozen=True)
class Abandoned:
    """A request to end every open alert that no detector will end."""

    now: Moment
    followed: Collection[str]
    """The keys of the alerts that a detector will still end."""
    signals: Collection[str]
    """The signals that are turned on."""


class RecordBuilder:
    """Builds one stream's records, and keeps its alert log up to date.

    The ids in a detector's output refer to one name table, so a stream that renumbers its names gets a new builder.
    """

    def __init__(
        self,
        stream: str,
        model: ModelName,
        names: NameTable,
        gap: float,
        on_failure: Callable[[str, Exception], None],
        alert_log: AlertLog | None = None,
    ) -> None:
        """`gap` is --incident-gap. `on_failure` gets the name of a detector whose output fails, and the error."""
        self.stream, self.model, self.names, self._on_failure = stream, model, names, on_failure
        self.near = Nearness(gap * SECOND, kind_of(model).near_events, kind_of(model).near_time)
        self.alert_log = alert_log or AlertLog()

    def lines(self, output: Alert | Segment | Abandoned) -> list[Line]:
        """Returns the records for one output. Repeated alerts and revisions of unpublished alerts give none."""
        if isinstance(output, Segment):
            return [self.segment(output)]
        if isinstance(output, Abandoned):
            alerts = [alert for alert in self.alert_log.alerts if alert.awaits_end and alert.key not in output.followed]
            return [self._abandon(published, output) for published in alerts]
        try:
            if output.verdict == "new":
                line = self._changepoint(output)
            else:
                line = self._revision(output, self.alert_log.by_key(output.key))
        except Exception as error:
            self._on_failure(output.detector, error)
            return []
        if line:
            subject = signal_of(output.finding.signals).subject(output.finding, self.names)
            self.alert_log.note(parse_head(line.text), output.key, subject)
        return [line] if line else []

    def segment(self, segment: Segment) -> Line:
        """Returns a segment's record. If its estimates cannot be encoded, the record goes out without them."""
        try:
            found = findings(segment, self.names)
        except Exception as error:
            self._on_failure(MODEL_DETECTOR.name, error)
            found = findings(Segment(segment.start, segment.end, segment.now, Fit(), segment.closed), self.names)
        return segment_line(self.stream, self.model, segment.start, segment.end, segment.now.index, found)

    def adopt_orphan(self, alert: Alert) -> bool:
        """Returns whether another version has published this alert. If so, later revisions refer to that record."""
        signal = signal_of(alert.finding.signals)
        subject = signal.subject(alert.finding, self.names)
        if orphan := self.alert_log.orphan(signal, subject, alert.finding.position.low, alert.now.index):
            orphan.key = alert.key
        return orphan is not None

    def _changepoint(self, alert: Alert) -> Line | None:
        """Returns the record for a new alert, or None if an earlier record covers the alert."""
        if self.adopt_orphan(alert):
            return None
        signal, lead = signal_of(alert.finding.signals), alert.finding.lead
        subject = signal.subject(alert.finding, self.names)
        if not signal.alerts_end and lead and lead.role != "team" and lead.after < lead.before:
            # An account that falls back after a reported rise is not a new change.
            earlier = [published for published in self.alert_log.alerts if published.subject == subject]
            if still_open := [published for published in earlier if published.open and published.signal is signal]:
                return self._end_as_spike(still_open[-1], alert)
            if earlier:
                return None
        # Changes in two teams' form are separate incidents, however close in time.
        about_one_team = bool(subject and alert.finding.results)
        logged = self.alert_log.alerts
        if about_one_team and any(a.subject == subject and a.raised > alert.finding.position.high for a in logged):
            # Another detector has already reported these matches.
            return None
        body, change = self._body(alert), Moment(alert.finding.position.index, alert.time)
        related = [published for published in logged if not about_one_team or published.subject in (subject, None)]
        joined = None if alert.alone else incident_for(related, signal, subject, change, self.near)
        incident = joined or identifier("incident", self.stream, body)
        body = {"incident": incident, "opens_incident": not joined, **body}
        return self._alert_line("changepoint", alert, body)

    def _end_as_spike(self, published: PublishedAlert, fall: Alert) -> Line | None:
        """Returns a revision that ends a published rise at `fall`, and describes the two as one spike."""
        end, start = Moment(fall.finding.position.index, fall.time), published.change
        spike = EpisodeFacts("spike", end.index - start.index, end.index - start.index, end.seconds_since(start))
        finding = replace(fall.finding, position=Position(start.index, min(published.low, start.index), start.index))
        times = start.time, start.time
        ended = replace(fall, verdict="ended", finding=finding, time=start.time, interval_times=times, facts=spike)
        return self._revision(ended, published)

    def _revision(self, alert: Alert, published: PublishedAlert | None) -> Line | None:
        if not (published and published.open):
            return None
        body = {
            "incident": published.incident,
            "revises": published.id,
            "withdrawn": alert.verdict == "withdrawn",
            "ended": alert.verdict in ("ended", "settled"),
            "closes_incident": alert.closes and closes(self.alert_log.alerts, published),
        }
        return self._alert_line("revision", alert, body | self._body(alert))

    def _abandon(self, published: PublishedAlert, abandoned: Abandoned) -> Line:
        """Returns a revision that ends an alert. It uses only the alert log, since the detector's state may be gone."""
        time, index = format_time(published.change.time), published.change.index
        body = {
            "incident": published.incident,
            "revises": published.id,
            "withdrawn": False,
            "ended": True,
            "closes_incident": closes(self.alert_log.alerts, published),
            "index": index,
            "interval": [min(published.low, index), index],
            "time": time,
            "interval_time": [time, time],
            "detected_index": abandoned.now.index,
            "detected_time": format_time(max(abandoned.now.time, published.change.time)),
            "signals": [published.signal.name],
            "before": {},
            "after": {},
            "drivers": [],
        }
        summary = _abandoned_summary(published.signal, published.subject, published.signal.name in abandoned.signals)
        line = self._line("revision", abandoned.now.index, body, {"summary": summary})
        self.alert_log.note(parse_head(line.text), published.key)
        return line

    def _body(self, alert: Alert) -> dict[str, Any]:
        finding, position, rarity = alert.finding, alert.finding.position, alert.rarity
        return {
            "index": position.index,
            "interval": [position.low, position.high],
            "time": format_time(alert.time),
            "interval_time": list(map(format_time, alert.interval_times)),
            "detected_index": alert.now.index,
            "detected_time": format_time(
                alert.now.time if alert.now.time == NO_TIME else max(alert.now.time, alert.time)
            ),
            "signals": list(finding.signals),
            "before": estimates(alert.before, self.names),
            "after": estimates(alert.after, self.names),
            "drivers": drivers(finding.drivers, self.names),
            "top_accounts": drivers(finding.top_accounts, self.names),
        } | ({"rarity": _rarity_field(rarity)} if rarity else {})

    def _alert_line(self, kind: str, alert: Alert, body: dict[str, Any]) -> Line:
        display: dict[str, Any] = {"summary": signal_of(alert.finding.signals).summary(alert, self.names)}
        display |= {"evidence": evidence_field(alert.evidence, self.names)} if alert.evidence else {}
        return self._line(kind, alert.now.index, body, display)

    def _line(self, kind: str, now: int, body: dict[str, Any], display: dict[str, Any]) -> Line:
        """Encodes a record. The id hashes `body` but not `display`, so it survives a change of wording or charts."""
        line = Line.identified(kind, self.stream, now, encode({"stream": self.stream, "model": self.model, **body}))
        return line._replace(text=merged(line.text, encode(display)))


def segment_line(stream: str, model: ModelName, start: Moment, end: Moment, now: int, found: str) -> Line:
    """Returns a segment's record, given the encoded fields `found` from `findings`.

    The bounds are formatted by hand for speed, since there may be a million small streams to close.
    """
    first, last = (f'"{text}"' if (text := format_time(moment.time)) else "null" for moment in (start, end))
    where = f'"start": {start.index}, "end": {end.index}, "start_time": {first}, "end_time": {last}'
    head = f'{{"stream": {encode(stream)}, "model": "{model}", {where}}}'
    return Line.identified("segment", stream, now, merged(head, found))


def findings(segment: Segment, names: NameTable) -> str:
    """Returns, as JSON, the fields of a segment's record other than its stream, model and bounds."""
    body: dict[str, Any] = {
        "closed": segment.closed,
        "estimates": estimates(segment.fit, names),
        "dispersion": {name: rounded(value) for name, value in segment.dispersions.items()},
        "evidence_ratio": rounded(segment.evidence_ratio),
    }
    if segment.ratings and len(segment.ratings.teams):
        body["ratings"] = by_team(segment.ratings, names)
    if segment.recent:
        body["recent"] = estimates(segment.recent, names)
    return encode(body)


def _abandoned_summary(signal: Signal, subject: str | None, signal_is_on: bool) -> str:
    """The summary of an alert that is closed although its end was not seen."""
    about = f" about {shortened(subject, MAX_NAME_LENGTH)}" if subject and signal.subject_is_first_driver else ""
    cause = "its detector failed or was upgraded" if signal_is_on else "that signal was turned off"
    return f"The {signal.name} alert{about} is closed because {cause}. What it reported may still be going on."


def _rarity_field(rarity: Rarity) -> dict[str, float | None]:
    return {"events": _two_digits(rarity.events), "seconds": rarity.seconds and _two_digits(rarity.seconds)}


def _two_digits(value: float) -> int:
    """Rounds to two significant digits, and to at least 1."""
    return max(round(float(f"{value:.2g}")), 1)


DetectorOutput = tuple[RecordBuilder, Alert | Segment | Abandoned]
"""One output of a stream's detectors, with the builder that turns it into records."""


def lines_of(output: Iterable[DetectorOutput | Line]) -> list[Line]:
    """Builds the records for some output, in order. Building an alert's record updates its stream's alert log."""
    return [line for item in output for line in ([item] if isinstance(item, Line) else item[0].lines(item[1]))]
