"""A simulated feed with a daily and a weekly rhythm, disturbed in the ways that live feeds are.

Each disturbance begins on a Monday morning. A surge is planted on the Tuesday, and a take-off on the Wednesday. The
monitor is right if it reports both in time, and raises no more other alerts than the disturbance deserves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.field.running import Columns, changepoints, watched
from benchmarks.traffic import MONDAY, population, rhythmic_times, with_account
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, YEAR_SECONDS

HEADER = ["Disturbance", "Surge", "Take-off", "Other alerts", "Allowed", "Right"]
_WEEKS_ON = 42
"""The feed starts this many weeks into 2024, so that New York's clocks go back on its fourteenth day."""
START = MONDAY + _WEEKS_ON * 7 * DAY_SECONDS
ONSET = START + 14 * DAY_SECONDS + 8 * HOUR_SECONDS
_SURGE_DAYS, _TAKE_OFF_DAYS = (15.625, 15.65), (16.5, 16.56)
_IN_TIME_EDGES = 200
"""An alert is in time up to this number of edges after the last one of what was planted."""
_STAR, _BOT = 10**6, 10**6 + 1


def tidy(per_hour: float = 500, seed: int = 0, days: int = 18) -> Columns:
    def factor(day: np.ndarray) -> np.ndarray:
        return np.where((_SURGE_DAYS[0] <= day) & (day < _SURGE_DAYS[1]), 7.0, 1.0)

    times = (rhythmic_times(days, per_hour, seed, factor) - MONDAY + START).round(3)
    sources, targets = population(len(times), 30_000, seed)
    surge, take_off = (np.searchsorted(times, START + DAY_SECONDS * np.array(d)) for d in (_SURGE_DAYS, _TAKE_OFF_DAYS))
    planted = np.zeros(len(times), np.int8)
    planted[slice(*surge)], planted[slice(*take_off)] = 1, 2
    targets = with_account(targets, _STAR, *take_off, 0.3, seed)
    return {"source": sources, "target": targets, "time": times, "planted": planted}


def rows(feed: Columns, chosen: np.ndarray) -> Columns:
    return {name: column[chosen] for name, column in feed.items()}


def _arriving(feed: Columns, arrivals: np.ndarray) -> Columns:
    return rows(feed, np.argsort(arrivals, kind="stable"))


def _inserted(feed: Columns, extra: Columns) -> Columns:
    at = np.searchsorted(feed["time"], ONSET)
    return {name: np.insert(column, at, extra[name]) for name, column in feed.items()}


def _misdated(feed: Columns, count: int, seconds: float) -> Columns:
    after = np.arange(len(feed["time"])) - np.searchsorted(feed["time"], ONSET)
    return feed | {"time": feed["time"] + seconds * ((after >= 0) & (after < count))}


def _skewed(feed: Columns, one_in: int, seconds: float) -> Columns:
    """Some senders' clocks are wrong."""
    return feed | {"time": feed["time"] + seconds * (feed["source"] % one_in == 1)}


