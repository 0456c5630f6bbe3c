"""Describes a lasting change for a record."""

from dataclasses import replace

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Rarity, Verdict
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.results import Driver, Finding
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment


def kind_of_change(subject: Driver | None) -> AlertKind:
    if not subject:
        return "shift"
    return "rise" if subject.after > subject.before else "fall"


def change_alert(change: Change, entry: Entry, rarity: Rarity, buffer: EventBuffer, verdict: Verdict) -> Alert:
    """The alert, without its evidence. It is never dated later than it was first raised."""
    finding = _about(change.finding, entry)
    position = finding.position
    time = min(change.time, entry.raised_time)
    facts = None
    if change.end:
        events = change.end.index - position.index
        seconds = change.end.seconds_since(Moment(position.index, time))
        facts = EpisodeFacts(events=events, among=events, seconds=seconds, end=change.end.time)
    return Alert(
        verdict=verdict,
        key=entry.key,
        detector=entry.detector,
        kind=entry.kind,
        subject=entry.subject,
        finding=finding,
        time=time,
        interval_times=(min(buffer.time(position.low, change.now), time), buffer.time(position.high, change.now)),
        now=buffer.moment(change.now),
        before=change.before,
        after=change.after,
        rarity=rarity,
        facts=facts,
    )


def _about(finding: Finding, entry: Entry) -> Finding:
    """The finding, led by the entry's subject. If it no longer shows that subject's move, the first figures stay."""
    subject = entry.subject
    if not subject or finding.sole_driver == subject:
        return finding
    others = []
    for driver in finding.drivers:
        if (driver.node, driver.role) != (subject.node, subject.role):
            others.append(driver)
        elif kind_of_change(driver) == entry.kind:
            subject = replace(driver, notable=True)
    part = "strengths" if subject.role == "team" else finding.signals[0]
    signals = tuple(dict.fromkeys((part, *finding.signals)))
    return replace(finding, signals=signals, drivers=(subject, *others), subject=subject, everyone=False)
