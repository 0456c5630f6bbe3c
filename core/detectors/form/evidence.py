"""The evidence of an alert about a league."""

from typing import TYPE_CHECKING

import numpy as np

from shiftwatch.core.detectors.evidence import bounds_around, examples, means, times_at
from shiftwatch.core.detectors.outputs import Alert, Evidence

if TYPE_CHECKING:
    from shiftwatch.core.detectors.form.detector import FormDetector

_MAX_TEAM_BEFORE = 30
"""The most of a team's matches that its chart shows before the change."""
_MAX_TEAM_SINCE = 60
"""The most of a team's matches that its chart shows after the change."""
_MIN_LEAGUE_BEFORE = 600
"""The fewest matches that a chart of home advantage or draws shows before the change, if the buffer holds them."""
_LEAGUE_POINTS = 16
"""The number of bins that such a chart aims for."""
_CENTRE_MATCHES = 200
"""A rating chart's zero is the mean rating over the matches that it spans, and this number before them."""


def league_evidence(alert: Alert, ratings: "FormDetector") -> Evidence | None:
    """Charts the lead team's rating, or else the league's share of draws or of home sides' points."""
    finding, now, buffer = alert.finding, alert.now.index, ratings.buffer
    start, oldest = finding.position.index, max(buffer.oldest_index(now), ratings.born)
    if "strengths" in finding.signals and finding.drivers:
        team, matches = (finding.lead or finding.drivers[0]).node, buffer.matches(oldest, now)
        own = np.flatnonzero((matches.first == team) | (matches.second == team))
        cut = int(np.searchsorted(own, start - oldest))
        own, since = own[max(cut - _MAX_TEAM_BEFORE, 0) : cut + _MAX_TEAM_SINCE], own[cut : cut + _MAX_TEAM_SINCE]
        if not len(own):
            return None
        trace, hosts = ratings.traced(oldest, now), matches.first[own] == team
        around = trace[max(own[0] - _CENTRE_MATCHES, 0) : own[-1] + 1]
        centre = (around["first"].mean(dtype=np.float64) + around["second"].mean(dtype=np.float64)) / 2
        levels = ratings.scale * (np.where(hosts, trace["first"][own], trace["second"][own]) - centre)
        outcomes = np.where(hosts, 1, -1) * matches.outcomes[own]
        results = outcomes, np.where(hosts, matches.second[own], matches.first[own]).astype(np.int64)
        shown = oldest + own, times_at(buffer, oldest + own, now), levels, examples(buffer, oldest + since, now)
        return Evidence("rating", "The rating of {name}, match by match", *shown, team, results=results)
    bounds = bounds_around(buffer, start, now, _MIN_LEAGUE_BEFORE, _LEAGUE_POINTS)
    matches, about_draws = buffer.matches(begin := int(bounds[0]), now), finding.signals[0] == "draw"
    counted = matches.outcomes == 0 if about_draws else matches.home > 0
    values = means(counted, bounds)
    if not about_draws:
        values = (1 + means(counted * matches.outcomes, bounds) / np.maximum(values, 1e-9)) / 2
    indices = begin + np.flatnonzero(counted)
    events = examples(buffer, indices[indices >= start], now)
    title = "Share of matches that were drawn" if about_draws else "Share of the points that home sides took"
    times = times_at(buffer, bounds, now)
    return Evidence("draw" if about_draws else "home_advantage", title, bounds, times, values, events)
