"""The evidence of an alert about a league."""

from dataclasses import replace

import numpy as np

from shiftwatch.core.episodes.evidence import bounds_around, examples, means, times_at
from shiftwatch.core.episodes.outputs import Alert, Evidence
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.signals.league.detector import LeagueDetector
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.match_buffer import MatchBuffer

_MAX_TEAM_BEFORE = 30
"""The most of a team's matches that its chart shows before the change."""
_MAX_TEAM_SINCE = 60
"""The most of a team's matches that its chart shows after the change."""
_MIN_LEAGUE_BEFORE = 600
"""The fewest matches that a chart of home advantage or draws shows before the change, if the buffer holds them."""
_LEAGUE_POINTS = 16
"""The number of bins that such a chart aims for."""
_CENTRE_EVENTS = 200
"""A rating chart's zero is the mean rating over the events that it spans, and this number before them."""


def rating_chart(alert: Alert, everyone: Appearances, buffer: EventBuffer) -> tuple[Evidence, Appearances] | None:
    """Charts the rating of an alert's lead.

    Returns the evidence without examples, and the appearances that it shows.
    """
    finding = alert.finding
    now = alert.now.index
    team = (finding.lead or finding.drivers[0]).node
    own = np.flatnonzero(everyone.competitors == team)
    cut = int(np.searchsorted(everyone.indices[own], finding.position.index))
    if not len((shown := everyone.only(own[max(cut - _MAX_TEAM_BEFORE, 0) : cut + _MAX_TEAM_SINCE])).indices):
        return None
    around = (everyone.indices >= shown.indices[0] - _CENTRE_EVENTS) & (everyone.indices <= shown.indices[-1])
    levels = shown.ratings - everyone.ratings[around].mean()
    times = times_at(buffer, shown.indices, now)
    return Evidence("rating", "The rating of {name}", shown.indices, times, levels, {}, team), shown


def league_evidence(alert: Alert, ratings: LeagueDetector, buffer: MatchBuffer) -> Evidence | None:
    """Charts the lead team's rating, or else the league's share of draws or of home sides' points."""
    finding = alert.finding
    now = alert.now.index
    start = alert.finding.position.index
    if "strengths" in finding.signals and finding.drivers:
        oldest = ratings.oldest_index
        own = buffer.matches_of((finding.lead or finding.drivers[0]).node, oldest, now)
        first_shown = int(own[own < start][-_MAX_TEAM_BEFORE:].min(initial=start))
        charted = rating_chart(alert, ratings.appearances(max(first_shown - _CENTRE_EVENTS, oldest), now), buffer)
        if not charted:
            return None
        chart, shown = charted
        lineups = buffer.get("lineups", oldest, now)[shown.indices - oldest]
        opponents = lineups[np.arange(len(lineups)), (lineups[:, 0] == chart.node).any(axis=1).astype(np.int64)]
        events = examples(buffer, shown.indices[shown.indices >= start], now)
        return replace(chart, title=f"{chart.title}, match by match", events=events, results=(shown.results, opponents))
    bounds = bounds_around(buffer, start, now, _MIN_LEAGUE_BEFORE, _LEAGUE_POINTS)
    matches = buffer.matches(begin := int(bounds[0]), now)
    about_draws = finding.signals[0] == "draw"
    counted = matches.outcomes == 0 if about_draws else matches.home > 0
    values = means(counted, bounds)
    if not about_draws:
        values = (1 + means(counted * matches.outcomes, bounds) / np.maximum(values, 1e-9)) / 2
    indices = begin + np.flatnonzero(counted)
    events = examples(buffer, indices[indices >= start], now)
    title = "Share of matches that were drawn" if about_draws else "Share of the points that home sides took"
    times = times_at(buffer, bounds, now)
    return Evidence("draw" if about_draws else "home_advantage", title, bounds, times, values, events)
