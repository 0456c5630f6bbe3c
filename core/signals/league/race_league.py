"""The league detector for races. `race_update` has the loop over them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import scipy

from shiftwatch.core.episodes.evidence import MAX_EVENTS_BEHIND
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.estimates import MAX_LIVE_INVERTED, live_ridge
from shiftwatch.core.models.plackett_luce.eras import change_finding, race_driver
from shiftwatch.core.models.plackett_luce.history import RaceHistory, fit_races
from shiftwatch.core.models.ratings import races, table
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Array, Floats, Ints, Table, grown
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import ById, IdColumns
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Driver, Finding, Fit, Position, RaceRun, ResultCounts, Strengths
from shiftwatch.core.signals.league import race_update, turns
from shiftwatch.core.signals.league.detector import SEARCH_CELLS, Alarm, LeagueDetector
from shiftwatch.core.signals.league.evidence import rating_chart
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.race_buffer import BUFFERED_STARTERS, RaceBuffer

_PACE = Pace(shortest=RaceHistory.shortest, spike=0, reports=(25, 2000), searches=(0, 0))
_UNTIMED_BUDGET = 10_000
"""Races per false alarm in a stream without times."""


class RaceLeague(LeagueDetector):
    """Rates competitors and teams, and forecasts each race."""

    competitors: Annotated[Table, races.RACER, ById(), IdColumns(("team",), weak=True)]
    teams: Annotated[Table, races.RACER, ById()]
    sums: Annotated[Table, turns.SUMS, ById()]
    team_sums: Annotated[Table, turns.SUMS, ById()]
    series: Annotated[Table, races.SERIES]
    noises: Annotated[Table, race_update.NOISES]

    def __init__(self, stream: StreamContext) -> None:
        super().__init__(stream, _PACE, ColumnBuffer(BUFFERED_STARTERS, row_types={"starters": races.STARTER}))
        self.buffer: RaceBuffer = stream.buffer
        self.competitors = np.zeros(0, races.RACER)
        self.teams = np.zeros(0, races.RACER)
        self.sums = np.zeros(0, turns.SUMS)
        self.team_sums = np.zeros(0, turns.SUMS)
        self.series = races.new_series()
        self.noises = np.zeros(2, race_update.NOISES)
        self.noises["variance"] = races.NOISE

    @property
    def tables(self) -> races.Tables:
        return races.Tables(self.competitors, self.teams, self.offsets.table, self.series)

    def traced(self, start: int, end: int) -> Table:
        """The `races.STARTER` rows of a range of races."""
        return self.trace.get("starters", self.buffer.row(start), self.buffer.row(end))

    def appearances(self, start: int, end: int, of_teams: bool = False) -> Appearances:
        """A result is a place, or 0 for a starter who did not finish. A team appears once a race, with its best."""
        ids, places, finished = (
            self.buffer.column(name, start, end)
            for name in ("teams" if of_teams else "competitors", "places", "finished")
        )
        traced = self.traced(start, end)
        ratings, errors = (traced["team_" * of_teams + name].astype(np.float64) for name in ("rating", "error"))
        found = Appearances(self.buffer.indices(start, end), ids.astype(np.int64), places * finished, ratings, errors)
        if not of_teams:
            return found
        found = found.only(ids != NO_NAME)
        return found.only(np.sort(np.unique(found.indices << 32 | found.competitors, return_index=True)[1]))

    @property
    def gap(self) -> float:
        return float(self.series[0]["gap"])

    def team_table(self) -> Strengths:
        """The ratings of the teams that have not stopped."""
        active = self._active(self.teams)
        ratings = table.table_of_ratings(active, self.teams["rating"][active], self.teams["error"][active])
        return self._without_expired(ratings)

    def all_teams(self) -> tuple[Strengths, Ints]:
        """As `everyone`, for the teams."""
        rated = np.flatnonzero(self.teams["played"])
        return Strengths(rated, self.teams["rating"][rated], self.teams["error"][rated]), self.teams["played"][rated]

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table(), team_ratings=self.team_table())

    def chart(self, alert: Alert) -> Evidence | None:
        if not alert.finding.drivers:
            return None
        lead = alert.finding.lead or alert.finding.drivers[0]
        of_teams = getattr(lead.run, "is_team", False)
        charted = rating_chart(alert, self.appearances(self.oldest_index, alert.now.index, of_teams), self.buffer)
        if not charted:
            return None
        chart, shown = charted
        events = self._starts(lead.node, of_teams, alert.finding.position.index, alert.now.index)
        return replace(chart, title=f"{chart.title}, race by race", places=shown.results, events=events)

    def _starts(self, node: int, is_team: bool, start: int, end: int) -> dict[str, list[Any]]:
        """The starts of a competitor, or of a team's members, in a range of races. They are the columns of events."""
        competitors, teams, places, finished = (
            self.buffer.column(name, start, end) for name in ("competitors", "teams", "places", "finished")
        )
        rows = np.flatnonzero((teams if is_team else competitors) == node)[:MAX_EVENTS_BEHIND]
        times = self.buffer.dates(self.buffer.indices(start, end)[rows], end)
        columns = {
            "times": times,
            "first": competitors[rows],
            "second": teams[rows],
            "places": (places * finished)[rows],
        }
        return {name: column.tolist() for name, column in columns.items()}

    @property
    def _competitors(self) -> tuple[Table, Table]:
        return self.competitors, self.sums

    def _blank_trace(self, rows: int) -> dict[str, Array]:
        return {"starters": np.zeros(rows, races.STARTER)}

    def _updater(self, start: int, end: int) -> Callable[[int], Alarm | None]:
        batch = self._batch(start, end)

        def update(until: int) -> Alarm | None:
            tests = race_update.Tests(self.sums, self.team_sums, self.noises, self.throttle, self.top_ratings)
            per_alarm = self._events_per_alarm(_UNTIMED_BUDGET)
            span = self.now - start, until - start
            done, alarm, is_team = race_update.update_ratings(batch, self.tables, tests, per_alarm, *span)
            self.now = start + done
            return (
                None if alarm == NO_NAME else Alarm((self.team_sums if is_team else self.sums)[alarm], alarm, is_team)
            )

        return update

    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        return self.competitors["rating"][competitors], self.competitors["error"][competitors]

    def _competitions_of(self, competitors: Ints) -> Ints:
        """That of each one's last race."""
        oldest = self.oldest_index
        rows = self.competitors["last"][competitors] - oldest
        return np.where(rows >= 0, self.buffer.get("competitions", oldest, self.now)[np.maximum(rows, 0)], 0)

    def _batch(self, start: int, end: int) -> race_update.RaceBatch:
        """Gathers a range of races for the inner loop, and makes room for their names."""
        competitors, teams, contexts, places, finished = (
            self.buffer.column(name, start, end) for name in ("competitors", "teams", "contexts", "places", "finished")
        )
        self.competitors, self.sums = (grown(own, competitors.max() + 1) for own in (self.competitors, self.sums))
        self.teams, self.team_sums = (grown(own, teams.max() + 1) for own in (self.teams, self.team_sums))
        bounds = self.buffer.bounds(start, end) - self.buffer.row(start)
        sizes = np.c_[np.diff(bounds), np.add.reduceat(finished, bounds[:-1], dtype=np.int64)]
        # Blom's approximation to the expected order statistics of a normal sample.
        scores = -scipy.special.ndtri((places[:, None] - 0.375) / (np.repeat(sizes, sizes[:, 0], axis=0) + 0.25))
        starters = competitors, teams, self.offsets.rows(competitors, contexts), places, finished
        return race_update.RaceBatch(bounds, *starters, scores, self.traced(start, end), self._times(start, end), start)

    def _fit(self, start: int, end: int) -> Fit:
        own = self.buffer.races(start, end)
        return fit_races(own, live_ridge(own.played(own.teams)), MAX_LIVE_INVERTED)

    def _history(self, start: int, end: int) -> RaceHistory:
        return RaceHistory(self.buffer.races(start, end), cells=SEARCH_CELLS)

    def _order_finding(self, position: Position, start: int) -> Finding:
        history = self._history(start, self.now)
        finding = change_finding(history, position.shifted(-start), 0, history.events)
        ids, finished = (self.buffer.column(name, position.index, self.now) for name in ("competitors", "finished"))
        drivers = (
            replace(own, run=replace(own.run, unfinished=None))
            if isinstance(own.run, RaceRun) and own.node in ids[~finished]
            else own
            for own in finding.drivers
        )
        return replace(finding, position=position, drivers=tuple(drivers))

    def forget_order(self) -> None:
        self.sums[:] = 0
        self.team_sums[:] = 0

    def _turn(self, alarm: Alarm, fall: int, position: Position) -> Change | None:
        drivers = self._turning_drivers(alarm.subject, alarm.is_team, fall, position.index)
        if not drivers:
            return None
        counts = (ResultCounts(self.now - position.index, 0, 0, 0, 0),)
        finding = Finding(position, 0.0, ("strengths",), drivers, results=counts, subject=drivers[0])
        competition = int(self.buffer.get("competitions", self.now - 1, self.now)[0])
        before = Fit(strengths=self.table_at(position.index, competition=competition))
        change = self._change(finding, alarm, before, Fit(strengths=self.table(competition)))
        for driver in drivers:
            of_team = getattr(driver.run, "is_team", False)
            turns.reset(own := (self.team_sums if of_team else self.sums)[driver.node])
            # The slow level starts again as the mean of the results since the turn, which are enough to know it.
            surprise = own["total"][fall] / max(own["count"][fall], 1)
            own["slow"] += surprise * self.noises[int(of_team)]["variance"] ** 0.5
            own["known"] = race_update.NEWCOMER_RACES
        return change

    def _turning_drivers(self, subject: int, is_team: bool, fall: int, start: int) -> tuple[Driver, ...]:
        """The subject, with its team and team-mates if they are turning too.

        Empty if its places do not show the turn.
        """
        field, teams = (self.buffer.column(name, self.now - 1, self.now) for name in ("competitors", "teams"))
        team = subject if is_team else int(teams[field == subject][0])
        statistic = (self.team_sums if is_team else self.sums)[subject]["statistic"][fall]
        named = [(subject, is_team)]
        if team != NO_NAME:
            named += [(mate, False) for mate in self._turning_too(self.sums, field[teams == team], fall, statistic)]
            named += [(own, True) for own in self._turning_too(self.team_sums, np.array([team]), fall, statistic)]
        found = [self._driver(node, of_team, start) for node, of_team in dict.fromkeys(named)]
        moved = [each for each in found if each and _shows(each, fall)]
        return tuple(moved) if moved and moved[0] is found[0] else ()

    def _driver(self, node: int, is_team: bool, start: int) -> Driver | None:
        """A competitor's or a team's places since `start`, in the races that it finished."""
        ids, places, finished = (
            self.buffer.column(name, start, self.now)
            for name in ("teams" if is_team else "competitors", "places", "finished")
        )
        numbers = self.buffer.indices(start, self.now) - start
        usual = self.traced(start, self.now)["team_" * is_team + "usual"]
        if not len(own := np.flatnonzero((ids == node) & (usual > 0))):
            return None
        finishers = np.bincount(numbers, finished)[numbers[own]].astype(np.float64)
        driver = race_driver(node, places[own], usual[own].astype(np.float64), finishers, True, is_team)
        assert isinstance(driver.run, RaceRun)
        started, completed = (len(np.unique(numbers[rows])) for rows in (ids == node, own))
        driver = replace(driver, events=completed, run=replace(driver.run, unfinished=started - completed))
        return driver if is_team else self._ranked([driver], start)[0]


def _shows(driver: Driver, fall: int) -> bool:
    """Whether a driver's places have moved visibly, in the direction of the turn."""
    run = driver.run
    assert isinstance(run, RaceRun)
    return (1 - 2 * fall) * (driver.after - driver.before) >= MIN_VISIBLE_MOVE and round(run.place) != round(
        run.usual_place
    )
