"""The evidence of an alert about a league."""

from typing import TYPE_CHECKING

import numpy as np

from shiftwatch.core.detectors.evidence import bounds_around, examples, means, times_at
from shiftwatch.core.detectors.outputs import Alert, Evidence

if TYPE_CHECKING:
    from shiftwatch.core.detectors.form.detector import FormDetector

# A team's matches: so many before the change, and at most so many since.
_BEFORE, _SINCE = 30, 60
# A league's: at least so many before it, in so many stretches.
_LEAGUE_BEFORE, _STRETCHES = 600, 16
# Zero is the average of the teams in so many of the league's matches.
_CENTRED_ON = 200


def league_evidence(alert: Alert, ratings: "FormDetector") -> Evidence | None:
    finding, now, buffer = alert.finding, alert.now.index, ratings.buffer
    start, oldest = finding.position.index, max(buffer.oldest_index(now), ratings.born)
    if "strengths" in finding.signals and finding.drivers:
        team, matches = (finding.lead or finding.drivers[0]).node, buffer.matches(oldest, now)
        own = np.flatnonzero((matches.first == team) | (matches.second == team))
        cut = int(np.searchsorted(own, start - oldest))
        own, since = own[max(cut - _BEFORE, 0) : cut + _SINCE], own[cut : cut + _SINCE]
        if not len(own):
            return None
        trace, hosts = ratings.traced(oldest, now), matches.first[own] == team
        around = trace[max(own[0] - _CENTRED_ON, 0) : own[-1] + 1]
        centre = (around["first"].mean(dtype=np.float64) + around["second"].mean(dtype=np.float64)) / 2
        levels = ratings.scale * (np.where(hosts, trace["first"][own], trace["second"][own]) - centre)
        outcomes = np.where(hosts, 1, -1) * matches.outcomes[own]
        results = outcomes, np.where(hosts, matches.second[own], matches.first[own]).astype(np.int64)
        shown = oldest + own, times_at(buffer, oldest + own, now), levels, examples(buffer, oldest + since, now)
        return Evidence("rating", "The rating of {name}, match by match", *shown, team, results=results)
    bounds = bounds_around(buffer, start, now, _LEAGUE_BEFORE, _STRETCHES)
    matches, drawing = buffer.matches(begin := int(bounds[0]), now), finding.signals[0] == "draw"
    counted = matches.outcomes == 0 if drawing else matches.home > 0
    values = means(counted, bounds)
    if not drawing:
        values = (1 + means(counted * matches.outcomes, bounds) / np.maximum(values, 1e-9)) / 2
    places = begin + np.flatnonzero(counted)
    events = examples(buffer, places[places >= start], now)
    title = "Share of matches that were drawn" if drawing else "Share of the points that home sides took"
    return Evidence(
        "draw" if drawing else "home_advantage", title, bounds, times_at(buffer, bounds, now), values, events
    )
