"""What a stream's watchers say, as records with ids and incidents."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from shiftwatch.connectors.wire.records import Line, encode, head_of, identifier, merged
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.live.findings import Alert, Happening, Moment, Segment
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import SECOND, Fit, ModelName, Position
from shiftwatch.monitor.streams.incidents import Nearness, closes, incident_for
from shiftwatch.monitor.streams.kinds import kind_of
from shiftwatch.monitor.streams.told import Claim, Told
from shiftwatch.monitor.wording.estimates import by_team, drivers, estimates, rounded
from shiftwatch.monitor.wording.evidence import evidence
from shiftwatch.monitor.wording.summary import abandoned_words, alert_words


@dataclass(frozen=True)
class Abandoned:
    """Asks for the end of every open alert that no watcher will end."""

    now: Moment
    followed: Collection[str]
    """The keys of those that one will."""
    signals: Collection[str]
    """Those that are turned on."""


class Publisher:
    """Ids hold for one table of names. When a stream gets another, it gets another publisher too."""

    def __init__(
        self,
        stream: str,
        model: ModelName,
        names: NameTable,
        gap: float,
        on_failure: Callable[[str, Exception], None],
        told: Told | None = None,
    ) -> None:
        """`on_failure` is given the name of a watcher whose result cannot be made into a record, and the error."""
        self.stream, self.model, self.names, self._on_failure = stream, model, names, on_failure
        self.near = Nearness(gap * SECOND, *kind_of(model).near)
        self.told = told or Told()

    def lines(self, said: Alert | Segment | Abandoned) -> list[Line]:
        """None for what readers have had already, and for a word on an alert that they never had."""
        if isinstance(said, Segment):
            return [self.segment(said)]
        if isinstance(said, Abandoned):
            claims = [claim for claim in self.told.claims if claim.passing and claim.key not in said.followed]
            return [self._abandon(claim, said) for claim in claims]
        try:
            if said.verdict == "new":
                line = self._changepoint(said)
            else:
                line = self._revision(said, self.told.by_key(said.key))
        except Exception as error:
            self._on_failure(said.detector, error)
            return []
        if line:
            self.told.note(head_of(line.text), said.key, self._subject(said))
        return [line] if line else []

    def segment(self, segment: Segment) -> Line:
        try:
            found = findings(segment, self.names)
        except Exception as error:
            self._on_failure("model", error)
            found = findings(Segment(segment.start, segment.end, segment.now, Fit(), segment.closed), self.names)
        return segment_line(self.stream, self.model, segment.start, segment.end, segment.now.index, found)

    def inherits(self, alert: Alert) -> bool:
        """Whether another version has raised this alert. If so, later words on it will name that one."""
        if orphan := self.told.orphan(alert.watcher, self._subject(alert), alert.finding.position.low, alert.now.index):
            orphan.key = alert.key
        return orphan is not None

    def _subject(self, alert: Alert) -> str | None:
        """An account, a team, or a league's parameter. A change in the whole order is about no one team."""
        finding, lead = alert.finding, alert.finding.lead
        if finding.results and "strengths" not in finding.signals:
            return f"({finding.signals[0]})"
        several = finding.everyone and sum(driver.notable for driver in finding.drivers) > 1
        return self.names[lead.node] if lead and not several else None

    def _changepoint(self, alert: Alert) -> Line | None:
        if self.inherits(alert):
            return None
        subject, lead = self._subject(alert), alert.finding.lead
        if alert.watcher == "model" and lead and lead.role != "team" and lead.after < lead.before:
            # That a take-off has passed is no new change.
            earlier = [claim for claim in self.told.claims if claim.subject == subject]
            if standing := [claim for claim in earlier if claim.open and claim.watcher == "model"]:
                return self._end_of(standing[-1], alert)
            if earlier:
                return None
        # Two teams that turn are two matters, however close in time.
        alone = bool(subject and alert.finding.results)
        if alone and any(c.subject == subject and c.raised > alert.finding.position.high for c in self.told.claims):
            # Another watcher has told of these very matches.
            return None
        body, change = self._body(alert), Moment(alert.finding.position.index, alert.time)
        related = [claim for claim in self.told.claims if not alone or claim.subject in (subject, None)]
        joined = incident_for(related, alert.watcher, subject, change, self.near)
        incident = joined or identifier("incident", self.stream, body)
        body = {"incident": incident, "opens_incident": not joined, **body}
        return self._identified("changepoint", alert, body)

    def _end_of(self, claim: Claim, fall: Alert) -> Line | None:
        end, start = Moment(fall.finding.position.index, fall.time), claim.change
        spike = Happening("spike", end.index - start.index, end.index - start.index, end.seconds_since(start))
        finding = replace(fall.finding, position=Position(start.index, min(claim.low, start.index), start.index))
        times = start.time, start.time
        ended = replace(fall, verdict="ended", finding=finding, time=start.time, interval_times=times, happening=spike)
        return self._revision(ended, claim)

    def _revision(self, alert: Alert, claim: Claim | None) -> Line | None:
        if not (claim and claim.open):
            return None
        body = {
            "incident": claim.incident,
            "revises": claim.id,
            "withdrawn": alert.verdict == "faded",
            "ended": alert.verdict in ("ended", "settled"),
            "closes_incident": alert.closes and closes(self.told.claims, claim),
        }
        return self._identified("revision", alert, body | self._body(alert))

    def _abandon(self, claim: Claim, abandoned: Abandoned) -> Line:
        """An ending made from what was published alone, since the watcher's own state may be gone."""
        time, index = format_time(claim.change.time), claim.change.index
        body = {
            "stream": self.stream,
            "model": self.model,
            "incident": claim.incident,
            "revises": claim.id,
            "withdrawn": False,
            "ended": True,
            "closes_incident": closes(self.told.claims, claim),
            "index": index,
            "interval": [min(claim.low, index), index],
            "time": time,
            "interval_time": [time, time],
            "detected_index": abandoned.now.index,
            "detected_time": format_time(abandoned.now.time),
            "signals": [claim.watcher],
            "before": {},
            "after": {},
            "drivers": [],
            "summary": abandoned_words(claim.watcher, claim.subject, claim.watcher in abandoned.signals),
        }
        line = Line.identified("revision", self.stream, abandoned.now.index, encode(body))
        self.told.note(head_of(line.text), claim.key)
        return line

    def _body(self, alert: Alert) -> dict[str, Any]:
        finding, position, rarity = alert.finding, alert.finding.position, alert.rarity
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
            "summary": alert_words(alert, self.names),
            "rarity": {"events": _roughly(rarity.events), "seconds": rarity.seconds and _roughly(rarity.seconds)},
        }

    def _identified(self, kind: str, alert: Alert, body: dict[str, Any]) -> Line:
        """Evidence is no part of an id, so a release that draws it otherwise still gives the same ids."""
        line = Line.identified(
            kind, self.stream, alert.now.index, encode({"stream": self.stream, "model": self.model, **body})
        )
        shown = {"evidence": evidence(alert.exhibit, self.names)} if alert.exhibit else {}
        return line._replace(text=merged(line.text, encode(shown)))


