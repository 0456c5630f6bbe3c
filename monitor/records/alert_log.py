"""A stream's published alerts, with enough detail to revise each and never to raise one twice."""

from dataclasses import dataclass

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.signals.registry import signal_of, signals
from shiftwatch.core.signals.signal import Signal
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.records.repeats import Repeats, behaviour

_MAX_REMEMBERED_ALERTS = 200
"""Alerts kept per stream. This is far more than a stream ever has open."""


@dataclass
class PublishedAlert:
    """A published changepoint, in the state that its revisions have left it."""

    id: str
    incident: str
    key: str | None
    """The detector's key for the alert. None if another version raised it and no detector has found it again yet."""
    signal_name: str
    subject: str | None
    """The account, team or parameter that the alert is about."""
    change: Moment
    low: int
    """The index at which the interval around the change starts."""
    raised: int
    """The index at which the change was detected."""
    open: bool = True
    """Whether the alert has been neither withdrawn nor ended."""
    closed_incident: bool = False
    kind: AlertKind | None = None
    """None if a version without kinds raised it."""
    warning: bool = False
    largest_before: int = 0
    """If its account has done the same before: the size of the largest earlier time."""
    events: int = 0
    """The size in its latest record."""
    driver: str | None = None
    """The account that its latest summary names as its main driver."""

    @property
    def signal(self) -> Signal:
        return signals()[self.signal_name]

    @property
    def awaits_end(self) -> bool:
        """Whether the alert is open, and is of a signal whose alerts always get an ending."""
        return self.open and self.signal.alerts_end


class AlertLog(Stateful):
    """One stream's latest published alerts, oldest first."""

    alerts: list[PublishedAlert]
    changepoints: int
    corrections: int
    """The number of times that an earlier event has been corrected or taken back."""
    last_change: Moment | None
    last_summary: str
    repeats: Repeats

    def __init__(self) -> None:
        self.alerts = []
        self.changepoints = 0
        self.corrections = 0
        self.last_change = None
        self.last_summary = ""
        self.repeats = Repeats()

    def by_key(self, key: str) -> PublishedAlert | None:
        return next((published for published in reversed(self.alerts) if published.key == key), None)

    def orphan(self, signal: Signal, subject: str | None, low: int, raised: int) -> PublishedAlert | None:
        """Returns an alert without a key, raised by another version, for the same subject and overlapping events."""
        keyless = (a for a in self.alerts if a.key is None and a.low <= raised and low <= a.raised)
        return next((a for a in keyless if a.signal == signal and (a.subject in (subject, None) or not subject)), None)

    def note(
        self, record: records.Alert, key: str | None, subject: str | None = None, driver: str | None = None
    ) -> None:
        """Updates the log with a published changepoint or revision."""
        change = Moment(record["index"], parse_time(record["time"]) if record["time"] else NO_TIME)
        if record["type"] == "revision":
            self._revise(record, driver)
            self._note_repeat(record, change)
        elif all(published.id != record["id"] for published in self.alerts):
            signal = signal_of(record["signals"])
            where = (change, record["interval"][0], record["detected_index"])
            subject = record["drivers"][0]["name"] if signal.follows_accounts else subject
            published = PublishedAlert(record["id"], record["incident"], key, signal.name, subject, *where)
            published.kind = record["kind"]
            published.warning = records.is_warning(record)
            published.largest_before = self._note_repeat(record, change)
            published.driver = driver
            published.events = _events(record)
            self.alerts.append(published)
            if len(self.alerts) > _MAX_REMEMBERED_ALERTS:
                self.alerts.remove(next((alert for alert in self.alerts if not alert.awaits_end), self.alerts[0]))
            self.changepoints = self.changepoints + 1
            self.last_change = change
            self.last_summary = record["summary"]

    def _note_repeat(self, record: records.Alert, change: Moment) -> int:
        """Remembers an alert about an account. Returns the largest size that was on record for it before."""
        if not (signal_of(record["signals"]).follows_accounts and record["drivers"]):
            return 0
        account = record["drivers"][0]
        silent = account["after"] < account["before"]
        key = behaviour(account["name"], account["role"], silent)
        expected = record["size"]["expected"] or 0
        size = round(expected) - account["events"] if silent else account["events"]
        earlier = self.repeats.get(key)
        self.repeats.note(key, size, change.time, record["type"] == "changepoint")
        return earlier.largest if earlier else 0

    def _revise(self, record: records.Revision, driver: str | None) -> None:
        closes_incident = record["closes_incident"]
        for published in self.alerts:
            if published.id == record["revises"]:
                published.open &= not (record["withdrawn"] or record["ended"])
                published.warning |= records.is_warning(record)
                published.events = _events(record)
                published.driver = driver
            published.closed_incident |= published.incident == record["incident"] and closes_incident
        if self.alerts and self.alerts[-1].id == record["revises"]:
            self.last_summary = "Withdrawn. " * record["withdrawn"] + record["summary"]


def _events(record: records.Alert) -> int:
    return record["size"]["events"] or 0
