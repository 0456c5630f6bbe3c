"""Judges the papers' model by the share of the edges that follow mechanisms which it lacks."""

from dataclasses import replace

from shiftwatch.core.models.attachment.goodness import widened
from shiftwatch.core.models.goodness import combined
from shiftwatch.core.models.mixture.components import FROM_RECENT_PAST
from shiftwatch.core.models.mixture.totals import Shares
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Fit, Goodness

_ROUGH_SHARE = 0.1
_POOR_SHARE = 0.3
"""The fit is rough, or poor, if the mechanisms that the model lacks surely have this share of the edges."""
_MAX_SHARE = 0.95
"""A larger share widens the intervals no further."""


def with_mechanisms(fit: Fit, shares: Shares) -> Fit:
    """The fit with these shares, and with a verdict and intervals that allow for them."""
    if not shares:
        return fit
    least = sum(shares[name].low for name in FROM_RECENT_PAST)
    if least < _ROUGH_SHARE:
        return replace(fit, mechanisms=shares)
    # These edges follow from earlier ones, so they are no independent evidence.
    fit = widened(fit, 1 / (1 - min(least, _MAX_SHARE)))
    share = sum(shares[name].value for name in FROM_RECENT_PAST)
    reason = f"{share:.0%} of the edges repeat, reply or follow a trend, which the model leaves out."
    own = Goodness("rough" if least < _POOR_SHARE else "poor", reason)
    return replace(fit, mechanisms=shares, goodness=combined(own, fit.goodness))


def is_beyond_papers(*shares: Shares) -> bool:
    """Whether the mechanisms that the papers' model lacks have a visible part in any of these sets of shares."""
    return any(sum(own[name].value for name in FROM_RECENT_PAST) >= MIN_VISIBLE_MOVE for own in shares)
