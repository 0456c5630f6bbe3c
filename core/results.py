"""The results of fits, searches and detectors: estimates, positions of changes, and their explanations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from shiftwatch.core.native.arrays import Flags, Floats, Ints
from shiftwatch.core.native.state import Id

Z95 = 1.959964
"""The half-width of a 95% normal interval, in standard errors."""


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
    """A table of team strengths that sum to zero over `teams`, with their standard errors."""

    teams: Ints
    values: Floats
    errors: Floats
    cautious: bool = False
    """Whether teams rank by the low end of their intervals, so that a newcomer must prove itself."""

    @property
    def merits(self) -> Floats:
        """The values that the teams rank by."""
        return self.values - Z95 * self.errors if self.cautious else self.values

    @property
    def order(self) -> Ints:
        """The rows, best first."""
        return np.argsort(-self.merits, kind="stable")

    def without(self, gone: Flags) -> "Strengths":
        """The table without the rows marked in `gone`, centred on zero again."""
        if not gone.any():
            return self
        values = self.values[~gone]
        centred = values - values.sum() / max(len(values), 1)
        return Strengths(self.teams[~gone], centred, self.errors[~gone], self.cautious)


@dataclass(frozen=True)
class Goodness:
    """How well the papers' model fits a range of events, and a sentence that says why."""

    verdict: Literal["good", "rough", "poor"]
    reason: str


@dataclass(frozen=True)
class Fit:
    """A model's estimates for one range of events. `mechanisms` are the shares of its edges, by how they arose."""

    parameters: Mapping[str, Estimate] = field(default_factory=dict)
    strengths: Strengths | None = None
    warnings: tuple[str, ...] = ()
    mechanisms: Mapping[str, Estimate] = field(default_factory=dict)
    goodness: Goodness | None = None
    basis: tuple[Floats, Floats] | None = field(default=None, compare=False)
    """The row of sums and the dispersions that an edge model was fitted with."""


@dataclass(frozen=True)
class Position:
    """The position of a change, as the number of events before it, with an interval from `low` to `high`."""

    index: int
    low: int
    high: int

    def shifted(self, by: int) -> "Position":
        return Position(self.index + by, self.low + by, self.high + by)


@dataclass(frozen=True)
class TeamRun:
    """A team's actual and expected results since a change, and its rank before and after.

    Ranks count from 1. A team that had not played before has no `place_before`.
    """

    won: int
    drawn: int
    lost: int
    expected_wins: float
    expected_losses: float
    place_before: int | None = None
    place_after: int | None = None


@dataclass(frozen=True)
class RaceRun:
    """A competitor's or a team's mean finishing place since a change, the usual one, and its rank before and after."""

    place: float
    usual_place: float
    is_team: bool = False
    place_before: int | None = None
    place_after: int | None = None
    unfinished: int | None = 0
    """The races that are left out because it did not finish them. None if those count with the last places."""


@dataclass(frozen=True)
class Driver:
    """An account or team whose share moved across a change.

    For a source or target, `before` and `after` are its shares of the edges. For a team they are the share of points
    that its earlier form predicted, and the share that it took, in its `events` matches since the change. In races
    a point is a rival beaten. `notable` means that the move is too large to put down to chance.
    """

    node: Id
    role: Literal["source", "target", "team"]
    before: float
    after: float
    events: int
    notable: bool
    run: TeamRun | RaceRun | None = None


def proportion(count: float, total: float) -> Estimate:
    """A proportion with Wilson's score interval, which is valid even for a count of zero."""
    spread = Z95 * (count * (total - count) / total + Z95**2 / 4) ** 0.5
    centre, scale, value = count + Z95**2 / 2, total + Z95**2, count / total
    low, high = (centre - spread) / scale, (centre + spread) / scale
    return Estimate(value, low if count else 0.0, high if count < total else 1.0)


MIN_VISIBLE_MOVE = 0.04
"""The smallest change in a share that an alert mentions: four percentage points."""


@dataclass(frozen=True)
class Spread:
    """The share of edges, before and after a change, that involve an account with at least `degree` earlier edges."""

    signal: str
    degree: int
    before: float
    after: float


@dataclass(frozen=True)
class ResultCounts:
    """Counts of a league's results over a range of matches.

    `hosted` counts the matches that had a home side. `won` and `lost` are the home side's results in those.
    """

    matches: int
    draws: int
    hosted: int
    won: int
    lost: int

    def share(self, signal: str) -> float:
        """The share of draws for the signal "draw", and otherwise the share of points that home sides took."""
        if signal == "draw":
            return self.draws / max(self.matches, 1)
        return (1 + (self.won - self.lost) / max(self.hosted, 1)) / 2


@dataclass(frozen=True)
class Finding:
    """One change, with its position and its explanation. `evidence` is a log-likelihood ratio."""

    position: Position
    evidence: float
    signals: tuple[str, ...]
    drivers: tuple[Driver, ...]
    top_accounts: tuple[Driver, ...] = ()
    spreads: tuple[Spread, ...] = ()
    results: tuple[ResultCounts, ...] = ()
    """A league's results before and after the change."""
    everyone: bool = False
    """Whether the change is in a league's whole order, rather than in one team."""
    subject: Driver | None = None
    """The one account or competitor that a detector was following. It is the `lead`, however little it moved."""

    @property
    def lead(self) -> Driver | None:
        """The account or team that the finding is mainly about, if any. An account that rose is preferred."""
        large = [
            d for d in self.drivers if d.notable and (d.role == "team" or abs(d.after - d.before) >= MIN_VISIBLE_MOVE)
        ]
        preferred = (d for d in large if d.role == "team" or d.after > d.before)
        return self.subject or next(preferred, large[0] if large else None)

    @property
    def sole_driver(self) -> Driver | None:
        """The `lead`, unless the change is in several teams."""
        return None if self.everyone and sum(driver.notable for driver in self.drivers) > 1 else self.lead
