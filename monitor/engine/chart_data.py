"""Data for the top of a stream's page: volume and top accounts for edges. A league has its desk."""

import numpy as np

from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.episodes.evidence import means
from shiftwatch.core.models.mixture.components import MECHANISMS
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.native.arrays import Ids, Ints, most_common
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.league.detector import LeagueDetector
from shiftwatch.core.signals.mechanism.detector import MechanismDetector
from shiftwatch.core.signals.timeline import Timeline
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.units import HOUR, NO_TIME, SECOND
from shiftwatch.monitor.desk.forecaster import rater_of
from shiftwatch.monitor.records.evidence import listed
from shiftwatch.monitor.records.view import View

MAX_CHART_POINTS = 240
"""Points in a full-size chart."""
_MAX_MECHANISM_POINTS = 60
"""Points in the chart of mechanisms. Seven stacked shares are hard to read with more."""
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


def picture(detectors: DetectorSet, names: NameTable) -> View:
    """Returns the chart data of a stream of edges, or an empty dictionary if there is nothing to draw."""
    if not _can_draw(detectors) or rater_of(detectors):
        return {}
    timeline = detectors.others.get("timeline")
    drawn = edge_picture(detectors.buffer, names, timeline if isinstance(timeline, Timeline) else None)
    mechanism = detectors.find(MechanismDetector)
    if mechanism and isinstance(timeline, Timeline):
        drawn |= mechanism_picture(mechanism.totals(detectors.now), mechanism.origin, timeline.indices, timeline.times)
    return drawn


def mechanism_picture(totals: Totals, origin: int, indices: Ints, times: Ints) -> View:
    """Returns the mechanisms' shares over time. `totals` begin at `origin`, and the edges at `indices` have `times`."""
    bounds = totals.bounds(_MAX_MECHANISM_POINTS)
    if len(bounds) < 2 or not len(indices):
        return {}
    shares = dict(zip(MECHANISMS, totals.series(bounds).round(4).T.tolist(), strict=True))
    dates = np.maximum.accumulate(times[np.minimum(indices.searchsorted(origin + bounds), len(times) - 1)])
    shown = {"indices": (origin + bounds).tolist(), "times": list(map(format_time, dates.tolist())), "shares": shares}
    return {"mechanisms": shown}


def spark(detectors: DetectorSet, names: NameTable) -> View | None:
    """Returns the sparkline for the list of streams: the leader's rating, the volume, or the top account's share."""
    if not _can_draw(detectors):
        return None
    rater = rater_of(detectors)
    if rater:
        return _leader_spark(rater, names)
    buffer, now, oldest = detectors.buffer, detectors.now, detectors.buffer.oldest_index(detectors.now)
    step = (now - oldest) // 2000 + 1
    found = _volume(np.arange(oldest, now, step), buffer.get("times", oldest, now)[::step], _MAX_SPARKLINE_POINTS)
    found = found or _leader_share(buffer, names, _MAX_SPARKLINE_POINTS)
    return {"title": found["title"], "values": found["values"], "from_zero": True}


def _leader_spark(rater: LeagueDetector, names: NameTable) -> View | None:
    """The rating of the competitor at the top of the table."""
    table = rater.table()
    if not len(table.teams):
        return None
    leader = table.teams[table.order[0]]
    seen = rater.appearances(rater.oldest_index, rater.now)
    ratings = seen.ratings[seen.competitors == leader]
    values = ratings[:: -(len(ratings) // _MAX_SPARKLINE_POINTS + 1)][::-1]
    return {"title": f"Rating of {names[leader]}", "values": listed(values)}


def _can_draw(detectors: DetectorSet) -> bool:
    return detectors.now > 0 and (isinstance(detectors.buffer, EdgeBuffer) or rater_of(detectors) is not None)


def edge_picture(buffer: EventBuffer, names: NameTable, timeline: Timeline | None = None) -> View:
    """Returns the volume chart and the top and rising accounts. `timeline` extends the chart back past the buffer."""
    oldest, now = buffer.oldest_index(buffer.end), buffer.end
    indices, times = np.arange(oldest, now), buffer.get("times", oldest, now)
    whole = latest = _volume(indices, times, MAX_CHART_POINTS)
    if timeline and oldest:
        earlier = timeline.indices < oldest
        whole = _volume(
            np.append(timeline.indices[earlier], indices), np.append(timeline.times[earlier], times), MAX_CHART_POINTS
        )
    # The latest edges get a chart of their own if they would be a sliver of the whole.
    chart_latest = whole and latest and 10 * latest["seconds"] < whole["seconds"]
    recent = min(max(min(now // 10, _MAX_RECENT_EDGES), _MIN_RECENT_EDGES), now)
    baseline_start = max(now - 11 * recent, oldest)
    sides = {"target": buffer.get("second", baseline_start, now), "source": buffer.get("first", baseline_start, now)}
    accounts = {role: _accounts(ends[:-recent], ends[-recent:], names) for role, ends in sides.items()}
    chart = whole or _leader_share(buffer, names, MAX_CHART_POINTS)
    return {"chart": chart, "latest": latest if chart_latest else None, "recent": recent, "accounts": accounts}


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
