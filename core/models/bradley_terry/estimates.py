"""Estimates of strengths, home advantage and the chance of a draw, with intervals."""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.models.bradley_terry import solver
from shiftwatch.core.models.bradley_terry.matches import DRAW, Matches
from shiftwatch.core.native.arrays import Floats, Ids
from shiftwatch.core.results import Z95, Estimate, Fit, Strengths

SLIGHT_RIDGE = 0.01
"""The prior precision for reported fits. It keeps an unbeaten team finite, and moves no other estimate noticeably."""
FIRM_RIDGE = 0.5
"""The prior precision for short runs of matches. It offsets the likelihood ratio's small-sample excess over its χ²."""
_MAX_TEAMS_INVERTED = 1000
"""The most teams for which the Hessian is inverted. With more, standard errors come from its diagonal alone."""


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


def fit_matches(matches: Matches, ridge: float, most_inverted: int = _MAX_TEAMS_INVERTED) -> Fit:
    """Fits Davidson's model. Only teams that played appear, and home advantage and draws only if there were any."""
    present = matches.played(matches.teams) > 0
    teams, number = np.flatnonzero(present), (np.cumsum(present) - 1).astype(np.int32)
    compact = Matches(number[matches.first], number[matches.second], matches.outcomes, matches.home)
    pairs, wins = solver.win_counts(compact)
    draws = bool((matches.outcomes == DRAW).any())
    prior = ridge_prior(len(teams), ridge, draws)
    values, diagonal = best_parameters(pairs, wins, prior)
    variances = _variances(pairs, wins, values, prior) if len(teams) <= most_inverted else 1 / diagonal
    parameters = {}
    if matches.home.any():
        parameters["home_advantage"] = Estimate(*_interval(values[-2], variances[-2]))
    if draws:
        # The chance that equal teams draw on neutral ground.
        parameters["draw"] = Estimate(*(1 / (1 + 2 * exp(-x)) for x in _interval(values[-1], variances[-1])))
    return Fit(parameters, Strengths(teams, values[:-2] - values[:-2].mean(), np.sqrt(variances[:-2])))


def league_warnings(matches: Matches) -> tuple[str, ...]:
    """Warnings for a league in which some strengths have no finite estimate, because Ford's condition fails."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    teams = matches.teams
    absent = int((matches.played(teams) == 0).sum())
    above = np.append(matches.first[matches.outcomes >= DRAW], matches.second[matches.outcomes <= DRAW])
    below = np.append(matches.second[matches.outcomes >= DRAW], matches.first[matches.outcomes <= DRAW])
    graph = coo_array((np.ones(len(above)), (above, below)), shape=(teams, teams))
    groups = connected_components(graph, connection="weak")[0] - absent
    warnings = []
    if groups > 1:
        warnings.append(
            f"the league is disconnected: {groups} groups never meet, so strengths compare only within a group"
        )
    if connected_components(graph, connection="strong")[0] - absent > groups:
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
    covariance = np.linalg.inv(hessian + hessian.T + np.diag(diagonal))
    variances, strengths = covariance.diagonal().copy(), covariance[:-2, :-2]
    # Strengths are reported less their mean, which removes the direction that only the ridge fixes.
    variances[:-2] += strengths.mean() - 2 * strengths.mean(axis=1)
    return np.asarray(np.maximum(variances, 0))
