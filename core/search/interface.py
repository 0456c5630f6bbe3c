"""The interface between searches and models: the `Model` protocol, and a search's options and results."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints
from shiftwatch.core.results import DataError, Fit


class Model(Protocol):
    """A history of events under one model. Ranges are half-open, in events."""

    @property
    def events(self) -> int: ...

    @property
    def shortest(self) -> int:
        """The fewest events that a segment needs."""

    @property
    def cells(self) -> int:
        """The number of grid cells that dynamic programming can afford on this history."""

    def dimension(self, start: int, end: int) -> int:
        """The number of free parameters."""

    def costs(self, starts: Ints, ends: Ints) -> Floats:
        """Each range's negative log-likelihood at its own best fit. Fastest when neighbours overlap."""

    def parameters(self, start: int, end: int) -> Floats:
        """The best fit, in the form that `log_likelihoods` takes."""

    def log_likelihoods(self, parameters: Floats, start: int, end: int) -> Floats:
        """The log-likelihood of each event in the range, under `parameters`."""

    def every_other(self, first: int) -> Self:
        """Events `first`, `first + 2` and so on, as a history of their own."""

    def fit(self, start: int, end: int) -> Fit:
        """The range's estimates and their intervals, for reporting."""

    def changed(self, start: int, cut: int, end: int) -> tuple[str, ...]:
        """The signals that differ across `cut`, clearest first."""


@dataclass(frozen=True)
class Cut:
    """A changepoint, as the number of events before it. It has a p-value if the search is a test."""

    index: int
    p_value: float | None = None


@dataclass(frozen=True)
class Trace:
    """A search's statistic over the whole history, for drawing."""

    positions: Ints
    values: Floats
    threshold: float


@dataclass(frozen=True)
class SearchResult:
    """A search's result: its cuts, which need not be in order, and its statistic for drawing."""

    cuts: tuple[Cut, ...]
    trace: Trace | None = None


@dataclass(frozen=True)
class Options:
    """The user's options for a search. `None` leaves the choice to the search."""

    changes: int | None = None
    """The exact number of changes to find."""
    min_segment: int | None = None
    """The fewest events in a segment."""
    window: int | None = None
    """The window method's window, in events."""
    cross_validate: bool = False
    """Whether to choose the penalty or threshold by cross-validation."""
    holm: bool = True
    """Whether to adjust p-values for multiple tests, by Holm's method."""
    level: float = 0.05
    """The significance level."""
    traced: bool = True
    """Whether the caller needs a `Trace`."""


Search = Callable[[Model, Options], SearchResult]


def cuts_of(search: Search, model: Model, options: Options) -> list[int]:
    """Runs a search and returns its cuts in order, or no cuts if the search cannot work on this history."""
    try:
        return sorted(cut.index for cut in search(model, replace(options, traced=False)).cuts)
    except DataError:
        return []


def likelihood_ratios(model: Model, start: int, end: int, cuts: Ints) -> Floats:
    """Twice the log-likelihood gained by each cut: Cirkovic, Wang and Zhang, equation 11."""
    count = len(cuts)
    starts, ends = np.empty((2, 2 * count + 1), np.int64)
    starts[: count + 1], starts[count + 1 :], ends[:count], ends[count:] = start, cuts, cuts, end
    costs = model.costs(starts, ends)
    return np.asarray(2 * (costs[count] - costs[:count] - costs[count + 1 :]))
