"""Data for the top of a stream's page: volume and top accounts for edges, or the table and ratings for a league."""

from typing import Any

import numpy as np

from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.detectors.detector_set import DetectorSet
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.evidence import means, times_at
from shiftwatch.core.detectors.form.detector import FormDetector
from shiftwatch.core.detectors.model import FORM_DETECTOR
from shiftwatch.core.detectors.timeline import Timeline
from shiftwatch.core.native.arrays import Floats, Ids, Ints, most_common
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Z95
from shiftwatch.core.units import HOUR, NO_TIME, SECOND
from shiftwatch.monitor.alerts.evidence import RESULTS, listed

View = dict[str, Any]
"""JSON data for a page to draw."""

_MAX_CHART_POINTS = 240
"""Points in a full-size chart."""
_MAX_SPARKLINE_POINTS = 40
"""Points in a sparkline."""
_MAX_LISTED_ACCOUNTS = 8
"""Accounts in each list of top or rising accounts."""
_MAX_RECENT_EDGES = 2000
"""The recent edges are the last tenth of the stream, up to this count. They are compared with ten times as many."""
_MIN_RECENT_EDGES = 200
"""Edges that count as recent even where a tenth of the stream is fewer."""
_MIN_RISING_Z_SCORE = 3.0
"""Poisson standard deviations by which a rising account exceeds its expected count. The count must also double."""
_MAX_TABLE_TEAMS = 200
"""Rows in a league's table."""
_MAX_CHART_TEAMS = 100
"""Teams in the chart of ratings."""
_FORM_MATCHES = 5
"""A team's latest matches, for which the table shows its results and its change in rating."""


def picture(detectors: DetectorSet, names: NameTable) -> View:
    """Returns the chart data of a stream of either kind, or an empty dictionary if there is nothing to draw."""
    if not _can_draw(detectors):
        return {}
    if detectors.form:
        return league_picture(detectors.form, names)
    timeline = detectors.others.get("timeline")
    return edge_picture(detectors.buffer, names, timeline if isinstance(timeline, Timeline) else None)


def spark(detectors: DetectorSet, names: NameTable) -> View | None:
    """Returns the sparkline for the list of streams: the leader's rating, the volume, or the top account's share."""
    if not _can_draw(detectors):
        return None
    if detectors.form:
        leader = (table := detectors.form.table()).teams[np.argsort(-table.values)[:1]]
        values = [v for v in _ratings(detectors.form, leader, _MAX_SPARKLINE_POINTS)[1].ravel().tolist() if v == v]
        return {"title": f"Rating of {names[leader[0]]}", "values": listed(np.array(values))} if len(leader) else None
    buffer, now, oldest = detectors.buffer, detectors.now, detectors.buffer.oldest_index(detectors.now)
    step = (now - oldest) // 2000 + 1
    found = _volume(np.arange(oldest, now, step), buffer.get("times", oldest, now)[::step], _MAX_SPARKLINE_POINTS)
    found = found or _leader_share(buffer, names, _MAX_SPARKLINE_POINTS)
    return {"title": found["title"], "values": found["values"], "from_zero": True}


def _can_draw(detectors: DetectorSet) -> bool:
    return detectors.now > 0 and FORM_DETECTOR.name not in detectors.failures


