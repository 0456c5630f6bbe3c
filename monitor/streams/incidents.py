"""Which alerts are about one happening, and when that is over."""

from dataclasses import dataclass

from shiftwatch.core.live.findings import Moment
from shiftwatch.core.results import NO_TIME
from shiftwatch.monitor.streams.told import Claim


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


def incident_for(claims: list[Claim], watcher: str, subject: str | None, change: Moment, near: Nearness) -> str | None:
    """The incident that a new alert belongs to, if it does not open one."""
    live = [claim for claim in reversed(claims) if not claim.closed_incident]
    openers = {claim.incident: claim for claim in live}.values()
    last_model = next((claim for claim in live if claim.watcher == "model"), None)
    candidates = (
        *(c for c in live if subject and c.subject == subject and (c.passing or near(c.change, change))),
        # Whatever happens during a rush is part of it.
        *(c for c in live if c.passing and c.watcher == "volume" and near.gap),
        *([last_model] if last_model and watcher == "model" and near(last_model.change, change) else []),
        # Only the start counts here, or a busy stream would be one endless incident.
        *(c for c in openers if near(c.change, change)),
    )
    return candidates[0].incident if candidates else None


def closes(claims: list[Claim], ending: Claim) -> bool:
    """A change in the model has no end to wait for. So it keeps open only an incident in which nothing passes."""
    others = [claim for claim in claims if claim.incident == ending.incident and claim is not ending]
    holding = any(claim.passing or (claim.open and not ending.passing) for claim in others)
    return not (holding or ending.closed_incident)
