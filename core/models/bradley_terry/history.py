"""A history of matches as a model that the searches can cut."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from shiftwatch.core.models.bradley_terry import forecast, solver
from shiftwatch.core.models.bradley_terry.estimates import (
    FIRM_RIDGE,
    SLIGHT_RIDGE,
    best_parameters,
    fit_matches,
    league_warnings,
    ridge_prior,
)
from shiftwatch.core.models.bradley_terry.lineups import LineupLikelihood
from shiftwatch.core.models.bradley_terry.matches import DRAW, Matches
from shiftwatch.core.models.ridge import SEARCH_TOLERANCE
from shiftwatch.core.native.arrays import Array, Floats, Ints
from shiftwatch.core.results import Z95, Fit


class MatchHistory:
    """A history of matches that implements the searches' `Model` protocol.

    The model is Bradley-Terry, as in Li, Wang and Rinaldo, equation 2.6, with draws and home advantage added.
    """

    shortest = 20
    """The fewest matches in a segment."""

    def __init__(self, matches: Matches, teams: int | None = None, cells: tuple[int, int] = (24, 60)) -> None:
        """`cells` gives the fewest and the most grid cells for dynamic programming."""
        self.matches = matches
        self.events = len(matches)
        self.teams = teams or matches.teams
        # A cell with fewer than two matches per team holds little information, and costs as much as any other.
        self.cells = min(max(self.events // (2 * self.teams), cells[0]), cells[1])
        self._prior = ridge_prior(self.teams, FIRM_RIDGE, bool((matches.outcomes == DRAW).any()))

    @cached_property
    def _pairings(self) -> tuple[Array, Array, Array]:
        return solver.pairings(self.matches)

    def dimension(self, start: int, end: int) -> int:
        matches = self.matches[start:end]
        teams = np.count_nonzero(matches.played(self.teams))
        return int(teams - 1 + matches.home.any() + (matches.outcomes == DRAW).any())

    def costs(self, starts: Ints, ends: Ints) -> Floats:
        costs = np.empty(len(starts))
        starts, ends = np.ascontiguousarray(starts), np.ascontiguousarray(ends)
        solver.range_costs(*self._pairings, self._prior, starts, ends, costs)
        return costs

    def parameters(self, start: int, end: int) -> Floats:
        return best_parameters(*solver.win_counts(self.matches[start:end]), self._prior)[0]

    def forecasts(self, start: int, cut: int, end: int) -> Floats:
        """The chances of a win and of a loss in the matches from `cut` to `end`, from a fit of the earlier ones."""
        return np.array(forecast.chances(self.matches[cut:end], self.parameters(start, cut)))

    def log_likelihoods(self, parameters: Floats, start: int, end: int) -> Floats:
        return forecast.log_chances(self.matches[start:end], parameters)

    def every_other(self, first: int) -> Self:
        return type(self)(self.matches[first::2], self.teams)

    def fit(self, start: int, end: int) -> Fit:
        matches = self.matches[start:end]
        return replace(fit_matches(matches, SLIGHT_RIDGE), warnings=league_warnings(matches))

    def changed(self, start: int, cut: int, end: int) -> tuple[str, ...]:
        """The signals that differ across `cut`.

        Home advantage and draws each get a z-test. The strengths changed if those two leave much of the likelihood
        ratio unexplained, or if neither of them changed.
        """
        before, after = (fit_matches(self.matches[a:b], FIRM_RIDGE, 0) for a, b in ((start, cut), (cut, end)))
        others, explained = [], 0.0
        for name in sorted(before.parameters.keys() & after.parameters.keys()):
            a, b = before.parameters[name], after.parameters[name]
            z = 2 * Z95 * (a.value - b.value) / np.hypot(a.high - a.low, b.high - b.low)
            if abs(z) > 3.3:
                others.append(name)
                explained += z**2
        whole, left, right = self.costs(np.array([start, start, cut]), np.array([end, cut, end]))
        dimension = self.dimension(start, end)
        teams_moved = 2 * (whole - left - right) - explained > dimension + 3.3 * np.sqrt(2 * dimension)
        return ("strengths", *others) if teams_moved or not others else tuple(others)


class LineupHistory(MatchHistory):
    """The same for matches between line-ups."""

    def costs(self, starts: Ints, ends: Ints) -> Floats:
        costs, parameters = np.zeros(len(starts)), self._prior[0]
        for k in np.flatnonzero(starts < ends):
            likelihood = LineupLikelihood(self.matches[starts[k] : ends[k]], self.teams)
            parameters, costs[k] = likelihood.best(self._prior, parameters, SEARCH_TOLERANCE)
        return costs

    def parameters(self, start: int, end: int) -> Floats:
        likelihood = LineupLikelihood(self.matches[start:end], self.teams)
        return likelihood.best(self._prior, self._prior[0], SEARCH_TOLERANCE)[0]
