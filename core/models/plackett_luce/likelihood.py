"""The Plackett-Luce likelihood, at a cost that is linear in the number of starters.

A tie is handled by Efron's approximation, as in Cox regression. Those who tie for last only count as beaten.
"""

from math import exp, log

import numpy as np

from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.native.arrays import Floats, Ids, Ints, kernel

_MAX_STRENGTH = 300.0
"""Strengths are clipped to this, so that a wild trial step cannot overflow."""


def log_likelihoods(races: Races, strengths: Floats) -> tuple[Floats, Floats]:
    """Each race's log-likelihood, and the gradient of their sum."""
    values, gradient = np.zeros(len(races)), np.zeros(len(strengths))
    _evaluate(races.bounds, races.competitors, races.places, strengths, values, gradient, np.zeros((0, 0)))
    return values, gradient


def hessian(races: Races, strengths: Floats) -> Floats:
    """The Hessian of the negative log-likelihood. Its cost is quadratic in the number of starters."""
    values, gradient, matrix = np.zeros(len(races)), np.zeros(len(strengths)), np.zeros((len(strengths),) * 2)
    _evaluate(races.bounds, races.competitors, races.places, strengths, values, gradient, matrix)
    return matrix


def curvature(races: Races, teams: int) -> Floats:
    """The expected diagonal of the Hessian, if all strengths were equal."""
    sizes = races.sizes
    harmonic = np.cumsum(1 / np.arange(1, sizes.max(initial=1) + 1))[sizes - 1]
    return np.asarray(np.bincount(races.competitors, np.repeat(1 - harmonic / sizes, sizes), teams), np.float64)


@kernel
def _evaluate(
    bounds: Ints, competitors: Ids, places: Floats, strengths: Floats, values: Floats, gradient: Floats, matrix: Floats
) -> None:
    """Adds each race's terms to `values` and `gradient`, and to the Hessian `matrix` unless that is empty."""
    weights, left = np.empty(len(competitors)), np.empty(len(competitors))
    by_id = np.zeros(len(strengths))
    for race in range(len(values)):
        start, end, total = bounds[race], bounds[race + 1], 0.0
        for k in range(end - 1, start - 1, -1):
            i = competitors[k]
            if not by_id[i]:
                by_id[i] = exp(min(max(strengths[i], -_MAX_STRENGTH), _MAX_STRENGTH))
            weights[k] = by_id[i]
            left[k] = total = total + weights[k]
        # Over the places that are decided so far: the sums of 1/D and 1/D², where D is the weight of those left.
        hazard = square = 0.0
        while start < end:
            stop, tied = start, 0.0
            while stop < end and places[stop] == places[start]:
                tied, stop = tied + weights[stop], stop + 1
            own, among, across = hazard, square, square
            for k in range(start, stop if stop < end else start):
                share = 1 - (k - start) / (stop - start)
                inverse = 1 / (left[stop] + share * tied)
                values[race] += log(weights[k] * inverse)
                gradient[competitors[k]] += 1
                own, among, across = own + share * inverse, among + (share * inverse) ** 2, across + share * inverse**2
                hazard, square = hazard + inverse, square + inverse**2
            for k in range(start, stop):
                i = competitors[k]
                gradient[i] -= weights[k] * own
                for other in range(k + 1, end if len(matrix) else 0):
                    j, joint = competitors[other], weights[k] * weights[other] * (among if other < stop else across)
                    matrix[i, j], matrix[j, i] = matrix[i, j] - joint, matrix[j, i] - joint
                    matrix[i, i], matrix[j, j] = matrix[i, i] + joint, matrix[j, j] + joint
            start = stop
