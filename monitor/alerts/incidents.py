"""Which alerts are about one happening, and when that is over."""

from dataclasses import dataclass

from shiftwatch.core.detectors.outputs import Moment
from shiftwatch.core.detectors.signal import Signal
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.alerts.alert_log import PublishedAlert


@dataclass(frozen=True)
class Nearness:
    """Changes are near within `gap`; or within so many `events`, unless more than `longest` lies between them."""

    gap: float
    events: int
    longest: int

    def __call__(self, one: Moment, other: Moment) -> bool:
        few = abs(other.index - one.index) <= self.events and self.gap > 0
        if NO_TIME in (one.time, other.time):
            return few
        return abs(other.time - one.time) < (max(self.gap, self.longest) if few else self.gap)


def incident_for(
    alerts: list[PublishedAlert], signal: Signal, subject: str | None, change: Moment, near: Nearness
) -> str | None:
    """The incident that a new alert belongs to, if it does not open one."""
    live = [published for published in reversed(alerts) if not published.closed_incident]
    openers = {published.incident: published for published in live}.values()
    last_lasting = next((published for published in live if published.signal is signal and not signal.alerts_end), None)
    candidates = (
        *(c for c in live if subject and c.subject == subject and (c.passing or near(c.change, change))),
        # Whatever happens during a rush is part of it.
        *(c for c in live if c.passing and c.signal.covers_stream and near.gap),
        *([last_lasting] if last_lasting and near(last_lasting.change, change) else []),
        # Only the start counts here, or a busy stream would be one endless incident.
        *(c for c in openers if near(c.change, change)),
    )
    return candidates[0].incident if candidates else None


def closes(alerts: list[PublishedAlert], ending: PublishedAlert) -> bool:
    """A change in the model has no end to wait for. So it keeps open only an incident in which nothing passes."""
    others = [published for published in alerts if published.incident == ending.incident and published is not ending]
    holding = any(published.passing or (published.open and not ending.passing) for published in others)
    return not (holding or ending.closed_incident)
