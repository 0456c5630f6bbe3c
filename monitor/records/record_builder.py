"""Turns the output of a stream's detectors into records, with ids and incidents."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from shiftwatch.connectors.wire.record_size import MAX_TABLE_ROWS, within_limit
from shiftwatch.connectors.wire.records import (
    Line,
    Size,
    encode,
    encode_members,
    incident_identifier,
    merged,
    parse_head,
)
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.alert_kind import AlertKind, Severity
from shiftwatch.core.episodes.evidence import MAX_EVENTS_BEHIND
from shiftwatch.core.episodes.outputs import Alert, Rarity, Rerun, Segment
from shiftwatch.core.event_kind import ModelName, kind_of
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import MAX_NAME_LENGTH, shortened
from shiftwatch.core.results import Fit
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.core.signals.signal import MODEL, Signal
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.monitor.records.alert_events import parts_of
from shiftwatch.monitor.records.alert_log import AlertLog, PublishedAlert
from shiftwatch.monitor.records.estimates import drivers, encoded_estimates
from shiftwatch.monitor.records.evidence import evidence_field
from shiftwatch.monitor.records.incidents import Nearness, closes, incident_for
from shiftwatch.monitor.records.repeats import Earlier, behaviour
from shiftwatch.monitor.records.segment_record import findings, segment_line
from shiftwatch.monitor.records.severity import Candidate, is_warning
from shiftwatch.monitor.records.subjects import loose_name
from shiftwatch.monitor.records.warning_quota import ManyStreams, WarningQuota
from shiftwatch.monitor.settings.options import MonitorSettings


@dataclass(frozen=True)
class Abandoned:
    """A request to end every open alert that no detector will end."""

    now: Moment
    followed: Collection[str]
    """The keys of the alerts that a detector will still end."""
    signals: Collection[str]
    """The signals that are turned on."""
    only_turned_off: bool = False
    """Whether to spare the alerts of those signals."""

    def ends(self, alert: PublishedAlert) -> bool:
        spared = alert.key in self.followed or (self.only_turned_off and alert.signal_name in self.signals)
        return alert.awaits_end and not spared


class RecordBuilder:
    """Builds one stream's records, and keeps its alert log up to date.

    The ids in a detector's output refer to one name table, so a stream that renumbers its names gets a new builder.
    """

    def __init__(
        self,
        stream: str,
        model: ModelName,
        names: NameTable,
        settings: MonitorSettings,
        on_failure: Callable[[str, Exception], None],
        alert_log: AlertLog,
    ) -> None:
        """`on_failure` gets the name of a detector whose output fails, and the error."""
        self.stream = stream
        self.model = model
        self.names = names
        self._on_failure = on_failure
        self.near = Nearness(settings.incident_gap * SECOND, kind_of(model).near_events, kind_of(model).near_time)
        self.alert_log = alert_log
        self._muted = frozenset(settings.mute)
        self._watched = frozenset(map(loose_name, settings.watchlist))

    def lines(self, output: Alert | Segment | Abandoned | Rerun, quota: WarningQuota | None = None) -> list[Line]:
        """Returns the records for one output. Repeated alerts and revisions of unpublished alerts give none."""
        if isinstance(output, Segment):
            return [self.segment(output)]
        if isinstance(output, Abandoned):
            alerts = [alert for alert in self.alert_log.alerts if output.ends(alert)]
            summaries = (
                _abandoned_summary(own.signal, own.subject, own.signal_name in output.signals) for own in alerts
            )
            return [self._close(own, output.now, summary) for own, summary in zip(alerts, summaries, strict=True)]
        if isinstance(output, Rerun):
            return self._after_rerun(output, quota)
        return self._lines_of_alert(output, quota, may_be_published=True)

    def _lines_of_alert(self, output: Alert, quota: WarningQuota | None, may_be_published: bool) -> list[Line]:
        try:
            if output.verdict == "new":
                line = None if may_be_published and self.adopt_orphan(output) else self._changepoint(output, quota)
            else:
                line = self._revision(output, self.alert_log.by_key(output.key), quota)
        except Exception as error:
            self._on_failure(output.detector, error)
            return []
        if line:
            lead = output.finding.lead
            driver = self.names[lead.node] if lead else None
            self.alert_log.note(parse_head(line.text), output.key, self._subject(output), driver)
        return [line] if line else []

    def segment(self, segment: Segment) -> Line:
        """Returns a segment's record. If its estimates cannot be encoded, the record goes out without them."""
        try:
            found = findings(segment, self.names)
        except Exception as error:
            self._on_failure(MODEL, error)
            found = findings(Segment(segment.start, segment.end, segment.now, Fit(), segment.closed), self.names)
        found = merged(found, self._corrections)
        return segment_line(self.stream, self.model, segment.start, segment.end, segment.now.index, found)

    @property
    def _corrections(self) -> str:
        """A field that keeps ids unique where corrections bring a stream back to an earlier state."""
        return encode({"corrections": self.alert_log.corrections}) if self.alert_log.corrections else "{}"

    def current(self, alert: Alert) -> tuple[str, dict[str, Any]] | None:
        """For an open alert as it stands: its id, and the fields in which a revision would now differ."""
        published = self.alert_log.by_key(alert.key)
        if not (published and published.open):
            return None
        return published.id, self._movers(alert) | self._display(alert)

    def adopt_orphan(self, alert: Alert) -> bool:
        """Returns whether another version has published this alert. If so, later revisions refer to that record."""
        signal = signal_of(alert.finding.signals)
        orphan = self.alert_log.orphan(signal, self._subject(alert), alert.finding.position.low, alert.now.index)
        if orphan:
            orphan.key = alert.key
        return orphan is not None

    def _subject(self, alert: Alert) -> str | None:
        """The name of an alert's account or team, or of a league's parameter. A change in many teams has none."""
        finding = alert.finding
        if finding.results and "strengths" not in finding.signals:
            return f"({finding.signals[0]})"
        return self.names[alert.subject.node] if alert.subject else None

    def _changepoint(self, alert: Alert, quota: WarningQuota | None) -> Line:
        signal = signal_of(alert.finding.signals)
        subject = self._subject(alert)
        related = self.alert_log.alerts
        if subject and alert.finding.results:
            # Changes in two teams' form are separate incidents, however close in time.
            related = [published for published in related if published.subject in (subject, None)]
        change = Moment(alert.finding.position.index, alert.time)
        joined = None if alert.alone else incident_for(related, signal, subject, change, self.near)
        body = self._body(alert)
        incident = joined or incident_identifier(self.stream, merged(body, self._corrections))
        body = merged(encode({"incident": incident, "opens_incident": not joined}), body)
        repeat = self._earlier(alert, signal)
        warning = self._is_warning(alert, incident, repeat.largest if repeat else 0, quota)
        line = self._alert_line(alert, body, alert.kind, warning, repeat)
        return line._replace(events=self.events(line.id, alert))

    def _earlier(self, alert: Alert, signal: Signal) -> Earlier | None:
        """The earlier times that a new alert's account did the same."""
        if not (signal.follows_accounts and alert.subject):
            return None
        key = behaviour(self.names[alert.subject.node], alert.subject.role, silent=alert.kind == "silence")
        return self.alert_log.repeats.get(key)

    def _is_warning(self, alert: Alert, incident: str, largest_before: int, quota: WarningQuota | None) -> bool:
        candidate = Candidate(
            alert=alert,
            incident=incident,
            subject=self._subject(alert),
            largest_before=largest_before,
            names=self.names,
            muted=self._muted,
            watched=self._watched,
            quota=quota,
        )
        return is_warning(candidate)

    def _revision(self, alert: Alert, published: PublishedAlert | None, quota: WarningQuota | None) -> Line | None:
        if not (published and published.open):
            return None
        warning = published.warning
        if not (warning or alert.closes):
            warning = self._is_warning(alert, published.incident, published.largest_before, quota)
        head = {
            "incident": published.incident,
            "revises": published.id,
            "withdrawn": alert.verdict == "withdrawn",
            "ended": alert.closes and alert.verdict != "withdrawn",
            "closes_incident": alert.closes and closes(self.alert_log.alerts, published),
        }
        line = self._alert_line(alert, merged(encode(head), self._body(alert)), published.kind or alert.kind, warning)
        return line._replace(events=self.events(published.id, alert)) if _brings_events(alert, published) else line

    def _after_rerun(self, rerun: Rerun, quota: WarningQuota | None) -> list[Line]:
        """Brings the published alerts into line with those that the corrected events give, and adds the segments.

        One that is found again stands, and is revised if its figures included the corrected event.
        """
        log = self.alert_log
        log.corrections += 1
        in_doubt = [own for own in log.alerts if own.raised > rerun.index and not own.signal.alerts_end and own.open]
        keys = {own.key for own in in_doubt}
        for published in in_doubt:
            published.key = None
        refuted = {alert.key for alert in rerun.alerts if alert.verdict == "withdrawn"}
        lines = []
        for found in rerun.alerts:
            alert = replace(found, now=rerun.now)
            if found.verdict != "new":
                is_of_earlier_alert = all(own.key != found.key or own.verdict != "new" for own in rerun.alerts)
                lines += self.lines(alert, quota) if is_of_earlier_alert and found.key not in keys else []
                continue
            if found.key in refuted:
                continue
            same = next((own for own in in_doubt if self._is_same_change(own, found)), None)
            if same:
                in_doubt.remove(same)
                same.key = found.key
                is_party = not found.subject or found.subject.node in rerun.parties
                if is_party and found.finding.position.index <= rerun.index:
                    lines += self.lines(replace(alert, verdict="revised"), quota)
            else:
                lines += self._lines_of_alert(alert, quota, may_be_published=False)
            if same := log.by_key(found.key):
                same.raised = found.now.index
        for published in in_doubt:
            about = f" about {shortened(published.subject, MAX_NAME_LENGTH).strip('()')}" if published.subject else ""
            summary = f"The alert{about} rested on a result that has been corrected or taken back."
            published.key = published.id
            lines.append(self._close(published, rerun.now, summary, is_withdrawn=True))
        return lines + [self.segment(segment) for segment in rerun.segments]

    def _is_same_change(self, published: PublishedAlert, alert: Alert) -> bool:
        overlaps = published.low <= alert.now.index and alert.finding.position.low <= published.raised
        return overlaps and published.subject == self._subject(alert) and published.kind in (alert.kind, None)

    def _close(self, published: PublishedAlert, now: Moment, summary: str, is_withdrawn: bool = False) -> Line:
        """Returns a revision that ends an alert. It uses only the alert log, since the detector's state may be gone."""
        time = format_time(published.change.time)
        index = published.change.index
        body = {
            "incident": published.incident,
            "revises": published.id,
            "withdrawn": is_withdrawn,
            "ended": not is_withdrawn,
            "closes_incident": closes(self.alert_log.alerts, published),
            "index": index,
            "interval": [min(published.low, index), index],
            "time": time,
            "interval_time": [time, time],
            "detected_index": now.index,
            "detected_time": format_time(max(now.time, published.change.time)),
            "signals": [published.signal.name],
            "before": {},
            "after": {},
            "drivers": [],
        }
        size = Size(events=None, expected=None, accounts=None)
        display = {"summary": summary, "severity": _severity(published.warning), "size": size, "end_time": None}
        display |= {"kind": published.kind} if published.kind else {}
        line = self._line("revision", now.index, encode(body), display)
        self.alert_log.note(parse_head(line.text), published.key)
        return line

    def _body(self, alert: Alert) -> str:
        """The encoded fields that a changepoint and a revision share, and that their ids depend on."""
        finding = alert.finding
        position = finding.position
        place = {
            "index": position.index,
            "interval": [position.low, position.high],
            "time": format_time(alert.time),
            "interval_time": list(map(format_time, alert.interval_times)),
            "detected_index": alert.now.index,
            "detected_time": format_time(
                alert.now.time if alert.now.time == NO_TIME else max(alert.now.time, alert.time)
            ),
            "signals": list(finding.signals),
        }
        # `parse_head` skips from these to the drivers.
        fits = {
            "before": encoded_estimates(alert.before, self.names, MAX_TABLE_ROWS),
            "after": encoded_estimates(alert.after, self.names, MAX_TABLE_ROWS),
        }
        rarity = {"rarity": _rarity_field(alert.rarity)} if alert.rarity else {}
        return merged(encode(place), encode_members(fits), encode(self._movers(alert) | rarity))

    def _movers(self, alert: Alert) -> dict[str, Any]:
        return {
            "drivers": drivers(alert.finding.drivers, self.names),
            "top_accounts": drivers(alert.finding.top_accounts, self.names),
        }

    def _alert_line(
        self,
        alert: Alert,
        body: str,
        kind: AlertKind,
        warning: bool,
        earlier: Earlier | None = None,
    ) -> Line:
        display = self._display(alert) | {"kind": kind, "severity": _severity(warning)}
        if earlier:
            display["summary"] += f" {earlier.sentence(silent=kind == 'silence')}"
        if alert.closes and alert.verdict not in ("new", "withdrawn"):
            display["end_time"] = format_time(alert.facts.end) if alert.facts else None
        # `parse_head` stops at the evidence, so that comes last.
        if "evidence" in display:
            display["evidence"] = display.pop("evidence")
        return self._line("changepoint" if alert.verdict == "new" else "revision", alert.now.index, body, display)

    def events(self, alert_id: str, alert: Alert) -> dict[str, str]:
        """The parts that hold the events behind an alert."""
        return parts_of(alert_id, alert.evidence, self.names) if alert.evidence else {}

    def _display(self, alert: Alert) -> dict[str, Any]:
        display: dict[str, Any] = {"summary": signal_of(alert.finding.signals).summary(alert, self.names)}
        display["size"] = _size(alert)
        if alert.members:
            display["members"] = [self.names[node] for node in alert.members]
        if alert.evidence:
            display["evidence"] = evidence_field(alert.evidence, self.names)
        return display

    def _line(self, type_: str, now: int, body: str, display: dict[str, Any]) -> Line:
        """Encodes a record. The id hashes `body` but not `display`, so it survives a change of wording or charts."""
        body = merged(encode({"stream": self.stream, "model": self.model}), body, self._corrections)
        line = Line.identified(type_, self.stream, now, body)
        return within_limit(line._replace(text=merged(line.text, encode(display))))


