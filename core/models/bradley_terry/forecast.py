"""Forecasts under Davidson's model, from fixed parameters: the strengths, home advantage and log ν."""

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Floats


def chances(matches: Matches, parameters: Floats) -> tuple[Floats, Floats]:
    """The chances that the first side wins, and that it loses."""
    root = np.exp(_advantages(matches, parameters) / 2)
    total = root + 1 / root + np.exp(parameters[-1])
    return root / total, 1 / (root * total)


def log_chances(matches: Matches, parameters: Floats) -> Floats:
    """The log of the chance of each match's outcome."""
    half = _advantages(matches, parameters) / 2
    numerator = np.where(matches.outcomes == 0, parameters[-1], matches.outcomes * half)
    return np.asarray(numerator - np.log(2 * np.cosh(half) + np.exp(parameters[-1])))


def _advantages(matches: Matches, parameters: Floats) -> Floats:
    """Each match's η, as in `matches.py`."""
    if matches.lineups is None:
        leads = parameters.take(matches.first) - parameters.take(matches.second)
    else:
        rows, signs, members = matches.appearances
        leads = np.asarray(np.bincount(rows, signs * parameters[members], len(matches)), np.float64)
    return np.asarray(leads + matches.home * parameters[-2])
