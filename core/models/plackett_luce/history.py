"""A history of races as a model that the searches can cut."""

from dataclasses import replace

import numpy as np

from shiftwatch.core.models import ridge
from shiftwatch.core.models.bradley_terry.estimates import FIRM_RIDGE, MAX_TEAMS_INVERTED, SLIGHT_RIDGE, order_warnings
from shiftwatch.core.models.goodness import by_dispersion, residual_dispersions
from shiftwatch.core.models.plackett_luce import likelihood
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.native.arrays import Floats, Ints
from shiftwatch.core.results import Fit, Strengths


def _best(races: Races, precision: float, start: Floats, tolerance: float) -> tuple[Floats, float]:
    """The strengths that maximise the penalised likelihood, and its negative logarithm there."""

    def cost(strengths: Floats) -> tuple[float, Floats]:
        values, gradient = likelihood.log_likelihoods(races, strengths)
        return -float(values.sum()), -gradient

    prior = np.stack([np.zeros(len(start)), np.full(len(start), precision)])
    return ridge.best_fit(cost, likelihood.curvature(races, len(start)), prior, start, tolerance)


def fit_races(races: Races, precision: float, most_inverted: int = MAX_TEAMS_INVERTED) -> Fit:
    """Fits the strengths of those who started, under a prior with this precision."""
    teams, numbers = np.unique(races.competitors, return_inverse=True)
    races = replace(races, competitors=numbers.astype(np.int32))
    values = _best(races, precision, np.zeros(len(teams)), ridge.REPORT_TOLERANCE)[0]
    if len(teams) <= most_inverted:
        hessian = likelihood.hessian(races, values) + precision * np.eye(len(teams))
        variances = ridge.centred_variances(hessian, len(teams))
    else:
        variances = 1 / (likelihood.curvature(races, len(teams)) + precision)
    dispersions = _dispersions(races, values)
    strengths = Strengths(teams.astype(np.int64), values - values.mean(), np.sqrt(dispersions * variances))
    return Fit({}, strengths, goodness=by_dispersion(dispersions.mean(), "results"))


def _dispersions(races: Races, strengths: Floats) -> Floats:
    """How many times noisier than the model each competitor's places are."""
    # If every start is by a competitor of its own, the gradient has each start's residual.
    starts = replace(races, competitors=np.arange(len(races.competitors), dtype=np.int32))
    residuals = likelihood.log_likelihoods(starts, strengths[races.competitors])[1]
    return residual_dispersions(residuals, races.competitors, np.repeat(np.arange(len(races)), races.sizes))


class RaceHistory:
    """A history of races that implements the searches' `Model` protocol. An event is a race."""

    shortest = 2
    """The fewest races in a segment."""

    def __init__(self, races: Races, teams: int | None = None, cells: tuple[int, int] = (24, 40)) -> None:
        """`cells` gives the fewest and the most grid cells for dynamic programming."""
        self.races, self.events, self.teams = races, len(races), teams or races.teams
        self.cells = min(max(len(races.competitors) // (4 * self.teams), cells[0]), cells[1])

    def dimension(self, start: int, end: int) -> int:
        return max(int(np.count_nonzero(self.races[start:end].played(self.teams))) - 1, 1)

    def costs(self, starts: Ints, ends: Ints) -> Floats:
        costs, strengths = np.zeros(len(starts)), np.zeros(self.teams)
        for k in np.flatnonzero(starts < ends):
            strengths, costs[k] = _best(self.races[starts[k] : ends[k]], FIRM_RIDGE, strengths, ridge.SEARCH_TOLERANCE)
        return costs

    def parameters(self, start: int, end: int) -> Floats:
        return _best(self.races[start:end], FIRM_RIDGE, np.zeros(self.teams), ridge.SEARCH_TOLERANCE)[0]

    def log_likelihoods(self, parameters: Floats, start: int, end: int) -> Floats:
        return likelihood.log_likelihoods(self.races[start:end], parameters)[0]

    def every_other(self, first: int) -> "RaceHistory":
        return RaceHistory(self.races[first::2], self.teams)

    def fit(self, start: int, end: int) -> Fit:
        races = self.races[start:end]
        follows = np.isin(np.arange(1, len(races.competitors)), races.bounds, invert=True)
        ahead, behind = races.competitors[:-1][follows], races.competitors[1:][follows]
        tied = (races.places[:-1] == races.places[1:])[follows]
        warnings = order_warnings(np.append(ahead, behind[tied]), np.append(behind, ahead[tied]))
        return replace(fit_races(races, SLIGHT_RIDGE), warnings=warnings)

    def changed(self, start: int, cut: int, end: int) -> tuple[str, ...]:
        return ("strengths",)
