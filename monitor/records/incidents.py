"""Groups alerts into incidents, and decides when an incident is over."""

from dataclasses import dataclass

from shiftwatch.core.signals.signal import Signal
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.records.alert_log import PublishedAlert


@dataclass(frozen=True)
class Nearness:
    """Tests whether two changes are close enough to share an incident.

    They are if less than `gap` apart in time, or at most `events` apart in index and less than `longest` apart in time.
    Times are in microseconds. Without times only the indices count, and a `gap` of 0 makes nothing near.
    """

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
    """Returns the id of the incident that a new alert joins, or None if the alert opens one.

    An account's alert shares an incident only with alerts about the same account, or with a surge that it drives.
    """
    live = [published for published in reversed(alerts) if not published.closed_incident]
    candidates = [a for a in live if subject and a.subject == subject and (a.awaits_end or near(a.change, change))]
    surges = [a for a in live if a.awaits_end and a.signal.covers_stream and near.gap]
    if signal.follows_accounts:
        candidates += (a for a in surges if a.driver == subject)
    else:
        openers = {published.incident: published for published in live}.values()
        last_lasting = next((a for a in live if a.signal is signal and not signal.alerts_end), None)
        candidates += (a for a in surges if not subject or a.driver == subject)
        candidates += [last_lasting] if last_lasting and near(last_lasting.change, change) else []
        # Only an incident's first alert counts here, or a busy stream would be one endless incident.
        candidates += (a for a in openers if near(a.change, change) and not a.signal.alerts_end)
    return candidates[0].incident if candidates else None


def closes(alerts: list[PublishedAlert], ending: PublishedAlert) -> bool:
    """Whether closing the alert `ending` also closes its incident. Any other open alert keeps that open."""
    others = [published for published in alerts if published.incident == ending.incident and published is not ending]
    return not (ending.closed_incident or any(published.open for published in others))