def _brings_events(revision: Alert, published: PublishedAlert) -> bool:
    """Whether a revision is worth the cost of its events. A group is revised often, so most of its are not."""
    if not (published.signal.alerts_end and revision.facts):
        return True
    has_passed_a_power_of_two = int(revision.facts.events).bit_length() > published.events.bit_length()
    return published.events < MAX_EVENTS_BEHIND and (revision.closes or has_passed_a_power_of_two)


def _abandoned_summary(signal: Signal, subject: str | None, signal_is_on: bool) -> str:
    """The summary of an alert that is closed although its end was not seen."""
    about = f" about {shortened(subject, MAX_NAME_LENGTH)}" if subject and signal.follows_accounts else ""
    cause = "its detector failed or was upgraded" if signal_is_on else "that signal was turned off"
    return f"The {signal.name} alert{about} is closed because {cause}. What it reported may still be going on."


def _severity(warning: bool) -> Severity:
    return "warning" if warning else "info"


def _size(alert: Alert) -> Size:
    """An episode's counts. A lasting change has its driver's events, or else all those since it began."""
    driver = alert.finding.sole_driver
    facts = alert.facts
    if facts and signal_of(alert.finding.signals).alerts_end:
        return Size(events=facts.events, expected=round(facts.usual, 1), accounts=facts.parties)
    if driver and not facts:
        expected = None if driver.role == "team" or not driver.after else driver.events * driver.before / driver.after
        return Size(events=driver.events, expected=expected and round(expected, 1), accounts=None)
    events = facts.events if facts else alert.now.index - alert.finding.position.index
    return Size(events=events, expected=None, accounts=None)


def _rarity_field(rarity: Rarity) -> dict[str, float | None]:
    return {
        "events": _two_digits(rarity.events),
        "seconds": rarity.seconds and _two_digits(rarity.seconds),
        "histories": float(f"{rarity.histories:.3g}"),
    }


def _two_digits(value: float) -> int:
    """Rounds to two significant digits, and to at least 1."""
    return max(round(float(f"{value:.2g}")), 1)


DetectorOutput = tuple[RecordBuilder, Alert | Segment | Abandoned | Rerun]
"""One output of a stream's detectors, with the builder that turns it into records."""


def lines_of(output: Iterable[DetectorOutput | Line | ManyStreams], quota: WarningQuota | None = None) -> list[Line]:
    """Builds the records for some output, in order. Building an alert's record updates its stream's alert log."""
    lines = []
    for item in output:
        if isinstance(item, Line):
            lines.append(item)
        elif not isinstance(item, ManyStreams):
            lines += item[0].lines(item[1], quota)
        elif quota:
            quota.applies = True
    return lines
