"""Forecasts under Davidson's model, from fixed parameters. See `matches.py` for η and ν."""

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Floats, Table, row_type

FORECAST = row_type(advantage=np.float64, log_nu=np.float64)
"""Davidson's η and log ν for one match."""


def from_parameters(matches: Matches, strengths: Floats, home_advantage: float, log_nu: float) -> Table:
    """A `FORECAST` row for each match, from fixed parameters."""
    forecasts = np.empty(len(matches), FORECAST)
    rows, signs, members = matches.appearances
    forecasts["advantage"] = np.bincount(rows, signs * strengths[members], len(matches)) + matches.home * home_advantage
    forecasts["log_nu"] = log_nu
    return forecasts


def chances(forecasts: Table) -> tuple[Floats, Floats]:
    """The chances that the first side wins, and that it loses."""
    root = np.exp(forecasts["advantage"] / 2)
    total = root + 1 / root + np.exp(forecasts["log_nu"])
    return root / total, 1 / (root * total)


def log_chances(forecasts: Table, outcomes: Array) -> Floats:
    """The log of the chance that each forecast gave to its outcome."""
    half, log_nu = forecasts["advantage"] / 2, forecasts["log_nu"]
    numerator = np.where(outcomes == 0, log_nu, outcomes * half)
    return np.asarray(numerator - np.log(2 * np.cosh(half) + np.exp(log_nu)))
