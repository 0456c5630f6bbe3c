"""What a stream has told its readers: enough to revise an alert, and never to raise it twice."""

from dataclasses import dataclass

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.times import NO_TIME, parse_time
from shiftwatch.core.arrays import State
from shiftwatch.core.live.findings import Moment

# Far more alerts than a stream ever has open.
_REMEMBERED = 200


@dataclass
class Claim:
    """A published changepoint, as its revisions have left it."""

    id: str
    incident: str
    key: str | None
    """The watcher's name for it. None if another version raised it, and no watcher of this one has found it yet."""
    low: int
    raised: int
    open: bool = True
    """It has been neither withdrawn nor ended."""


class Told:
    def __init__(self) -> None:
        self.claims: list[Claim] = []
        self.changepoints = 0
        self.last_change: Moment | None = None
        self.last_summary = ""

    def by_key(self, key: str) -> Claim | None:
        return next((claim for claim in reversed(self.claims) if claim.key == key), None)

    def orphan(self, low: int, raised: int) -> Claim | None:
        """A claim of another version about the same stretch of the stream."""
        return next((c for c in self.claims if c.key is None and c.low <= raised and low <= c.raised), None)

    def note(self, record: records.Alert, key: str | None) -> None:
        if record["type"] == "changepoint":
            claim = Claim(record["id"], record["incident"], key, record["interval"][0], record["detected_index"])
            self.claims, self.changepoints = [*self.claims, claim][-_REMEMBERED:], self.changepoints + 1
            self.last_change = Moment(record["index"], parse_time(record["time"]) if record["time"] else NO_TIME)
            self.last_summary = record["summary"]
            return
        for claim in self.claims:
            claim.open &= not (claim.id == record["revises"] and record["withdrawn"])
        if self.claims and self.claims[-1].id == record["revises"]:
            self.last_summary = "Withdrawn. " * record["withdrawn"] + record["summary"]

    def save(self) -> State:
        claims = [
            {"id": c.id, "incident": c.incident, "key": c.key, "low": c.low, "raised": c.raised, "open": c.open}
            for c in self.claims
        ]
        last = {"last_change": self.last_change and self.last_change.save(), "last_summary": self.last_summary}
        return {"claims": claims, "changepoints": self.changepoints, **last}

    def load(self, state: State) -> None:
        self.claims = [
            Claim(c["id"], c["incident"], c["key"], c["low"], c["raised"], c["open"]) for c in state["claims"]
        ]
        self.changepoints, self.last_summary = state["changepoints"], state["last_summary"]
        self.last_change = state["last_change"] and Moment.load(state["last_change"])
