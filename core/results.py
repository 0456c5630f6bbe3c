"""What fits and searches return."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

from shiftwatch.core.arrays import Flags, Floats, Ints, State

ModelName = Literal["tree", "directed", "bradley-terry"]

Z95 = 1.959964
NO_TIME = -(2**63)
SECOND = 1_000_000
"""Times are microseconds since 1970."""
HOUR, DAY, YEAR = 3600, 86_400, 31_557_600
"""In seconds."""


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