def _coarse(feed: Columns, step: int) -> Columns:
    return feed | {"time": feed["time"] // step * step}


def _paged(feed: Columns, seconds: int) -> Columns:
    """From the onset a collector fetches a page now and then, and each page runs newest first."""
    times = feed["time"]
    return rows(feed, np.lexsort((-times, np.where(times < ONSET, times, (times // seconds + 1) * seconds))))


def _backfilled(feed: Columns, count: int) -> Columns:
    sources, targets = population(count, 30_000, 99)
    times = START - 90 * DAY_SECONDS + 5.0 * np.arange(count)
    return _inserted(feed, {"source": sources, "target": targets, "time": times, "planted": np.zeros(count, np.int8)})


def _replayed(feed: Columns, seconds: int) -> Columns:
    return _inserted(feed, rows(feed, (ONSET - seconds <= feed["time"]) & (feed["time"] < ONSET)))


def _flooded(feed: Columns) -> Columns:
    """One account sends the same edge 3,000 times in five minutes."""
    flood = {"source": _BOT, "target": 5, "time": ONSET + np.arange(3000) / 10, "planted": 3}
    both = {name: np.append(column, np.broadcast_to(flood[name], 3000)) for name, column in feed.items()}
    return _arriving(both, both["time"])


def _local(feed: Columns, zone: str) -> Columns:
    moments = (datetime.fromtimestamp(time, UTC).astimezone(ZoneInfo(zone)) for time in feed["time"].tolist())
    return feed | {"time": np.array([moment.replace(tzinfo=None).isoformat(" ", "seconds") for moment in moments])}


@dataclass(frozen=True)
class Disturbance:
    apply: Callable[[Columns, np.ndarray], Columns]
    """Takes the tidy feed, and a uniform random number for each edge."""
    allowed: int = 0
    """The number of alerts that the disturbance itself deserves."""
    settings: dict[str, str] = field(default_factory=dict)


_FORGET = {"forget_after": "30d"}
DISTURBANCES = {
    "None": Disturbance(lambda feed, _: feed),
    "20 timestamps 4 hours ahead": Disturbance(lambda feed, _: _misdated(feed, 20, 4 * HOUR_SECONDS)),
    "20 timestamps 30 years ahead": Disturbance(lambda feed, _: _misdated(feed, 20, 30 * YEAR_SECONDS), 0, _FORGET),
    "One sender in 7 is 5 hours ahead": Disturbance(lambda feed, _: _skewed(feed, 7, 5 * HOUR_SECONDS)),
    "One sender in 7 is 5 hours behind": Disturbance(lambda feed, _: _skewed(feed, 7, -5 * HOUR_SECONDS)),
    "One sender in 20 is in 1975": Disturbance(lambda feed, _: _skewed(feed, 20, -49.5 * YEAR_SECONDS), 0, _FORGET),
    "Each edge is up to 10 minutes late": Disturbance(lambda feed, u: _arriving(feed, feed["time"] + 600 * u)),
    "Two edges in 3 become 90 minutes late": Disturbance(
        lambda feed, u: _arriving(feed, feed["time"] + 5400 * ((feed["time"] > ONSET) & (u < 2 / 3))), 1
    ),
    "Pages of 20 minutes, newest first": Disturbance(lambda feed, _: _paged(feed, 1200)),
    "A backfill of 10,000 old edges": Disturbance(lambda feed, _: _backfilled(feed, 10_000), 0, _FORGET),
    "The last 3 hours come again": Disturbance(lambda feed, _: _replayed(feed, 3 * HOUR_SECONDS)),
    "An outage of 9 days": Disturbance(
        lambda feed, _: rows(feed, (feed["time"] < ONSET - 9 * DAY_SECONDS) | (feed["time"] > ONSET)), 1
    ),
    "Only a fifth is kept": Disturbance(lambda feed, u: rows(feed, (feed["time"] < ONSET) | (u < 0.2)), 1),
    "New York's local time": Disturbance(
        lambda feed, _: _local(feed, "America/New_York"), 0, {"timezone": "America/New_York"}
    ),
    "Minute timestamps, and a flood": Disturbance(lambda feed, _: _coarse(_flooded(feed), 60)),
    "Quarter-hour timestamps": Disturbance(lambda feed, _: _coarse(feed, 900)),
    "Hour timestamps": Disturbance(lambda feed, _: _coarse(feed, HOUR_SECONDS)),
}


def disturbed(name: str, per_hour: float = 500, seed: int = 0) -> Columns:
    feed = tidy(per_hour, seed)
    return DISTURBANCES[name].apply(feed, np.random.default_rng([seed, 1]).random(len(feed["time"])))


def score(name: str, per_hour: float = 500, seed: int = 0) -> tuple[bool, bool, list[dict]]:
    """Whether the surge and the take-off were reported in time, and the alerts that came outside what was planted."""
    feed = disturbed(name, per_hour, seed)
    planted, others = feed.pop("planted"), changepoints(watched(feed, **DISTURBANCES[name].settings))
    during = {}
    for label in set(planted.tolist()) - {0}:
        first, last = np.flatnonzero(planted == label)[[0, -1]]
        during[label] = [alert for alert in others if first < alert["detected_index"] <= last + _IN_TIME_EDGES]
    surge = any(alert["summary"].startswith("Traffic is surging") for alert in during[1])
    take_off = any(alert["summary"].startswith(f"{_STAR} is taking off") for alert in during[2])
    return surge, take_off, [alert for alert in others if not any(alert in own for own in during.values())]


def table_rows() -> Iterator[list[object]]:
    for name, disturbance in DISTURBANCES.items():
        surge, take_off, others = score(name)
        right = surge and take_off and len(others) <= disturbance.allowed
        yield [
            name,
            *("yes" if each else "no" for each in (surge, take_off)),
            len(others),
            disturbance.allowed,
            "yes" if right else "no",
        ]
