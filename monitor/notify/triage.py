"""Decides whether people are told of a warning, and if not, why. It never changes a record."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from shiftwatch.connectors.sinks.route import Route, matches_pattern
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.units import HOUR, SECOND, WEEK
from shiftwatch.monitor.notify.actions import ActionLog
from shiftwatch.monitor.records.subjects import importance, is_same_subject, loose_name, subject_name, subject_of

_MIN_RATIO_TO_NOISE = 2
"""What was closed as noise pages again once it is this multiple of that size."""
_GROUPING_SPAN = 6 * HOUR
"""Incidents about one subject in several streams are one happening if they began, or were raised, within this span."""
_GROUPING_SPAN_OF_MEMBERS = WEEK
"""The same for two groups with the same members, which may take days to show in a slower stream."""
_MIN_RATIO_TO_TWIN = 10
"""An incident this much larger than its twin is news all the same. A post has several times more likes than reposts."""


class Hold(TypedDict):
    """Why nobody is told of a warning."""

    reason: Literal["silenced", "acknowledged", "closed", "noise", "unrouted", "grouped"]
    by: NotRequired[str]
    """The id of the silence, or of the incident that was closed as noise or that people were told of instead."""
    comment: NotRequired[str]


class _Case:
    """A warning, with the routes of the sinks that might be told."""

    def __init__(self, alert: Mapping[str, Any], routes: Sequence[Route], log: ActionLog, groups: bool) -> None:
        self.alert = alert
        self.routes = routes
        self.log = log
        self.groups = groups
        self.incident: str = alert["incident"]
        self.subject = subject_of(alert, most_members=None)

    @cached_property
    def detected(self) -> int:
        return _event_time(self.alert, "detected_time")


def _event_time(alert: Mapping[str, Any], field: str) -> int:
    """In a stream without timestamps, the clock stands in."""
    return parse_time(alert[field]) if alert.get(field) else int(time.time() * SECOND)


def _silenced(case: _Case) -> Hold | None:
    name = loose_name(subject_name(case.alert) or "")
    for identifier, silence in case.log.all("silence").items():
        is_about = (
            matches_pattern(case.alert["stream"], silence["stream"] or "*")
            and silence["kind"] in (None, case.alert.get("kind"))
            and (silence["name"] is None or loose_name(silence["name"]) == name)
        )
        has_begun = silence["starts_at"] is None or parse_time(silence["starts_at"]) <= case.detected
        if is_about and has_begun and case.detected <= parse_time(silence["ends_at"]):
            return Hold(reason="silenced", by=identifier, comment=silence["comment"])
    return None


def _answered(case: _Case) -> Hold | None:
    """An incident that was closed as noise is left to the next stage, since it may yet grow."""
    answer = case.log.get("answer", case.incident)
    return Hold(reason=answer["state"], comment=answer["comment"]) if answer and not answer["noise"] else None


def _noise(case: _Case) -> Hold | None:
    size = importance(case.alert)
    for incident, noise in case.log.all("noise").items():
        is_alike = (noise["stream"], noise["kind"]) == (case.alert["stream"], case.alert.get("kind"))
        is_same = incident == case.incident or (is_alike and is_same_subject(noise["subject"], case.subject))
        if is_same and size < _MIN_RATIO_TO_NOISE * noise["size"]:
            return Hold(reason="noise", by=incident, comment=noise["comment"])
    return None


def _unrouted(case: _Case) -> Hold | None:
    is_unrouted = case.routes and not any(route.matches(case.alert) for route in case.routes)
    return Hold(reason="unrouted") if is_unrouted else None


def _twins(case: _Case) -> dict[str, Any]:
    """The incidents about the same subject in other streams that people were told of first."""
    if not (case.groups and (case.subject["name"] or case.subject["members"])):
        return {}
    own = case.log.get("told", case.incident)
    start = _event_time(case.alert, "time")

    def is_near(told: Mapping[str, Any]) -> bool:
        span = _GROUPING_SPAN_OF_MEMBERS if case.subject["members"] and told["subject"]["members"] else _GROUPING_SPAN
        return bool(min(abs(told["start"] - start), abs(told["detected"] - case.detected)) <= span)

    return {
        incident: told
        for incident, told in case.log.all("told").items()
        if is_near(told)
        and told["stream"] != case.alert["stream"]
        and (own is None or told["at"] < own["at"])
        and is_same_subject(told["subject"], case.subject)
    }


def _dwarfed(case: _Case) -> list[str]:
    """The twins that are too small to stand for it. Once it is admitted, their growth no longer counts."""
    if own := case.log.get("told", case.incident):
        return list(own["dwarfed"])
    size = importance(case.alert)
    return [incident for incident, told in _twins(case).items() if size > _MIN_RATIO_TO_TWIN * told["size"]]


def _grouped(case: _Case) -> Hold | None:
    """Holds a warning if each sink that would get it was told of a twin."""
    dwarfed = _dwarfed(case)
    twins = {incident: told for incident, told in _twins(case).items() if incident not in dwarfed}
    audience = [route for route in case.routes if route.matches(case.alert)]
    if twins and all(any(map(route.matches, twins.values())) for route in audience):
        return Hold(reason="grouped", by=next(iter(twins)))
    return None


STAGES: tuple[Callable[[_Case], Hold | None], ...] = (_silenced, _answered, _noise, _unrouted, _grouped)


class Triage:
    """Runs the stages twice: when a warning is published, and for each sink when its turn comes."""

    def __init__(self, log: ActionLog) -> None:
        self.log = log
        self.routes: list[Route] = []
        """Those of the sinks for people."""
        self.groups = True
        """Whether one happening in several streams notifies only once."""

    def hold(self, alert: Mapping[str, Any], routes: Sequence[Route]) -> Hold | None:
        case = _Case(alert, routes, self.log, self.groups)
        return next(filter(None, (stage(case) for stage in STAGES)), None)

    def admit(self, alert: Mapping[str, Any], is_news: bool) -> bool:
        """Whether any sink is to hear of a newly published alert. The outcome is noted, for pages to show."""
        incident = alert["incident"]
        told = self.log.get("told", incident)
        if told and importance(alert) > told["size"]:
            self.log.note({("told", incident): told | {"size": importance(alert)}})
        held = self.log.get("held", incident)
        if not is_news or (held and held["alert"] == alert["id"]):
            return False
        if hold := self.hold(alert, self.routes):
            self.log.note({("held", incident): {**hold, "alert": alert["id"]}})
            return False
        if not told:
            told = {field: alert[field] for field in ("stream", "kind", "severity") if field in alert}
            told |= {"start": _event_time(alert, "time"), "detected": _event_time(alert, "detected_time")}
            told |= {"subject": subject_of(alert), "size": importance(alert)}
            told |= {"dwarfed": _dwarfed(_Case(alert, self.routes, self.log, self.groups))}
            self.log.note({("told", incident): told})
        # What has outgrown its closing as noise is open again.
        self.log.note({(kind, incident): None for kind in ("held", "answer") if self.log.get(kind, incident)})
        return True

    def allows(self, alert: Mapping[str, Any], route: Route) -> bool:
        """Whether one sink is to get a warning. A silence or an answer may have come while that waited."""
        held = self.log.get("held", alert["incident"])
        if held and held["alert"] == alert["id"]:
            return False
        return self.hold(alert, [route]) is None

    def why_untold(self, incident: str) -> dict[str, str] | None:
        """Why nobody has been told of an incident's warnings, if that is so."""
        held = None if self.log.get("told", incident) else self.log.get("held", incident)
        return {name: value for name, value in held.items() if name not in ("at", "alert")} if held else None
