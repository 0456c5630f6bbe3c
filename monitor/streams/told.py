"""What a stream has told its readers: enough to revise an alert, and never to raise it twice."""

from dataclasses import asdict, dataclass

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
    watcher: str
    subject: str | None
    """The account, team or parameter that it is about."""
    change: Moment
    low: int
    raised: int
    open: bool = True
    """It has been neither withdrawn nor ended."""
    closed_incident: bool = False

    @property
    def passing(self) -> bool:
        return self.open and self.watcher in records.PASSING


class Told:
    def __init__(self) -> None:
        self.claims: list[Claim] = []
        self.changepoints = 0
        self.last_change: Moment | None = None
        self.last_summary = ""

    def by_key(self, key: str) -> Claim | None:
        return next((claim for claim in reversed(self.claims) if claim.key == key), None)

    def orphan(self, watcher: str, subject: str | None, low: int, raised: int) -> Claim | None:
        """A claim of another version about the same thing in the same stretch of the stream."""
        alike = (c for c in self.claims if c.watcher == watcher and (c.subject in (subject, None) or not subject))
        return next((c for c in alike if c.key is None and c.low <= raised and low <= c.raised), None)

    def note(self, record: records.Alert, key: str | None, subject: str | None = None) -> None:
        if record["type"] == "revision":
            self._revise(record)
        elif all(claim.id != record["id"] for claim in self.claims):
            change = Moment(record["index"], parse_time(record["time"]) if record["time"] else NO_TIME)
            watcher, where = records.watcher_of(record), (change, record["interval"][0], record["detected_index"])
            subject = record["drivers"][0]["name"] if watcher == "account" else subject
            self.claims.append(Claim(record["id"], record["incident"], key, watcher, subject, *where))
            if len(self.claims) > _REMEMBERED:
                self.claims.remove(next((claim for claim in self.claims if not claim.passing), self.claims[0]))
            self.changepoints, self.last_change, self.last_summary = self.changepoints + 1, change, record["summary"]

    def save(self) -> State:
        last = {"last_change": self.last_change and self.last_change.save(), "last_summary": self.last_summary}
        return {"claims": list(map(asdict, self.claims)), "changepoints": self.changepoints, **last}

    def load(self, state: State) -> None:
        self.claims = [Claim(**claim | {"change": Moment.load(claim["change"])}) for claim in state["claims"]]
        self.changepoints, self.last_summary = state["changepoints"], state["last_summary"]
        self.last_change = state["last_change"] and Moment.load(state["last_change"])

    def _revise(self, record: records.Revision) -> None:
        for claim in self.claims:
            claim.open &= not (claim.id == record["revises"] and (record["withdrawn"] or record.get("ended")))
            claim.closed_incident |= claim.incident == record["incident"] and record.get("closes_incident", False)
        if self.claims and self.claims[-1].id == record["revises"]:
            self.last_summary = "Withdrawn. " * record["withdrawn"] + record["summary"]
