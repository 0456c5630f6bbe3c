"""Converts fits and drivers to the form that records publish."""

import json
from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any, cast

import numpy as np
from pydantic_core import to_json

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.connectors.wire.records import (
    Driver,
    Estimate,
    Estimates,
    Goodness,
    encode,
    encode_each,
    encode_members,
    merged,
)
from shiftwatch.core import results
from shiftwatch.core.models.attachment.estimates import is_on_bound
from shiftwatch.core.native.arrays import Floats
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


def estimates(fit: Fit, names: NameTable) -> Estimates:
    return cast(Estimates, json.loads(encoded_estimates(fit, names)))


def encoded_estimates(fit: Fit, names: NameTable, most: int | None = None) -> str:
    """Returns a fit's estimates as JSON, with the strengths of at most `most` teams."""
    found = encode(_published(fit.parameters))
    if fit.strengths and len(fit.strengths.teams):
        return merged(found, encode_members({"strengths": encoded_table(fit.strengths, names, most)}))
    return found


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


def encoded_table(strengths: Strengths, names: NameTable, most: int | None) -> str:
    """Returns, as JSON, the strengths of the best `most` teams, or of all, with their 95% intervals.

    The text is that of `encode`. It is made by column, since tables are most of what a large league publishes.
    """
    rows = np.round(strengths.values + Z95 * np.outer([0, -1, 1], strengths.errors), _DECIMALS) + 0.0
    order = np.argsort(-rows[int(strengths.cautious)], kind="stable")
    # The best takes up the rounding, so that the published values sum to zero.
    rows[0, order[0]] = round(rows[0, order[0]] - rows[0].sum(), _DECIMALS)
    order = order[:most]
    teams = encode_each(text_column(*names.texts(strengths.teams[order].astype(np.int64))).to_pylist())
    numbers = _encoded_numbers(rows.T[order].ravel())
    entries = [
        f'{team}: {{"value": {value}, "low": {low}, "high": {high}}}'
        for team, value, low, high in zip(teams, numbers[::3], numbers[1::3], numbers[2::3], strict=True)
    ]
    return "{" + ", ".join(entries) + "}"


def _encoded_numbers(values: Floats) -> list[str]:
    """pydantic writes numbers several times faster than Python, and alike unless either would use an exponent."""
    texts = to_json(values.tolist()).decode()[1:-1].split(",")
    for k in np.flatnonzero(~((np.abs(values) >= 1e-4) & (np.abs(values) < 1e9))).tolist():
        texts[k] = encode(values.item(k))
    return texts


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
