"""A competition's latest season: who is in it, their points so far, and its outlook."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR
from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.models.ratings import season, table
from shiftwatch.core.native.arrays import Floats, Ints, Table
from shiftwatch.core.phrases import counted
from shiftwatch.core.units import NO_TIME, YEAR
from shiftwatch.monitor.desk.fixtures import Fixture
from shiftwatch.monitor.desk.league_copy import LeagueCopy
from shiftwatch.monitor.records.estimates import rounded
from shiftwatch.monitor.records.view import View

Points = tuple[float, float, float]
"""For a win, a draw and a loss."""
_MAX_TEAMS = 200
_MIN_SEASON_SHARE = 0.25
"""A season has at least this share of the matches of the one before."""
_UNTIMED_SEASON_YEARS = 0.75
"""The time that a season without dates is taken to last."""


@dataclass(frozen=True)
class Season:
    """The results and the fixtures of one competition's latest season."""

    league: LeagueCopy
    played: Table
    fixtures: list[Fixture]
    may_be_cut: bool
    """Whether it may have had earlier results than those that are known."""

    @staticmethod
    def latest(league: LeagueCopy, competition: str | None) -> "Season":
        """The season of the latest results, or once that has no fixtures left, the next one that has."""
        played = league.appearances[league.appearances["competition"] == league.competition_number(competition)]
        fixtures = [own for own in league.fixtures if own.competition == competition]
        seasons, coming = _seasons_by_names(league.seasons, played, fixtures)
        if not (seasons.any() or coming.any()):
            seasons, coming = _seasons_by_breaks(played, fixtures)
        current = int(seasons.max(initial=0))
        latest = int(coming[coming >= current].min()) if (coming >= current).any() else current
        is_latest = seasons == latest
        fixtures = [own for own, number in zip(fixtures, coming.tolist(), strict=True) if number == latest]
        may_be_cut = league.lacks_results and bool(is_latest[:1].any()) and _starts_early(league, played)
        return Season(league, played[is_latest], fixtures, may_be_cut or league.lacks_fixtures)

    @property
    def names(self) -> list[str]:
        names = self.league.forecaster.names
        sides = (side for own in self.fixtures for side in (own.first, own.second))
        members = {member for side in sides for member in side.split(MEMBER_SEPARATOR)}
        return sorted(members.union(map(names.__getitem__, np.unique(self.played["competitor"]).tolist())))

    def outlook(self, points: Points, shifts: dict[str, float] | None = None) -> list[View]:
        """Each team's points, final points and chances of each place, best first. `shifts` are added to ratings."""
        teams = self.names
        self._check(teams)
        if not teams:
            return []
        forecaster = self.league.forecaster
        place_of = {name: place for place, name in enumerate(teams)}
        ids, rows = np.unique(self.played["competitor"], return_inverse=True)
        rows = np.array([place_of[forecaster.names[own]] for own in ids.tolist()], np.int64)[rows]
        so_far = np.bincount(rows, np.array(points)[1 - self.played["result"]], len(teams))
        margins = np.bincount(rows, np.nan_to_num(self.played["margin"]), len(teams))
        number = self.league.competition_number(self.fixtures[0].competition if self.fixtures else None)
        prospects = forecaster.prospect_rows(teams, number)
        extra = np.array([(shifts or {}).get(name, 0.0) for name in teams])
        schedule = self._schedule(place_of, prospects, extra)
        finals = so_far + season.final_points(schedule, forecaster.outlook.prospects["variance"][prospects], points)
        means = finals.mean(axis=0)
        lows, highs = np.quantile(finals, [0.025, 0.975], axis=0, method="inverted_cdf")
        places = season.place_chances(finals, margins)
        return [
            {
                "name": teams[k],
                "points": rounded(so_far[k]),
                "final_points": {"value": rounded(means[k]), "low": rounded(lows[k]), "high": rounded(highs[k])},
                "places": places[k].round(6).tolist(),
            }
            for k in np.lexsort((-margins, -means)).tolist()
        ]

    def _check(self, teams: list[str]) -> None:
        if len(teams) > _MAX_TEAMS:
            raise ValueError(f"This season has {len(teams):,} teams, and an outlook can have at most {_MAX_TEAMS}.")
        has_lineups = len(self.played) > 2 * len(np.unique(self.played["index"]))
        if has_lineups or any(MEMBER_SEPARATOR in own.first + own.second for own in self.fixtures):
            raise ValueError("This season has matches between line-ups, so it has no table of points.")
        if self.may_be_cut:
            raise ValueError("Not all of this season is held here. In a group, ask the worker that has the stream.")

    def _schedule(self, place_of: dict[str, int], prospects: list[int], extra: Floats) -> season.Schedule:
        forecaster = self.league.forecaster
        first = np.array([place_of[own.first] for own in self.fixtures], np.int64)
        second = np.array([place_of[own.second] for own in self.fixtures], np.int64)
        contexts = forecaster.ids([own.context or "" for own in self.fixtures])
        advantages = [
            forecaster.outlook.advantage([prospects[one]], [prospects[other]], own.home, context)
            for one, other, own, context in zip(first, second, self.fixtures, contexts, strict=True)
        ]
        times = np.array([own.time for own in self.fixtures], np.int64)
        years = (times - times[:1]) / YEAR
        if NO_TIME in times:
            years = _UNTIMED_SEASON_YEARS * np.arange(len(times)) / (len(times) + len(self.played) / 2)
        constants = forecaster.outlook.constants
        leads = np.array(advantages) + extra[first] - extra[second]
        return season.Schedule(first, second, leads, constants.drift * years, constants.width)


