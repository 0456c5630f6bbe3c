"""What watchers say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from shiftwatch.core.arrays import State
from shiftwatch.core.results import Driver, Fit, Position

Verdict = Literal["new", "revised", "faded", "reverted"]


@dataclass(frozen=True)
class Moment:
    """An event count, and the time stamp of the event there."""

    index: int
    time: int

    def save(self) -> State:
        return {"index": self.index, "time": self.time}

    @staticmethod
    def load(state: State) -> "Moment":
        return Moment(state["index"], state["time"])


@dataclass(frozen=True)
class Finding:
    """One located and explained change. `evidence` is a log-likelihood ratio."""

    position: Position
    evidence: float
    signals: tuple[str, ...]
    drivers: tuple[Driver, ...]
    top_accounts: tuple[Driver, ...] = ()

    def save(self) -> State:
        return {
            "position": {"index": self.position.index, "low": self.position.low, "high": self.position.high},
            "evidence": self.evidence,
            "signals": self.signals,
            "drivers": [driver.save() for driver in self.drivers],
            "top_accounts": [driver.save() for driver in self.top_accounts],
        }

    @staticmethod
    def load(state: State) -> "Finding":
        position = Position(*(state["position"][name] for name in ("index", "low", "high")))
        drivers, top = (tuple(map(Driver.load, state[name])) for name in ("drivers", "top_accounts"))
        return Finding(position, state["evidence"], tuple(state["signals"]), drivers, top)


@dataclass(frozen=True)
class Alert:
    """A changepoint, or a later word on the one with the same `key`. It holds all that its record needs."""

    verdict: Verdict
    key: str
    finding: Finding
    time: int
    interval_times: tuple[int, int]
    now: Moment
    before: Fit = field(default_factory=Fit)
    after: Fit = field(default_factory=Fit)
    mean_degree: float = 1.0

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