def edge_picture(buffer: EventBuffer, names: NameTable, timeline: Timeline | None = None) -> View:
    """Returns the volume chart and the top and rising accounts. `timeline` extends the chart back past the buffer."""
    oldest, now = buffer.oldest_index(buffer.end), buffer.end
    indices, times = np.arange(oldest, now), buffer.get("times", oldest, now)
    whole = latest = _volume(indices, times, _MAX_CHART_POINTS)
    if timeline and oldest:
        earlier = timeline.indices < oldest
        whole = _volume(
            np.append(timeline.indices[earlier], indices), np.append(timeline.times[earlier], times), _MAX_CHART_POINTS
        )
    # The latest edges get a chart of their own if they would be a sliver of the whole.
    chart_latest = whole and latest and 10 * latest["seconds"] < whole["seconds"]
    recent = min(max(min(now // 10, _MAX_RECENT_EDGES), _MIN_RECENT_EDGES), now)
    baseline_start = max(now - 11 * recent, oldest)
    sides = {"target": buffer.get("second", baseline_start, now), "source": buffer.get("first", baseline_start, now)}
    accounts = {role: _accounts(ends[:-recent], ends[-recent:], names) for role, ends in sides.items()}
    chart = whole or _leader_share(buffer, names, _MAX_CHART_POINTS)
    return {"chart": chart, "latest": latest if chart_latest else None, "recent": recent, "accounts": accounts}


def league_picture(ratings: FormDetector, names: NameTable) -> View:
    """Returns a league's table, with each team's recent form, and the teams' ratings over time."""
    table, now = ratings.table(), ratings.now
    order, oldest = np.argsort(-table.values, kind="stable"), max(ratings.buffer.oldest_index(now), ratings.born)
    sides, levels = _sides(ratings, oldest)
    outcomes = np.outer(ratings.buffer.get("outcomes", oldest, now), [1, -1]).ravel()
    by_team = np.argsort(sides, kind="stable")
    firsts, ends = (np.searchsorted(sides[by_team], table.teams, side) for side in ("left", "right"))
    form_starts = np.maximum(ends - 1 - _FORM_MATCHES, firsts).clip(0, len(sides) - 1)
    moves = np.where(ends > firsts, levels[by_team[ends - 1]] - levels[by_team[form_starts]], 0)
    former_places = np.argsort(np.argsort(moves - table.values, kind="stable"))
    rows = [
        {
            "name": names[table.teams[k]],
            "rating": round(float(table.values[k]), 3),
            "doubt": round(Z95 * float(table.errors[k]), 3),
            "form": [RESULTS[o] for o in outcomes[by_team[max(ends[k] - _FORM_MATCHES, firsts[k]) : ends[k]]]],
            "move": round(float(moves[k]), 3),
            "places": int(former_places[k]) - place,
        }
        for place, k in enumerate(order[:_MAX_TABLE_TEAMS].tolist())
    ]
    others = np.setdiff1d(sides, table.teams).astype(np.int64)
    drawn = np.append(table.teams[order], others[~ratings.buffer.forgotten(others)])[:_MAX_CHART_TEAMS]
    indices, series = _ratings(ratings, drawn, _MAX_CHART_POINTS)
    lines = [
        {"name": names[team], "values": [None if v != v else v for v in row]}
        for team, row in zip(drawn, series.round(2).tolist(), strict=True)
    ]
    history = {
        "indices": indices.tolist(),
        "times": list(map(format_time, times_at(ratings.buffer, indices, now).tolist())),
    }
    return {"table": rows, "active": len(order), "form_over": _FORM_MATCHES, "history": history | {"teams": lines}}


def _sides(ratings: FormDetector, oldest: int) -> tuple[Ids, Floats]:
    """Returns two entries for each match since `oldest`: each team's id, and its rating after the match."""
    matches, trace = ratings.buffer.matches(oldest, ratings.now), ratings.traced(oldest, ratings.now)
    levels = np.stack([trace["first"], trace["second"]], axis=1).ravel().astype(np.float64)
    return np.stack([matches.first, matches.second], axis=1).ravel(), ratings.scale * levels


def _ratings(ratings: FormDetector, teams: Ints, points: int) -> tuple[Ints, Floats]:
    """Splits the buffered matches into stretches. Returns each stretch's last index, and a row of ratings per team.

    A rating is relative to the mean of the teams that played in the stretch, and is NaN if the team did not play.
    """
    oldest = max(ratings.buffer.oldest_index(ratings.now), ratings.born)
    sides, levels = _sides(ratings, oldest)
    count = max(min(points, int(len(sides) / 2 / min(max(ratings.league[0]["gap"], 1), 20))), 1)
    stretches = np.arange(len(sides)) // 2 * count // (len(sides) // 2)
    centres = np.bincount(stretches, levels) / np.bincount(stretches)
    row_of, series = np.full(len(ratings.teams), len(teams)), np.full((len(teams) + 1, count), np.nan)
    row_of[teams] = np.arange(len(teams))
    series[row_of[sides], stretches] = levels - centres[stretches]
    return oldest + np.cumsum(np.bincount(stretches)) // 2 - 1, series[:-1]


def _volume(indices: Ints, times: Ints, points: int) -> View | None:
    """Returns edges per hour, from the indices and times of a sample of edges. Outlying timestamps are ignored."""
    indices, times = indices[times != NO_TIME], np.sort(times[times != NO_TIME])
    if len(times) < 2:
        return None
    low, high = (float(times[round(part * (len(times) - 1))]) for part in (0.002, 0.998))
    kept = (times >= 2 * low - high) & (times <= 2 * high - low)
    indices, times = indices[kept], times[kept]
    if (time_steps := int(np.count_nonzero(np.diff(times)))) < 1:
        return None
    bounds = np.linspace(0, times[-1] - times[0], min(points, max(min(time_steps, len(times) // 5), 1)) + 1)
    counted = np.interp(bounds, times - times[0], indices)
    counted[0] = indices[0]
    rates = np.diff(counted) / np.diff(bounds) * HOUR
    shown = list(map(format_time, (times[0] + bounds.astype(np.int64)).tolist()))
    where = {"indices": counted.astype(np.int64).tolist(), "times": shown, "seconds": float(bounds[-1]) / SECOND}
    return {"measure": "volume", "title": "Edges an hour", "values": listed(rates), **where}


def _leader_share(buffer: EventBuffer, names: NameTable, points: int) -> View:
    """Returns the share of edges that went to the current top target, for a stream that has no times."""
    oldest, now = buffer.oldest_index(buffer.end), buffer.end
    targets = buffer.get("second", oldest, now)
    ((leader, _),) = most_common(targets[-_MAX_RECENT_EDGES:], 1)
    bounds = np.linspace(oldest, now, min(points, (now - oldest) // 100 + 1) + 1).astype(np.int64)
    where = {"indices": bounds.tolist(), "times": [None] * len(bounds)}
    title = f"Share of edges that went to {names[leader]}"
    return {"measure": "share", "title": title, "values": listed(means(targets == leader, bounds)), **where}


def _accounts(before: Ids, now: Ids, names: NameTable) -> View:
    """Returns the accounts with the most edges in `now`, and those whose share has risen most since `before`."""
    nodes, counts = np.unique(now, return_counts=True)
    known = np.sort(before)
    earlier = np.searchsorted(known, nodes, "right") - np.searchsorted(known, nodes)
    expected = (earlier + 1) * len(now) / max(len(before), 1)
    z_scores = np.where(counts >= 2 * expected, (counts - expected) / np.sqrt(expected + 1), 0)

    def shown(order: Ints) -> list[View]:
        return [
            {
                "name": names[nodes[k]],
                "before": int(earlier[k]) / len(before) if len(before) else None,
                "after": int(counts[k]) / len(now),
                "events": int(counts[k]),
            }
            for k in order[:_MAX_LISTED_ACCOUNTS]
        ]

    by_z_score = np.argsort(-z_scores, kind="stable")
    rising = by_z_score[z_scores[by_z_score] > _MIN_RISING_Z_SCORE]
    return {"top": shown(np.argsort(-counts, kind="stable")), "rising": shown(rising)}
