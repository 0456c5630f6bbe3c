"""The race detector: keeps the ratings of a stream of races, reports turns, and divides the stream into segments.

`race_update` has the loop over races. When much of the field turns at once, the retrospective search looks for a change
in the whole order. That is then one alert, and it closes a segment.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
import scipy

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.drivers import with_ranks
from shiftwatch.core.models.bradley_terry.estimates import MAX_LIVE_INVERTED, live_ridge
from shiftwatch.core.models.plackett_luce.eras import change_finding, race_driver
from shiftwatch.core.models.plackett_luce.history import RaceHistory, fit_races
from shiftwatch.core.models.ratings import races, table
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Floats, Ints, Table, grown
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import ById, IdColumns
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Driver, Finding, Fit, Position, RaceRun, ResultCounts, Strengths
from shiftwatch.core.search.interface import Options, Search, cuts_of
from shiftwatch.core.search.position import place
from shiftwatch.core.signals.league import race_update, turns
from shiftwatch.core.signals.league.evidence import rating_chart
from shiftwatch.core.signals.league.rater import Rater
from shiftwatch.core.signals.segments.periodic import Pace, PeriodicSegments
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.race_buffer import BUFFERED_STARTERS, RaceBuffer
from shiftwatch.core.units import YEAR_SECONDS

_PACE = Pace(shortest=RaceHistory.shortest, spike=0, reports=(25, 2000), searches=(0, 0))
_DEFAULT_BUDGET_RACES = 10_000
"""Races per false alarm in a stream without times. With times, the default is one year."""
_MIN_TURNING = (5, 0.2)
"""The search runs if this number of a race's starters are turning, and also this share of them."""
_SEARCH_DELAYS = 3
"""The search covers this multiple of the races in which the change may lie. Only a recent change is sudden."""
_SEARCH_CELLS = (10, 10)
"""The cells in the search's grid, which is coarse so that it is quick."""
_MIN_GAP_RACES = 1.0
"""The smallest usual gap that is assumed between a competitor's races."""


