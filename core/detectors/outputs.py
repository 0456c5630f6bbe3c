"""What watchers say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from shiftwatch.core.native.arrays import Floats, Ints, State
from shiftwatch.core.results import Finding, Fit, Strengths
from shiftwatch.core.units import NO_TIME, SECOND

Verdict = Literal["new", "revised", "withdrawn", "ended", "settled"]
"""What has faded was never there. What has ended was real, and is over. What has settled is now the usual."""


@dataclass(frozen=True)
class Moment:
    """An event count, and the time stamp of the event there."""

    index: int
    time: int

    def seconds_since(self, earlier: "Moment") -> float | None:
        return None if NO_TIME in (self.time, earlier.time) else max(self.time - earlier.time, 0) / SECOND

    def save(self) -> State:
        return {"index": self.index, "time": self.time}

    @staticmethod
    def load(state: State) -> "Moment":
        return Moment(state["index"], state["time"])


@dataclass(frozen=True)
class Rarity:
    """About how often the stream gives something so large."""

    events: float
    seconds: float | None


@dataclass(frozen=True)
class EpisodeFacts:
    """The plain facts of something that may pass: `events` of it, while the stream had `among` in `seconds`."""

    kind: str
    """What happened, in a word of the signal's own, such as "flood"."""
    events: int
    among: int
    seconds: float | None
    usual: float = 0.0
    """The events that it would have had in the ordinary way."""
    parties: int | None = None
    """The different accounts at the other end, if the ledger still holds them all."""
    peak: float | None = None
    """An account's largest share, or the most events in an hour."""


Measure = Literal["share", "volume", "newcomers", "established", "rating", "home_advantage", "draw"]


@dataclass(frozen=True)
class Evidence:
    """What an alert can show for itself: a measure around the change, and some of the events behind it.

    Each value is of the stretch that starts at its index and time, and the last index and time end them. A rating has
    one for each match instead.
    """

    measure: Measure
    title: str
    """With {name} in place of the name of `node`."""
    indices: Ints
    times: Ints
    values: Floats
    events: Mapping[str, list[float]]
    """Columns of the ledger."""
    node: int | None = None
    parties_title: str = ""
    parties: tuple[tuple[int, int], ...] = ()
    """The ids that took most part, each with its count of events."""
    usual: tuple[Floats, Floats] | None = None
    """The low and the high end of the usual values."""
    results: tuple[Ints, Ints] | None = None
    """For each match: the team's outcome, and its opponent."""


@dataclass(frozen=True)
class Alert:
    """A changepoint, or a later word on the one with the same `key`."""

    verdict: Verdict
    key: str
    finding: Finding
    time: int
    interval_times: tuple[int, int]
    now: Moment
    before: Fit = field(default_factory=Fit)
    after: Fit = field(default_factory=Fit)
    rarity: Rarity = Rarity(0.0, None)
    facts: EpisodeFacts | None = None
    evidence: Evidence | None = None
    detector: str = ""
    """The name, among its stream's watchers, of the one that raised it."""

    @property
    def closes(self) -> bool:
        """It is the last word."""
        return self.verdict not in ("new", "revised")


@dataclass(frozen=True)
class Segment:
    """`recent` is fitted to the events since the last periodic segment."""

    start: Moment
    end: Moment
    now: Moment
    fit: Fit
    closed: bool
    recent: Fit | None = None
    dispersions: Mapping[str, float] = field(default_factory=dict)
    evidence_ratio: float = 0.0
    """The largest statistic over its threshold."""
    ratings: Strengths | None = None
    """A league's active teams, as they are `now`."""