def segment_line(stream: str, model: ModelName, start: Moment, end: Moment, now: int, found: str) -> Line:
    """Its bounds are written out rather than encoded, since there may be a million small streams to close."""
    first, last = (f'"{text}"' if (text := format_time(moment.time)) else "null" for moment in (start, end))
    where = f'"start": {start.index}, "end": {end.index}, "start_time": {first}, "end_time": {last}'
    head = f'{{"stream": {encode(stream)}, "model": "{model}", {where}}}'
    return Line.identified("segment", stream, now, merged(head, found))


def findings(segment: Segment, names: NameTable) -> str:
    """All of its record that does not say where it is, encoded."""
    body: dict[str, Any] = {
        "closed": segment.closed,
        "estimates": estimates(segment.fit, names),
        "dispersion": {name: rounded(value) for name, value in segment.dispersions.items()},
        "evidence_ratio": rounded(segment.evidence),
    }
    if segment.ratings and len(segment.ratings.teams):
        body["ratings"] = by_team(segment.ratings, names)
    if segment.recent:
        body["recent"] = estimates(segment.recent, names)
    return encode(body)


def _roughly(value: float) -> int:
    return max(round(float(f"{value:.2g}")), 1)


Said = tuple[Publisher, Alert | Segment | Abandoned]


def lines_of(said: Iterable[Said | Line]) -> list[Line]:
    return [line for item in said for line in ([item] if isinstance(item, Line) else item[0].lines(item[1]))]
