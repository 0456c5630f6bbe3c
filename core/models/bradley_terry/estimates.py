"""Estimates of strengths, home advantage and the chance of a draw, with intervals."""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.models.bradley_terry import forecast, solver
from shiftwatch.core.models.bradley_terry.lineups import LineupLikelihood
from shiftwatch.core.models.bradley_terry.matches import DRAW, Matches
from shiftwatch.core.models.goodness import by_dispersion, residual_dispersions
from shiftwatch.core.models.ridge import REPORT_TOLERANCE, centred_variances
from shiftwatch.core.native.arrays import Floats, Ids, Ints
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.results import Z95, Estimate, Fit, Strengths

SLIGHT_RIDGE = 0.01
"""The prior precision for reported fits. It keeps an unbeaten team finite, and moves no other estimate noticeably."""
FIRM_RIDGE = 0.5
"""The prior precision for short runs of matches. It offsets the likelihood ratio's small-sample excess over its χ²."""
MAX_TEAMS_INVERTED = 1000
"""The most teams for which the Hessian is inverted. With more, standard errors come from its diagonal alone."""
MAX_LIVE_INVERTED = 200
"""The same for a live fit, which must be quick."""
MIN_EVENTS_PER_TEAM = 20
"""With fewer matches or races per team, many teams are unbeaten or winless, and a live fit needs the firmer ridge."""


def live_ridge(played: Ints) -> float:
    """The ridge for a live fit, given the number of events that each team took part in."""
    return SLIGHT_RIDGE if played.sum() >= MIN_EVENTS_PER_TEAM * np.count_nonzero(played) else FIRM_RIDGE


def ridge_prior(teams: int, ridge: float, draws: bool) -> Floats:
    """The normal prior, as a row of means and a row of precisions. Without `draws`, it holds ν at about zero."""
    prior = np.stack([np.zeros(teams + 2), np.full(teams + 2, ridge)])
    if not draws:
        prior[:, -1] = solver.NO_DRAWS, 1.0
    return prior


