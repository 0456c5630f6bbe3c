"""Judges the papers' model by the share of the edges that follow mechanisms which it lacks."""

from collections.abc import Mapping
from dataclasses import replace

from shiftwatch.core.models.goodness import combined
from shiftwatch.core.models.mixture.components import FROM_RECENT_PAST
from shiftwatch.core.results import Estimate, Fit, Goodness

_ROUGH_SHARE = 0.1
_POOR_SHARE = 0.3
"""The fit is rough, or poor, if the mechanisms that the model lacks surely have this share of the edges."""
_MIN_EDGES_FOR_TRENDS = 10_000
"""In a younger network most attention is recent, so `trending` cannot be told from `degree`."""


def with_mechanisms(fit: Fit, shares: Mapping[str, Estimate], age: int) -> Fit:
    """The fit with these shares, and with a verdict that allows for them. The stream has had `age` edges."""
    if not shares:
        return fit
    lacking = [name for name in FROM_RECENT_PAST if name != "trending" or age >= _MIN_EDGES_FOR_TRENDS]
    least = sum(shares[name].low for name in lacking)
    own = None
    if least >= _ROUGH_SHARE:
        share = sum(shares[name].value for name in FROM_RECENT_PAST)
        reason = f"{share:.0%} of the edges repeat, reply or follow a trend, which the model leaves out."
        own = Goodness("rough" if least < _POOR_SHARE else "poor", reason)
    return replace(fit, mechanisms=shares, goodness=combined(own, fit.goodness))
