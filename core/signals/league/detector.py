"""The form detector: keeps a league's ratings, and reports each turn.

`update` has the loop over matches, and `turns` the Shiryaev-Roberts tests.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.drivers import BASELINE_MATCHES, driver_of, results_of
from shiftwatch.core.models.ratings import forecast, kalman, matches, table
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Floats, Ints, Table, grown
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import ById
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Z95, Driver, Estimate, Finding, Fit, Position, TeamRun
from shiftwatch.core.signals.league import turns, update
from shiftwatch.core.signals.league.evidence import league_evidence
from shiftwatch.core.signals.league.rater import Rater
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.match_buffer import MatchBuffer, budgets

_HOME_BUDGET_SHARE = 0.12
"""The fraction of this detector's false alarms that the tests of home advantage may raise."""
_MIN_MATCHES_PER_ALERT = 170.0
"""The competitors' threshold rises while alerts come more often."""
_RATING_LAG = 0.15
"""Roughly how far a rating lags behind a turn, in log-odds."""
_UPSET_VARIANCE = 1.0
"""The least variance of a rating after the whole order has been overturned."""


class FormDetector(Rater, Detector):
    """Rates a league's competitors and forecasts each match. If `alerts_on` is true, it also reports turns.

    `sums` holds the tests' sums, with home advantage in row 0, and `link` converts ratings to chances.
    """

    teams: Annotated[Table, kalman.TEAM, ById()]
    sums: Annotated[Table, turns.SUMS, ById(first_row=1)]
    league: Annotated[Table, kalman.LEAGUE]
    link: Annotated[Table, forecast.LINK]

    def __init__(self, buffer: MatchBuffer, budget: FalseAlarmBudget, rarity: RarityScale, alerts_on: bool) -> None:
        trace = ColumnBuffer(buffer.lookback, row_types={"chances": update.CHANCES, "members": update.TRACE})
        super().__init__(buffer, budget, rarity, alerts_on, trace)
        self.buffer: MatchBuffer = buffer
        self.teams = np.zeros(0, kalman.TEAM)
        self.sums = np.zeros(1, turns.SUMS)
        self.league = kalman.new_league()
        self.link = forecast.new_link()

    def watch(self, start: int, end: int) -> Iterator[Change]:
        if self.now < start:
            self.now = self.first_index = self.trace.first = self.trace.end = start
        peaks.drop_before(self.peaks, self.rarity.start.index)
        lineups = self.buffer.get("lineups", start, end)
        if (untraced := self.buffer.end - self.trace.end) > 0:
            members = np.zeros((untraced, *lineups.shape[1:]), update.TRACE)
            self.trace.append({"chances": np.zeros(untraced, update.CHANCES), "members": members})
        teams = int(lineups.max(initial=NO_NAME)) + 1
        self.teams = grown(self.teams, teams)
        self.sums = grown(self.sums, teams + 1)
        offsets = self.offsets.rows(lineups, self.buffer.get("contexts", start, end)[:, None, None])
        times = self._times(start, end)
        while self.now < end:
            until = min(end, self._refresh_top_ratings())
            part = slice(self.now - start, until - start)
            outcomes, home, margins = (self.buffer.get(n, self.now, until) for n in ("outcomes", "home", "margins"))
            traces = self.chances(self.now, until), self.trace.get("members", self.now, until)
            inputs = lineups[part], offsets[part], outcomes, home, margins, times[part]
            played = update.MatchBatch(*inputs, *traces, self.now)
            tables = self.teams, self.offsets.table, self.league, self.link, self.sums, self.throttle, self.top_ratings
            count, alarm = update.update_ratings(played, update.Ratings(*tables), self._limits)
            self.now += count
            if alarm != update.NO_ALARM:
                yield from self._home_turn() if alarm == update.HOME else self._turn(alarm)

    def chances(self, start: int, end: int) -> Table:
        """The forecasts that were made before a range of matches, as rows of `update.CHANCES`."""
        return self.trace.get("chances", start, end)

    def appearances(self, start: int, end: int) -> Appearances:
        lineups = self.buffer.get("lineups", start, end)
        rows, sides, _ = where = np.nonzero(lineups != NO_NAME)
        outcomes = self.buffer.get("outcomes", start, end)[rows]
        traced = self.trace.get("members", start, end)[where]
        ratings, errors = (traced[name].astype(np.float64) for name in ("rating", "error"))
        return Appearances(start + rows, lineups[where].astype(np.int64), (1 - 2 * sides) * outcomes, ratings, errors)

    @property
    def gap(self) -> float:
        return float(self.league[0]["gap"])

    def chart(self, alert: Alert) -> Evidence | None:
        return league_evidence(alert, self, self.buffer)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table())

    def adapt_to(self, change: Change, is_new: bool) -> Change:
        """Adjusts to a change that the scan found, and adds the drivers' places in the table to it.

        The tests that the change explains are reset, so that it is not reported again as turns.
        """
        finding = change.finding
        self.throttle["excess_alerts"] += is_new
        if "strengths" in finding.signals and not (change.end or change.is_refuted):
            named = np.array([driver.node for driver in finding.drivers if driver.notable], np.int64)
            if finding.everyone and self._is_overturned(finding.position.index):
                self.teams["variances"] = np.maximum(self.teams["variances"], _UPSET_VARIANCE)
                self.sums[1:] = 0
            for team, rating in zip(named, self._ratings(named)[0], strict=True):
                turns.reset(self.sums[team + 1])
                self.sums[team + 1]["slow"] = rating
        elif is_new and "home_advantage" in finding.signals:
            self.sums[0] = 0
            self.league["hosted"] = 0
        drivers = self._ranked(finding.drivers, finding.position.index)
        return replace(change, finding=replace(finding, drivers=drivers))

    def correct(self, place: int, old: tuple[int, float], new: tuple[int, float]) -> None:
        """Adjusts the ratings for a corrected (outcome, margin), by the weight that a match has in them now."""
        if place >= self.oldest_index:
            win, loss = self.chances(place, place + 1)[0].item()
            moves = matches.scores(self.league[0], win, loss, *new) - matches.scores(self.league[0], win, loss, *old)
            lineups = self.buffer.get("lineups", place, self.now)
            time = int(self._times(place, place + 1)[0])
            for side, sign in zip(lineups[0], (1, -1), strict=True):
                for member in side[side != NO_NAME]:
                    since = int(np.count_nonzero(lineups[1:] == member))
                    matches.shift(self.teams[member], self.league[0], self.link[0], sign * moves, since, time)

    @property
    def _limits(self) -> update.Limits:
        events_per_alarm = budgets(self.budget).turns if self.alerts_on else np.inf
        team = events_per_alarm / (1 - _HOME_BUDGET_SHARE)
        home = events_per_alarm / _HOME_BUDGET_SHARE
        return update.Limits(team, home, min(_MIN_MATCHES_PER_ALERT, events_per_alarm / 2))

    @property
    def _max_idle(self) -> int:
        return table.max_idle_events(self.gap)

    def _active(self) -> Ints:
        return table.active(self.teams, self.now, int(self.league[0]["time"]), self._max_idle)

    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        return self.teams["rating"][competitors], np.sqrt(self.teams["variance"][competitors])

    def _is_overturned(self, start: int) -> bool:
        """Whether the forecasts since `start` did worse than calling every match even.

        Only then is a reset worthwhile.
        """
        start = max(start, self.oldest_index)
        outcomes = self.buffer.get("outcomes", start, self.now)
        chances = self.chances(start, self.now)
        given = np.where(outcomes > 0, chances["win"], chances["loss"])[outcomes != 0].astype(np.float64)
        return bool(np.log(2 * given / (chances["win"] + chances["loss"])[outcomes != 0]).sum() < 0)

    def _turn(self, team: int) -> Iterator[Change]:
        """Handles an alarm about a competitor. If its results show the turn, yields it."""
        fall, position = self._onset(sums := self.sums[team + 1])
        sign = 1 - 2 * fall
        driver = self._driver(team, position.index)
        if sign * (driver.after - driver.before) < MIN_VISIBLE_MOVE:
            # The margins show a turn, but the wins and losses do not yet.
            sums["statistic"][fall] /= 2
            return
        last = self.buffer.get("lineups", self.now - 1, self.now)[0]
        side = last[int(team in last[1])]
        mates = self._turning_too(
            self.sums[1:], side[(side != NO_NAME) & (side != team)], fall, sums["statistic"][fall]
        )
        drivers = [driver, *(self._driver(mate, position.index) for mate in mates)]
        ranked = self._ranked([each for each in drivers if sign * (each.after - each.before) > 0], position.index)
        results = results_of(self.buffer.matches(position.index, self.now))
        finding = Finding(position, 0.0, ("strengths",), ranked, results=(results,), subject=ranked[0])
        change = self._change(finding, sums, fall, *self._fits(position, self._home_estimate(), self._home_estimate()))
        named = np.array([each.node for each in ranked])
        for own, rating in zip(named, self._ratings(named)[0], strict=True):
            turns.reset(self.sums[own + 1])
            self.sums[own + 1]["slow"] = rating + sign * _RATING_LAG
        yield change

    def _home_turn(self) -> Iterator[Change]:
        """Handles an alarm about home advantage. If the results show the turn, yields it."""
        fall, position = self._onset(sums := self.sums[0])
        bounds = max(position.index - BASELINE_MATCHES, self.oldest_index), position.index, self.now
        was, now = (results_of(self.buffer.matches(*bounds[k : k + 2])) for k in range(2))
        if (1 - 2 * fall) * (now.share("home_advantage") - was.share("home_advantage")) < MIN_VISIBLE_MOVE:
            sums["statistic"][fall] /= 2
            return
        before = self._home_estimate()
        # Move by the tested shift. The observed one is biased upwards, since it was noticed for being large.
        sums["slow"] = sums["slow"] + (1 - 2 * fall) * update.HOME_SHIFT
        sums["known"] = update.MIN_HOME_MATCHES
        finding = Finding(position, 0.0, ("home_advantage",), (), results=(was, now))
        change = self._change(finding, sums, fall, *self._fits(position, before, self._home_estimate()))
        turns.reset(sums)
        yield change

    def _fits(self, position: Position, before: dict[str, Estimate], after: dict[str, Estimate]) -> tuple[Fit, Fit]:
        return Fit(before, self.table_at(position.index)), Fit(after, self.table())

    def _driver(self, team: int, start: int) -> Driver:
        """A competitor's results since `start`, against those that its slow level led one to expect."""
        rows, sides, _ = where = np.nonzero(self.buffer.get("lineups", start, self.now) == team)
        outcomes = (1 - 2 * sides) * self.buffer.get("outcomes", start, self.now)[rows]
        usual = self.trace.get("members", start, self.now)["usual"][where].astype(np.float64)
        width = forecast.width(self.link[0])
        wins, losses = (float((1 / (1 + np.exp(width - sign * usual))).sum()) for sign in (1, -1))
        record = (int((outcomes == outcome).sum()) for outcome in (1, 0, -1))
        return driver_of(team, TeamRun(next(record), next(record), next(record), wins, losses), True)

    def _home_estimate(self) -> dict[str, Estimate]:
        """The slow level of home advantage. It is empty until a match has had a home side."""
        value = float(self.sums[0]["slow"])
        reach = Z95 * 2 / max(self.sums[0]["known"], 1) ** 0.5
        return {"home_advantage": Estimate(value, value - reach, value + reach)} if self.sums[0]["known"] else {}