def best_parameters(pairs: Ids, wins: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """The parameters that maximise the penalised likelihood, and the Hessian's diagonal there."""
    parameters, diagonal = prior[0].copy(), np.empty(prior.shape[1])
    solver.first_guess(pairs, wins, parameters, prior[1, 0])
    solver.solve(pairs, wins, parameters, prior, diagonal, 1e-7)
    return parameters, diagonal


def fit_matches(matches: Matches, ridge: float, most_inverted: int = MAX_TEAMS_INVERTED) -> Fit:
    """Fits Davidson's model. Only teams that played appear, and home advantage and draws only if there were any."""
    present = matches.played(matches.teams) > 0
    teams, number = np.flatnonzero(present), np.append(np.cumsum(present) - 1, NO_NAME).astype(np.int32)
    lineups = None if matches.lineups is None else number[matches.lineups]
    compact = Matches(number.take(matches.first), number.take(matches.second), matches.outcomes, matches.home, lineups)
    draws = bool((matches.outcomes == DRAW).any())
    fit = _fit_pairs if lineups is None else _fit_lineups
    values, variances = fit(compact, ridge_prior(len(teams), ridge, draws), len(teams) <= most_inverted)
    dispersions = _dispersions(compact, values)
    variances = variances * dispersions
    parameters = {}
    if matches.home.any():
        parameters["home_advantage"] = Estimate(*_interval(values[-2], variances[-2]))
    if draws:
        # The chance that equal teams draw on neutral ground.
        parameters["draw"] = Estimate(*(1 / (1 + 2 * exp(-x)) for x in _interval(values[-1], variances[-1])))
    strengths = Strengths(teams, values[:-2] - values[:-2].mean(), np.sqrt(variances[:-2]))
    return Fit(
        parameters, strengths, goodness=by_dispersion(max(dispersions[:-2].mean(), *dispersions[-2:]), "results")
    )


def _dispersions(matches: Matches, values: Floats) -> Floats:
    """How many times noisier than the model the matches are: for each strength, home advantage and draws."""
    win, loss = forecast.chances(matches, values)
    surprises = matches.outcomes - (win - loss)
    rows, signs, members = matches.appearances
    order = np.arange(len(matches))
    is_draw = matches.outcomes == DRAW
    league = np.zeros(len(matches), np.int32)
    teams = residual_dispersions(signs * surprises.take(rows), members, rows)
    home = residual_dispersions(surprises * matches.home, league, order) if matches.home.any() else [1.0]
    draws = residual_dispersions(is_draw - (1 - win - loss), league, order) if is_draw.any() else [1.0]
    return np.concatenate([teams, home, draws])


def _fit_pairs(matches: Matches, prior: Floats, inverted: bool) -> tuple[Floats, Floats]:
    """The parameters and their variances, for matches between single teams."""
    pairs, wins = solver.win_counts(matches)
    values, diagonal = best_parameters(pairs, wins, prior)
    return values, _variances(pairs, wins, values, prior) if inverted else 1 / diagonal


def _fit_lineups(matches: Matches, prior: Floats, inverted: bool) -> tuple[Floats, Floats]:
    likelihood = LineupLikelihood(matches, teams := prior.shape[1] - 2)
    values = likelihood.best(prior, prior[0], REPORT_TOLERANCE)[0]
    if inverted:
        return values, centred_variances(likelihood.hessian(values) + np.diag(prior[1]), teams)
    return values, 1 / (likelihood.curvature(values) + prior[1])


def league_warnings(matches: Matches) -> tuple[str, ...]:
    """The `order_warnings` of a league. Each member of a side is linked to the first member of the other."""
    rows, signs, members = matches.appearances
    rivals, outcomes = np.where(signs > 0, matches.second[rows], matches.first[rows]), signs * matches.outcomes[rows]
    above = np.append(members[outcomes >= DRAW], rivals[outcomes <= DRAW])
    return order_warnings(above, np.append(rivals[outcomes >= DRAW], members[outcomes <= DRAW]))


def order_warnings(above: Ids, below: Ids) -> tuple[str, ...]:
    """Warnings if some strengths have no finite estimate, because Ford's condition fails.

    Each of `above` did at least as well as the team beside it in `below`.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    teams, numbers = np.unique([above, below], return_inverse=True)
    graph = coo_array((np.ones(len(above)), tuple(numbers.reshape(2, -1))), shape=(len(teams), len(teams)))
    groups = connected_components(graph, connection="weak")[0]
    warnings = []
    if groups > 1:
        warnings.append(
            f"the league is disconnected: {groups} groups never meet, so strengths compare only within a group"
        )
    if connected_components(graph, connection="strong")[0] > groups:
        warnings.append(
            "some teams are unbeaten or winless, alone or as a group: their strengths are held finite "
            "by a small ridge, and have wide intervals"
        )
    return tuple(warnings)


def _interval(value: float, variance: float) -> tuple[float, float, float]:
    spread = Z95 * sqrt(variance)
    return float(value), float(value - spread), float(value + spread)


def _variances(pairs: Ids, wins: Floats, parameters: Floats, prior: Floats) -> Floats:
    """The parameters' variances, from the inverse of the full Hessian."""
    size = len(parameters)
    diagonal, curvature = np.empty(size), np.empty((len(pairs), 2))
    solver.evaluate(pairs, wins, parameters, prior, np.empty(size), diagonal, curvature)
    first, second, at_home = pairs.T
    hessian = np.zeros((size, size))
    np.add.at(hessian, (first, second), -curvature[:, 0])
    for row, weights in ((-2, curvature[:, 0] * at_home), (-1, curvature[:, 1])):
        hessian[row] = np.bincount(first, weights, size) - np.bincount(second, weights, size)
    hessian[-1, -2] = (curvature[:, 1] * at_home).sum()
    return centred_variances(hessian + hessian.T + np.diag(diagonal), size - 2)