class RaceDetector(Rater, PeriodicSegments):
    """Rates competitors and teams, and forecasts each race. If `alerts_on` is true, it also reports changes."""

    competitors: Annotated[Table, races.RACER, ById(), IdColumns(("team",), weak=True)]
    teams: Annotated[Table, races.RACER, ById()]
    sums: Annotated[Table, turns.SUMS, ById()]
    team_sums: Annotated[Table, turns.SUMS, ById()]
    series: Annotated[Table, races.SERIES]
    noises: Annotated[Table, race_update.NOISES]

    def __init__(
        self, buffer: RaceBuffer, budget: FalseAlarmBudget, rarity: RarityScale, search: Search, alerts_on: bool
    ) -> None:
        trace = ColumnBuffer(BUFFERED_STARTERS, row_types={"starters": races.STARTER})
        Rater.__init__(self, buffer, budget, rarity, alerts_on, trace)
        PeriodicSegments.__init__(self, buffer, _PACE, Moment(0, 0), 0)
        self.buffer: RaceBuffer = buffer
        self.competitors = np.zeros(0, races.RACER)
        self.teams = np.zeros(0, races.RACER)
        self.sums = np.zeros(0, turns.SUMS)
        self.team_sums = np.zeros(0, turns.SUMS)
        self.series = races.new_series()
        self.noises = np.zeros(2, race_update.NOISES)
        self.search = search
        self.noises["variance"] = races.NOISE

    def watch(self, start: int, end: int) -> Iterator[Change | Segment]:
        buffer = self.buffer
        if start == 0 < end or self.now < start:
            self.now = self.first_index = self.reported = start
            self.start = Moment(start, buffer.date(start, start + 1))
            self.trace.first = self.trace.end = buffer.row(start)
        peaks.drop_before(self.peaks, self.rarity.start.index)
        if (untraced := buffer.starters.end - self.trace.end) > 0:
            self.trace.append({"starters": np.zeros(untraced, races.STARTER)})
        batch = self._batch(start, end)
        while self.now < end:
            until = min(end, self._refresh_top_ratings(), self.due)
            tests = race_update.Tests(self.sums, self.team_sums, self.noises, self.throttle, self.top_ratings)
            span = self.now - start, until - start
            done, alarm, is_team = race_update.update_ratings(batch, self.tables, tests, self._per_alarm, *span)
            self.now = start + done
            if alarm != NO_NAME:
                yield from self._alarm(alarm, is_team)
            if self.now == self.due:
                yield self.open_segment()
                self.reported = self.now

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
        indices = np.repeat(np.arange(start, end), np.diff(self.buffer.bounds(start, end)))
        ratings, errors = (traced["team_" * of_teams + name].astype(np.float64) for name in ("rating", "error"))
        found = Appearances(indices, ids.astype(np.int64), places * finished, ratings, errors)
        if not of_teams:
            return found
        found = found.only(ids != NO_NAME)
        return found.only(np.sort(np.unique(found.indices << 32 | found.competitors, return_index=True)[1]))

    @property
    def gap(self) -> float:
        return float(self.series[0]["gap"])

    def team_table(self) -> Strengths:
        """The ratings of the teams that have not stopped."""
        active = table.active(self.teams, self.now, int(self.series[0]["time"]), self._max_idle)
        ratings = table.table_of_ratings(active, self.teams["rating"][active], self.teams["error"][active])
        return self._without_expired(ratings)

    def open_segment(self) -> Segment:
        now = self.buffer.moment(self.now)
        return Segment(self.start, now, now, self._fit(self.start.index, self.now), False)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table(), team_ratings=self.team_table())

    def chart(self, alert: Alert) -> Evidence | None:
        if not alert.finding.drivers:
            return None
        of_teams = getattr((alert.finding.lead or alert.finding.drivers[0]).run, "is_team", False)
        if not (
            charted := rating_chart(alert, self.appearances(self.oldest_index, alert.now.index, of_teams), self.buffer)
        ):
            return None
        return replace(charted[0], title=f"{charted[0].title}, race by race", places=charted[1].results)

    @property
    def _per_alarm(self) -> float:
        """The races per false alarm."""
        requested = self.budget.requested
        budget = requested.events or self.budget.events_in(requested.seconds or YEAR_SECONDS) or _DEFAULT_BUDGET_RACES
        return float(budget) if self.alerts_on else np.inf

    @property
    def _max_idle(self) -> int:
        return table.max_idle_events(self.gap, _MIN_GAP_RACES)

    def _active(self) -> Ints:
        return table.active(self.competitors, self.now, int(self.series[0]["time"]), self._max_idle)

    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        return self.competitors["rating"][competitors], self.competitors["error"][competitors]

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
        if end <= (start := max(start, self.oldest_index)):
            return Fit()
        own = self.buffer.races(start, end)
        strengths = fit_races(own, live_ridge(own.played(own.teams)), MAX_LIVE_INVERTED).strengths
        return Fit(strengths=strengths and self._without_expired(strengths))

    def _alarm(self, subject: int, is_team: bool) -> Iterator[Change | Segment]:
        """Handles an alarm about a competitor or a team: as a change in the whole order, or else as a turn."""
        fall, position = self._onset(sums := (self.team_sums if is_team else self.sums)[subject])
        field = self.buffer.column("competitors", self.now - 1, self.now)
        turning = np.count_nonzero(self.sums["statistic"][field].max(axis=1) ** 2 >= sums["statistic"][fall])
        if turning >= max(_MIN_TURNING[0], _MIN_TURNING[1] * len(field)) and (finding := self._new_order()):
            yield from self._close_segment(finding, sums, fall)
            return
        drivers = self._turning_drivers(subject, is_team, fall, position.index)
        if not drivers:
            sums["statistic"][fall] /= 2
            return
        counts = (ResultCounts(self.now - position.index, 0, 0, 0, 0),)
        finding = Finding(position, 0.0, ("strengths",), drivers, results=counts, subject=drivers[0])
        change = self._change(
            finding, sums, fall, Fit(strengths=self.table_at(position.index)), Fit(strengths=self.table())
        )
        for driver in drivers:
            of_team = getattr(driver.run, "is_team", False)
            turns.reset(own := (self.team_sums if of_team else self.sums)[driver.node])
            # The slow level starts again as the mean of the results since the turn, which are enough to know it.
            surprise = own["total"][fall] / max(own["count"][fall], 1)
            own["slow"] += surprise * self.noises[int(of_team)]["variance"] ** 0.5
            own["known"] = race_update.NEWCOMER_RACES
        yield change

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
        bounds = self.buffer.bounds(start, self.now)
        usual = self.traced(start, self.now)["team_" * is_team + "usual"]
        if not len(own := np.flatnonzero((ids == node) & (usual > 0))):
            return None
        numbers = np.searchsorted(bounds - bounds[0], own, "right") - 1
        finishers = np.add.reduceat(finished, bounds[:-1] - bounds[0], dtype=np.float64)[numbers]
        driver = race_driver(node, places[own], usual[own].astype(np.float64), finishers, True, is_team)
        driver = replace(driver, events=len(np.unique(numbers)))
        return driver if is_team else self._ranked([driver], start)[0]

    def _new_order(self) -> Finding | None:
        """The latest change in the whole order that the retrospective search finds, if it is recent."""
        recent = 2 * self._max_idle
        start = max(self.now - _SEARCH_DELAYS * recent, self.start.index, self.oldest_index)
        history = RaceHistory(self.buffer.races(start, self.now), cells=_SEARCH_CELLS)
        cuts = [0, *cuts_of(self.search, history, Options())] if history.events >= 2 * history.shortest else [0]
        if len(cuts) < 2 or history.events - cuts[-1] > recent:
            return None
        near = place(history, cuts[-2], cuts[-1], history.events)
        position = Position(cuts[-1], min(near.low, cuts[-1]), max(near.high, cuts[-1]))
        finding = change_finding(history, position, cuts[-2], history.events)
        return replace(finding, position=position.shifted(start))

    def _close_segment(self, finding: Finding, sums: Table, fall: int) -> Iterator[Change | Segment]:
        """Reports a change in the whole order. Every test starts again, so that it is not also reported as turns."""
        previous = self.start
        cut = finding.position.index
        before = self._fit(previous.index, cut)
        after = self._fit(cut, self.now)
        drivers = with_ranks(finding.drivers, self.table_at(cut, [d.node for d in finding.drivers]), after.strengths)
        change = self._change(replace(finding, drivers=drivers), sums, fall, before, after)
        self.start = Moment(cut, change.time)
        self.sums[:] = 0
        self.team_sums[:] = 0
        yield change
        yield Segment(previous, self.start, self.buffer.moment(self.now), fit=before, closed=True)


def _shows(driver: Driver, fall: int) -> bool:
    """Whether a driver's places have moved visibly, in the direction of the turn."""
    run = driver.run
    assert isinstance(run, RaceRun)
    return (1 - 2 * fall) * (driver.after - driver.before) >= MIN_VISIBLE_MOVE and round(run.place) != round(
        run.usual_place
    )
