"""Simulated open pools, line-ups and races, and their false alarms. Competitors come and go, but none changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.field.running import Columns, changepoints, watched
from benchmarks.tables import trials
from shiftwatch.core.results import Fit
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.core.units import YEAR_SECONDS

HEADER = ["Stream", "The default", "5y"]
_START, _YEARS = 10**9, 20


@dataclass(frozen=True)
class Pool:
    """`size` competitors are active at a time, each for `career` years on average. The stronger play more often."""

    size: int
    events_a_year: int
    career: float = 6.0
    spread: float = 0.7

    def draw(self, years: int, each: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's competitors, everyone's strength, and each event's time."""
        months, active, events = 12 * years, np.arange(self.size), []
        strengths = self.spread * generator.normal(size=self.size * (months + 1))
        for month, count in enumerate(np.diff(np.arange(months + 1) * self.events_a_year // 12), 1):
            leaving = generator.random(self.size) < 1 / 12 / self.career
            active = np.where(leaving, month * self.size + np.arange(self.size), active)
            keys = strengths[active] / 2 + generator.gumbel(size=(count, self.size))
            events.append(generator.permuted(active[np.argsort(-keys, axis=1)[:, :each]], axis=1))
        events = np.concatenate(events)
        return events, strengths, _START + np.arange(len(events)) * (YEAR_SECONDS // self.events_a_year)


def matches(pool: Pool, years: int, seed: int, side: int = 1, change: Callable | None = None) -> Columns:
    """Winners and losers. `change` takes the competitors' ids and returns what is added to their strengths."""
    generator = np.random.default_rng(seed)
    ids, strengths, times = pool.draw(years, 2 * side, generator)
    levels = (strengths[ids] + (change(ids) if change else 0)).reshape(-1, 2, side).sum(axis=2)
    won = levels[:, 0] - levels[:, 1] + generator.logistic(size=len(ids)) > 0
    names = np.char.mod("p%d", ids).reshape(-1, 2, side)
    winners, losers = (np.where(won[:, None], names[:, k], names[:, 1 - k]) for k in range(2))
    return {"winner": _cells(winners), "loser": _cells(losers), "time": times}


def _cells(sides: np.ndarray) -> np.ndarray | list:
    return sides[:, 0] if sides.shape[1] == 1 else sides.tolist()


def races(pool: Pool, years: int, seed: int, starters: int, teams: int = 0, change: Callable | None = None) -> Columns:
    """A row for each starter.

    With `teams`, each competitor belongs to one, and a sixth of the starters do not finish.
    """
    generator = np.random.default_rng(seed)
    ids, strengths, times = pool.draw(years, starters, generator)
    cars = ids % pool.size % max(teams, 1)
    levels = strengths[ids] + generator.normal(size=max(teams, 1))[cars] + (change(ids) if change else 0)
    finished = generator.random(ids.shape) >= (1 / 6 if teams else 0)
    places = np.argsort(np.argsort(-levels - generator.gumbel(size=ids.shape) + 100 * ~finished), axis=1) + 1
    columns = {"event": np.repeat(np.arange(len(ids)), starters), "time": np.repeat(times, starters)}
    columns |= {"competitor": np.char.mod("p%d", ids.ravel()), "position": places.ravel()}
    extra = {"team": np.char.mod("car%d", cars.ravel()), "status": np.where(finished.ravel(), "finished", "DNF")}
    return columns | (extra if teams else {})


STREAMS = {
    "400 players, 3,000 matches a year": partial(matches, Pool(400, 3000)),
    "60 players, 1,000 matches a year": partial(matches, Pool(60, 1000)),
    "200 players, 1,500 doubles a year": partial(matches, Pool(200, 1500, spread=0.5), side=2),
    "60 players, 2,000 five-a-side matches a year": partial(matches, Pool(60, 2000, spread=0.3), side=5),
    "20 of 22 drivers in 11 teams, 20 races a year": partial(races, Pool(22, 20), starters=20, teams=11),
    "10 of 300 runners, 500 races a year": partial(races, Pool(300, 500), starters=10),
    "150 of 500 riders, 50 races a year": partial(races, Pool(500, 50, spread=1.5), starters=150),
}


def false_alarms(stream: Callable, budget: str | None, seed: int) -> int:
    # The segments' estimates take most of the time, and decide nothing.
    with patch.object(MatchLeague, "_fit", return_value=Fit()), patch.object(RaceLeague, "_fit", return_value=Fit()):
        return len(changepoints(watched(stream(_YEARS, seed), false_alarm_every=budget)))


def table_rows(expected: int) -> Iterator[list[object]]:
    for name, stream in STREAMS.items():
        cells = []
        for budget, years in ((None, 1), ("5y", 5)):
            runs = max(expected * years // _YEARS, 4)
            count = sum(trials(name, partial(false_alarms, stream, budget), runs))
            cells.append(f"{count * years / (_YEARS * runs):.2f} ({count})")
        yield [name, *cells]
