"""A stream's published alerts, with enough detail to revise each and never to raise one twice."""

from dataclasses import dataclass

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.detectors.outputs import Moment
from shiftwatch.core.detectors.registry import signal_of, signals
from shiftwatch.core.detectors.signal import Signal
from shiftwatch.core.native.arrays import State
from shiftwatch.core.units import NO_TIME

_MAX_REMEMBERED_ALERTS = 200
"""Alerts kept per stream. This is far more than a stream ever has open."""


@dataclass
class PublishedAlert:
    """A published changepoint, in the state that its revisions have left it.

    The field names are stored keys, except that `signal` is stored as `watcher`.
    """

    id: str
    incident: str
    key: str | None
    """The detector's key for the alert. None if another version raised it and no detector has found it again yet."""
    signal: Signal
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

    @property
    def awaits_end(self) -> bool:
        """Whether the alert is open, and is of a signal whose alerts always get an ending."""
        return self.open and self.signal.alerts_end

    def save(self) -> State:
        fields = {name: value for name, value in vars(self).items() if name != "signal"}
        return fields | {"watcher": self.signal.name, "change": self.change.save()}

    @staticmethod
    def load(state: State) -> "PublishedAlert":
        fields = {name: value for name, value in state.items() if name != "watcher"}
        fields |= {"signal": signals()[state["watcher"]], "change": Moment.load(state["change"])}
        return PublishedAlert(**fields)


class AlertLog:
    """One stream's latest published alerts, oldest first. They are stored under the key `claims`."""

    def __init__(self) -> None:
        self.alerts: list[PublishedAlert] = []
        self.changepoints = 0
        self.last_change: Moment | None = None
        self.last_summary = ""

    def by_key(self, key: str) -> PublishedAlert | None:
        return next((published for published in reversed(self.alerts) if published.key == key), None)

    def orphan(self, signal: Signal, subject: str | None, low: int, raised: int) -> PublishedAlert | None:
        """Returns an alert without a key, raised by another version, for the same subject and overlapping events."""
        alike = (a for a in self.alerts if a.signal == signal and (a.subject in (subject, None) or not subject))
        return next((a for a in alike if a.key is None and a.low <= raised and low <= a.raised), None)

    def note(self, record: records.Alert, key: str | None, subject: str | None = None) -> None:
        """Updates the log with a published changepoint or revision."""
        if record["type"] == "revision":
            self._revise(record)
        elif all(published.id != record["id"] for published in self.alerts):
            change = Moment(record["index"], parse_time(record["time"]) if record["time"] else NO_TIME)
            signal, where = signal_of(record["signals"]), (change, record["interval"][0], record["detected_index"])
            subject = record["drivers"][0]["name"] if signal.subject_is_first_driver else subject
            self.alerts.append(PublishedAlert(record["id"], record["incident"], key, signal, subject, *where))
            if len(self.alerts) > _MAX_REMEMBERED_ALERTS:
                self.alerts.remove(next((alert for alert in self.alerts if not alert.awaits_end), self.alerts[0]))
            self.changepoints, self.last_change, self.last_summary = self.changepoints + 1, change, record["summary"]

    def save(self) -> State:
        last = {"last_change": self.last_change and self.last_change.save(), "last_summary": self.last_summary}
        return {"claims": [alert.save() for alert in self.alerts], "changepoints": self.changepoints, **last}

    def load(self, state: State) -> None:
        self.alerts = list(map(PublishedAlert.load, state["claims"]))
        self.changepoints, self.last_summary = state["changepoints"], state["last_summary"]
        self.last_change = state["last_change"] and Moment.load(state["last_change"])

    def _revise(self, record: records.Revision) -> None:
        closes_incident = record.get("closes_incident", False)
        for published in self.alerts:
            published.open &= not (published.id == record["revises"] and (record["withdrawn"] or record.get("ended")))
            published.closed_incident |= published.incident == record["incident"] and closes_incident
        if self.alerts and self.alerts[-1].id == record["revises"]:
            self.last_summary = "Withdrawn. " * record["withdrawn"] + record["summary"]
