"""How lasting changes relate to each other, and how one is described for a record."""

from dataclasses import replace

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Rarity, Verdict
from shiftwatch.core.episodes.readings import TRIAL_EVENTS, Change
from shiftwatch.core.results import Driver, Finding
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment


def kind_of_change(subject: Driver | None) -> AlertKind:
    if not subject:
        return "shift"
    return "rise" if subject.after > subject.before else "fall"


def entry_of_change(detector: str, change: Change, now: Moment) -> Entry:
    subject = change.finding.sole_driver
    return Entry(
        key=change.key,
        detector=detector,
        moves=change.moves,
        kind=kind_of_change(subject),
        is_lasting=True,
        subject=subject,
        start=change.finding.position,
        time=change.time,
        raised=now.index,
        raised_time=now.time,
    )


def as_ending(rise: Entry, fall: Change) -> Change:
    """A rise and the fall that undoes it, as one change that has ended."""
    finding = replace(fall.finding, position=rise.start, drivers=fall.finding.drivers if rise.subject else ())
    end = Moment(fall.finding.position.index, fall.time)
    return replace(fall, finding=finding, time=rise.time, end=end, before=fall.after, after=fall.before)


def is_same_change(earlier: Entry, later: Entry) -> bool:
    """Whether an alert was raised after a later one's change, and placed within that one's delay of it."""
    return earlier.raised > later.start.low and later.start.low - earlier.start.high <= later.raised - later.start.index


def is_undone_by(source: Entry, fall: Entry) -> bool:
    """Whether an account's lasting change is still open, and this later fall takes it back."""
    is_account = bool(fall.subject and fall.subject.role != "team")
    is_later = source.start.index < fall.start.index
    return is_account and is_later and source.is_lasting and source.kind == "rise" and source.end is None


def is_reversed_by(earlier: Entry, later: Entry) -> bool:
    """Whether a published change still stands, and the later one takes the shares most of the way back."""
    stands = earlier.moves and earlier.end is None and earlier.undoes is None and not earlier.is_inhibited
    if not (stands and earlier.detector == later.detector and earlier.start.index < later.start.index):
        return False
    left = sum(abs(move + later.moves[name]) for name, move in earlier.moves.items())
    return 2 * left < max(sum(map(abs, own.moves.values())) for own in (earlier, later))


def has_lasted(entry: Entry) -> bool:
    """Whether it is a change that stands, or either end of one that was reversed only after its trial."""
    if entry.end is None and entry.undoes is not None:
        return entry.start.index - entry.undoes >= TRIAL_EVENTS
    if entry.end is None:
        return entry.is_lasting
    return bool(entry.moves) and entry.end - entry.start.index >= TRIAL_EVENTS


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
