"""What watchers say."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Literal

from shiftwatch.core.arrays import Floats, Ints, State
from shiftwatch.core.results import NO_TIME, SECOND, Driver, Fit, Position, Strengths

Verdict = Literal["new", "revised", "faded", "ended", "settled"]
"""What has faded was never there. What has ended was real, and is over. What has settled is now the usual."""

VISIBLE = 0.04
"""The least move in a share that is worth a sentence."""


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
class Happening:
    """The plain facts of something that may pass: `events` of it, while the stream had `among` in `seconds`."""

    kind: Literal["take-off", "flood", "silence", "rush", "collapse", "spike"]
    events: int
    among: int
    seconds: float | None
    usual: float = 0.0
    """The events that it would have had in the ordinary way."""
    parties: int | None = None
    """The different accounts at the other end, if the ledger still holds them all."""
    peak: float | None = None
    """An account's largest share, or the most events in an hour."""


@dataclass(frozen=True)
class Spread:
    """The share of the edges that accounts with at least `degree` earlier ones took, either side of a change."""

    signal: str
    degree: int
    before: float
    after: float


@dataclass(frozen=True)
class Results:
    """A stretch of a league: its matches and draws; and those that had a home side, which it won, and lost."""

    matches: int
    draws: int
    hosted: int
    won: int
    lost: int

    def share(self, signal: str) -> float:
        """Of draws; or of the points that home sides took."""
        return (
            self.draws / max(self.matches, 1)
            if signal == "draw"
            else (1 + (self.won - self.lost) / max(self.hosted, 1)) / 2
        )


@dataclass(frozen=True)
class Finding:
    """One located and explained change. `evidence` is a log-likelihood ratio."""

    position: Position
    evidence: float
    signals: tuple[str, ...]
    drivers: tuple[Driver, ...]
    top_accounts: tuple[Driver, ...] = ()
    spreads: tuple[Spread, ...] = ()
    results: tuple[Results, ...] = ()
    """Of a league: before and after."""
    everyone: bool = False
    """It is a change in a league's whole order."""

    @property
    def lead(self) -> Driver | None:
        """The account or team that it is about, if there is one. Of several accounts, one that rose says most."""
        large = [d for d in self.drivers if d.notable and (d.role == "team" or abs(d.after - d.before) >= VISIBLE)]
        if "account" in self.signals:
            return self.drivers[0]
        return next((d for d in large if d.role == "team" or d.after > d.before), large[0] if large else None)

    def save(self) -> State:
        return {
            "position": {"index": self.position.index, "low": self.position.low, "high": self.position.high},
            "evidence": self.evidence,
            "signals": self.signals,
            "drivers": [driver.save() for driver in self.drivers],
            "top_accounts": [driver.save() for driver in self.top_accounts],
            "spreads": [asdict(spread) for spread in self.spreads],
            "results": [asdict(results) for results in self.results],
            "everyone": self.everyone,
        }

    @staticmethod
    def load(state: State) -> "Finding":
        position = Position(*(state["position"][name] for name in ("index", "low", "high")))
        drivers, top = (tuple(map(Driver.load, state[name])) for name in ("drivers", "top_accounts"))
        spreads = tuple(Spread(**spread) for spread in state["spreads"])
        results = tuple(Results(**results) for results in state["results"])
        return Finding(
            position, state["evidence"], tuple(state["signals"]), drivers, top, spreads, results, state["everyone"]
        )


Measure = Literal["share", "volume", "newcomers", "established", "rating", "home_advantage", "draw"]


@dataclass(frozen=True)
class Exhibit:
    """What an alert can show for itself: a measure around the change, and some of the events behind it.

    Each value is of the stretch that starts at its index and time, and the last index and time end them. A rating has
    one for each match instead.
    """

    measure: Measure
    indices: Ints
    times: Ints
    values: Floats
    events: Mapping[str, list[float]]
    """Columns of the ledger."""
    role: str | None = None
    node: int | None = None
    degree: int | None = None
    usual: tuple[Floats, Floats] | None = None
    results: tuple[Ints, Ints] | None = None
    """Of each match: the outcome for the team, and its opponent."""
    parties: tuple[tuple[int, int], ...] = ()
    """Those at the other end who did most, each with its events."""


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
    happening: Happening | None = None
    exhibit: Exhibit | None = None
    detector: str = "model"
    """The name, among its stream's watchers, of the one that raised it."""

    @property
    def watcher(self) -> str:
        """As --signals names it."""
        return next((signal for signal in self.finding.signals if signal in ("account", "volume")), "model")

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
    evidence: float = 0.0
    """The largest statistic over its threshold."""
    ratings: Strengths | None = None
    """A league's active teams, as they are `now`."""