def outlook_words(league: LeagueCopy, alert: Alert, points: Points) -> str:
    """What a team's turn has done to its final points. It is empty if the team has no season ahead of it."""
    assert alert.subject
    team = alert.subject.node
    name = league.forecaster.names[team]
    competitions = Counter(own.competition for own in league.fixtures if name in (own.first, own.second))
    tables = [fit.strengths for fit in (alert.before, alert.after) if fit.strengths and team in fit.strengths.teams]
    if not competitions or len(tables) < 2:
        return ""
    before, after = (float(own.values[own.teams == team][0]) for own in tables)
    latest = Season.latest(league, competitions.most_common(1)[0][0])
    try:
        outlooks = [latest.outlook(points, {name: shift}) for shift in (0, before - after)]
    except ValueError:
        return ""
    finals = [round(row["final_points"]["value"]) for rows in outlooks for row in rows if row["name"] == name]
    if len(set(finals)) < 2:
        return f"It is on course for {counted(finals[0], 'point')}." if finals else ""
    return f"It is now on course for {counted(finals[0], 'point')}, where its former rating would bring {finals[1]:,}."


def _seasons_by_names(names: list[str], played: Table, fixtures: list[Fixture]) -> tuple[Ints, Ints]:
    """Numbers the seasons of results and of fixtures in the order in which they began, whenever they were heard of.

    A result that names none gets 0, and such a fixture gets the latest result's.
    """
    numbers = {name: number for number, name in enumerate(names, 1)}
    coming = np.array([numbers.get(own.season or "", 0) for own in fixtures], np.int64)
    in_order = np.concatenate([[0], played["season"][np.argsort(played["time"], kind="stable")], coming])
    known, firsts = np.unique(in_order, return_index=True)
    seasons, coming = (firsts[known.searchsorted(own)] for own in (played["season"], coming))
    return seasons, np.where(coming, coming, seasons.max(initial=0))


def _seasons_by_breaks(played: Table, fixtures: list[Fixture]) -> tuple[Ints, Ints]:
    """Numbers the seasons of results and of fixtures that name none. One begins after each long break.

    A few matches after a break are only late ones of the season before.
    """
    coming = np.array([own.time for own in fixtures], np.int64)
    times = np.sort(np.append(played["time"][::2], coming))
    times = times[times != NO_TIME]
    breaks = np.flatnonzero(np.diff(times) >= table.LONG_BREAK) + 1
    sizes = np.diff(breaks, prepend=0, append=len(times))
    is_start = sizes[1:] >= _MIN_SEASON_SHARE * sizes[:-1]
    # A feed without fixtures has only the first matches of its last season. A whole round of them is enough.
    is_start[-1:] |= sizes[-1] >= len(np.unique(played["competitor"][-2 * sizes[-2:].sum() :])) / 2
    starts = times[breaks[is_start]]
    coming = np.where(coming == NO_TIME, times.max(initial=0), coming)
    return np.searchsorted(starts, played["time"], "right"), np.searchsorted(starts, coming, "right")


def _starts_early(league: LeagueCopy, played: Table) -> bool:
    """Whether a competition's first known result is so near the start of all results that it may have had earlier."""
    first, last = league.appearances["index"][[0, -1]].tolist()
    return bool(played["index"][0] - first <= (last - first) / 10)
