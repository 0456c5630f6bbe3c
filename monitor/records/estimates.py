"""Converts fits and drivers to the form that records publish."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any, cast

import numpy as np

from shiftwatch.connectors.wire.records import Driver, Estimate, Estimates, Goodness
from shiftwatch.core import results
from shiftwatch.core.models.attachment.estimates import is_on_bound
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Z95, Fit, Strengths

MEANINGS = {
    "delta": "Spread of attention",
    "delta_in": "Spread of attention",
    "delta_out": "Spread of activity",
    "alpha": "New to known accounts",
    "beta": "Known to known accounts",
    "gamma": "Known to new accounts",
    "xi": "New to new accounts",
    "rho": "New account to itself",
    "iota_in": "Tail index of in-degrees",
    "iota_out": "Tail index of out-degrees",
    "home_advantage": "Home advantage",
    "draw": "Chance of a draw",
}
"""A label for each model parameter, for people to read."""
MECHANISM_MEANINGS = {
    "new": "To new accounts",
    "self": "To oneself",
    "degree": "To popular accounts",
    "uniform": "To random accounts",
    "trending": "To what is trending",
    "repeat": "To earlier targets",
    "reply": "Replies",
}
"""The same for each mechanism."""
_DECIMALS = 6
"""Decimal places published. Further digits are rounding noise, and would make records differ between processors."""
_INFINITY_STAND_IN = 1e12
"""Published in place of a value that is not finite, which JSON cannot hold."""


def rounded(value: float) -> float:
    """Rounds a value for publishing. The result is finite, and never -0.0."""
    if isfinite(value):
        return round(float(value), _DECIMALS) + 0.0
    return -_INFINITY_STAND_IN if value < 0 else _INFINITY_STAND_IN


def estimates(fit: Fit, names: NameTable, most: int | None = None) -> Estimates:
    """Returns a fit's estimates, with the strengths of at most `most` teams."""
    found: dict[str, Any] = _published(fit.parameters)
    if fit.strengths and len(fit.strengths.teams):
        found["strengths"] = by_team(fit.strengths, names, most)
    return cast(Estimates, found)


def assessment(fit: Fit) -> dict[str, Any]:
    """Returns the fields that stand beside the estimates of a segment, where it has them: `fit` and `mechanisms`."""
    fields: dict[str, Any] = {}
    if fit.goodness:
        fields["fit"] = Goodness(verdict=fit.goodness.verdict, reason=fit.goodness.reason)
    if fit.mechanisms:
        fields["mechanisms"] = _published(fit.mechanisms)
    return fields


def _published(found: Mapping[str, results.Estimate]) -> dict[str, Estimate]:
    return {
        name: Estimate(value=rounded(estimate.value), low=rounded(estimate.low), high=rounded(estimate.high))
        for name, estimate in found.items()
    }


def by_team(strengths: Strengths, names: NameTable, most: int | None) -> dict[str, Estimate]:
    """Returns the strengths of the best `most` teams, or of all, with their 95% intervals."""
    rows = np.round(strengths.values + Z95 * np.outer([0, -1, 1], strengths.errors), _DECIMALS) + 0.0
    order = np.argsort(-rows[int(strengths.cautious)], kind="stable")
    # The best takes up the rounding, so that the published values sum to zero.
    rows[0, order[0]] = round(rows[0, order[0]] - rows[0].sum(), _DECIMALS)
    columns = zip(strengths.teams[order[:most]].tolist(), *rows[:, order[:most]].tolist(), strict=True)
    return {names[team]: {"value": value, "low": low, "high": high} for team, value, low, high in columns}


def parameters(found: Estimates) -> dict[str, Estimate]:
    """Returns every estimate except the teams' strengths."""
    return {name: cast(Estimate, estimate) for name, estimate in found.items() if name != "strengths"}


def measured(found: Estimates) -> dict[str, Estimate]:
    """Returns the `parameters` other than those on a bound, whose values mean nothing."""
    return {name: own for name, own in parameters(found).items() if not is_on_bound(name, own["value"])}


def drivers(movers: Sequence[results.Driver], names: NameTable) -> list[Driver]:
    return [
        Driver(name=names[m.node], role=m.role, before=rounded(m.before), after=rounded(m.after), events=m.events)
        for m in movers
    ]
