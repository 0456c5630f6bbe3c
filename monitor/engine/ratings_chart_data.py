"""Data for the top of the page of a stream of matches or races: the table, and the ratings over time."""

from typing import Any

import numpy as np

from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.episodes.evidence import times_at
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Floats, Ints
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Z95, Strengths
from shiftwatch.core.signals.league.detector import LeagueDetector
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.monitor.records.evidence import RESULTS, listed

_MAX_TABLE_ROWS = 200
_MAX_CHART_TEAMS = 100
"""Competitors in the chart of ratings."""
_FORM_EVENTS = 5
"""A competitor's latest matches or races, for which the table shows its results and its change in rating."""


def ratings_picture(rater: LeagueDetector, names: NameTable, points: int) -> dict[str, Any]:
    """Returns the table, with each competitor's recent form, and the ratings at up to `points` times."""
    table, seen = rater.table(), rater.appearances(rater.oldest_index, rater.now)
    others = np.setdiff1d(seen.competitors, table.teams)
    drawn = np.append(table.teams[table.order], others[~rater.buffer.forgotten(others)])[:_MAX_CHART_TEAMS]
    indices, series = _ratings(seen, rater.gap, drawn, points)
    lines = [
        {"name": names[team], "values": [None if v != v else v for v in row]}
        for team, row in zip(drawn, series.round(2).tolist(), strict=True)
    ]
    times = list(map(format_time, times_at(rater.buffer, indices, rater.now).tolist()))
    picture = {
        "table": _rows(table, seen, names, isinstance(rater, RaceLeague)),
        "active": len(table.teams),
        "form_over": _FORM_EVENTS,
        "history": {"indices": indices.tolist(), "times": times, "teams": lines},
    }
    if isinstance(rater, RaceLeague):
        picture["teams"] = _rows(
            rater.team_table(), rater.appearances(rater.oldest_index, rater.now, True), names, True
        )
    return picture


def leader_spark(rater: LeagueDetector, names: NameTable, points: int) -> dict[str, Any] | None:
    """Returns the rating of the competitor at the top of the table, as a sparkline."""
    if not len(leader := (table := rater.table()).teams[table.order[:1]]):
        return None
    values = _ratings(rater.appearances(rater.oldest_index, rater.now), rater.gap, leader, points)[1].ravel()
    return {"title": f"Rating of {names[leader[0]]}", "values": listed(values[values == values])}


def _rows(table: Strengths, seen: Appearances, names: NameTable, races: bool) -> list[dict[str, Any]]:
    """Returns a table's top rows. Form is a list of results, or of places, where 0 is for not finishing."""
    seen = seen.only(np.argsort(seen.competitors, kind="stable"))
    firsts, ends = (np.searchsorted(seen.competitors, table.teams, side) for side in ("left", "right"))
    ratings = np.append(seen.ratings, 0.0)
    moves = np.where(ends > firsts, ratings[ends - 1] - ratings[np.maximum(ends - 1 - _FORM_EVENTS, firsts)], 0)
    former_places = np.argsort(np.argsort(moves - table.merits, kind="stable"))
    return [
        {
            "name": names[table.teams[k]],
            "rating": round(float(table.values[k]), 3),
            "doubt": round(Z95 * float(table.errors[k]), 3),
            "form": [
                int(result) if races else RESULTS[result]
                for result in seen.results[max(ends[k] - _FORM_EVENTS, firsts[k]) : ends[k]]
            ],
            "move": round(float(moves[k]), 3),
            "places": int(former_places[k]) - place,
        }
        for place, k in enumerate(table.order[:_MAX_TABLE_ROWS].tolist())
    ]


def _ratings(seen: Appearances, gap: float, teams: Ints, points: int) -> tuple[Ints, Floats]:
    """Splits the events into stretches. Returns each stretch's last index, and a row of ratings for each of `teams`.

    A rating is relative to the mean of those who competed in the stretch, and is NaN for one who did not.
    """
    first, events = int(seen.indices[0]), int(seen.indices[-1] - seen.indices[0]) + 1
    count = max(min(points, int(events / min(max(gap, 1), 20))), 1)
    stretches = (seen.indices - first) * count // events
    centres = np.bincount(stretches, seen.ratings) / np.bincount(stretches)
    row_of = np.full(max(seen.competitors.max(), teams.max(initial=0)) + 1, len(teams))
    row_of[teams], series = np.arange(len(teams)), np.full((len(teams) + 1, count), np.nan)
    series[row_of[seen.competitors], stretches] = seen.ratings - centres[stretches]
    return seen.indices[np.cumsum(np.bincount(stretches)) - 1], series[:-1]
