"""What fits and searches return."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

from shiftwatch.core.native.arrays import Flags, Floats, Ints, State

Z95 = 1.959964


class DataError(ValueError):
    """The data or the options cannot give an answer. The message says why."""


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Strengths:
    """Strengths that sum to zero over `teams`, with their standard errors."""

    teams: Ints
    values: Floats
    errors: Floats

    def without(self, gone: Flags) -> "Strengths":
        if not gone.any():
            return self
        values = self.values[~gone]
        return Strengths(self.teams[~gone], values - values.sum() / max(len(values), 1), self.errors[~gone])


@dataclass(frozen=True)
class Fit:
    """Estimates for one run of events."""

    parameters: Mapping[str, Estimate] = field(default_factory=dict)
    strengths: Strengths | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Position:
    """The number of events before a change, with an interval for it."""

    index: int
    low: int
    high: int

    def shifted(self, by: int) -> "Position":
        return Position(self.index + by, self.low + by, self.high + by)


@dataclass(frozen=True)
class Run:
    """A team's matches since a change, and its places in the ratings, from 1. A newcomer had none before."""

    won: int
    drawn: int
    lost: int
    expected_wins: float
    expected_losses: float
    place_before: int | None = None
    place_after: int | None = None


@dataclass(frozen=True)
class Driver:
    """A node or team that moved.

    For a source or target, `before` and `after` are its shares of the edges. For a team they are the share
    of points that its earlier form predicted, and the share it took, in its `events` matches since.
    """

    node: int
    role: Literal["source", "target", "team"]
    before: float
    after: float
    events: int
    notable: bool
    run: Run | None = None

    def save(self) -> State:
        return asdict(self)

    @staticmethod
    def load(state: State) -> "Driver":
        return replace(Driver(**state), run=Run(**state["run"]) if state.get("run") else None)


def proportion(count: float, total: float) -> Estimate:
    """Wilson's interval, which stays honest at counts of zero."""
    spread = Z95 * (count * (total - count) / total + Z95**2 / 4) ** 0.5
    centre, scale, value = count + Z95**2 / 2, total + Z95**2, count / total
    low, high = (centre - spread) / scale, (centre + spread) / scale
    return Estimate(value, low if count else 0.0, high if count < total else 1.0)


VISIBLE = 0.04
"""The least move in a share that is worth a sentence."""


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
    subject: Driver | None = None
    """The one account that a detector was following. It is the `lead`, however little it moved."""

    @property
    def lead(self) -> Driver | None:
        """The account or team that it is about, if there is one. Of several accounts, one that rose says most."""
        large = [d for d in self.drivers if d.notable and (d.role == "team" or abs(d.after - d.before) >= VISIBLE)]
        return self.subject or next(
            (d for d in large if d.role == "team" or d.after > d.before), large[0] if large else None
        )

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
