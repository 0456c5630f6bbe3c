"""The evidence of an alert about a league."""

import numpy as np

from shiftwatch.core.live.exhibits import bounds_around, examples, means, times_at
from shiftwatch.core.live.findings import Alert, Exhibit
from shiftwatch.core.ratings.watcher import Ratings

# A team's matches: so many before the change, and at most so many since.
_BEFORE, _SINCE = 30, 60
# A league's: at least so many before it, in so many stretches.
_LEAGUE_BEFORE, _STRETCHES = 600, 16
# Zero is the average of the teams in so many of the league's matches.
_CENTRED_ON = 200


def league_exhibit(alert: Alert, ratings: Ratings) -> Exhibit | None:
    finding, now, ledger = alert.finding, alert.now.index, ratings.ledger
    start, floor = finding.position.index, max(ledger.floor(now), ratings.born)
    if "strengths" in finding.signals and finding.drivers:
        team, matches = (finding.lead or finding.drivers[0]).node, ledger.matches(floor, now)
        own = np.flatnonzero((matches.first == team) | (matches.second == team))
        cut = int(np.searchsorted(own, start - floor))
        own, since = own[max(cut - _BEFORE, 0) : cut + _SINCE], own[cut : cut + _SINCE]
        if not len(own):
            return None
        trace, hosts = ratings.traced(floor, now), matches.first[own] == team
        around = trace[max(own[0] - _CENTRED_ON, 0) : own[-1] + 1]
        centre = (around["first"].mean(dtype=np.float64) + around["second"].mean(dtype=np.float64)) / 2
        levels = ratings.scale * (np.where(hosts, trace["first"][own], trace["second"][own]) - centre)
        outcomes = np.where(hosts, 1, -1) * matches.outcomes[own]
        results = outcomes, np.where(hosts, matches.second[own], matches.first[own]).astype(np.int64)
        shown = floor + own, times_at(ledger, floor + own, now), levels, examples(ledger, floor + since, now)
        return Exhibit("rating", *shown, "team", team, results=results)
    bounds = bounds_around(ledger, start, now, _LEAGUE_BEFORE, _STRETCHES)
    matches, drawing = ledger.matches(begin := int(bounds[0]), now), finding.signals[0] == "draw"
    counted = matches.outcomes == 0 if drawing else matches.home > 0
    values = means(counted, bounds)
    if not drawing:
        values = (1 + means(counted * matches.outcomes, bounds) / np.maximum(values, 1e-9)) / 2
    places = begin + np.flatnonzero(counted)
    events = examples(ledger, places[places >= start], now)
    return Exhibit("draw" if drawing else "home_advantage", bounds, times_at(ledger, bounds, now), values, events)
