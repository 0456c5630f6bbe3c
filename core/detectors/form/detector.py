"""The form detector: keeps a league's Kalman-filter ratings, and raises an alert for each turn.

`update` has the loop over matches, and `turns` the Shiryaev-Roberts tests. This module builds the alerts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shiftwatch.core.detectors import peaks
from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.form import turns, update
from shiftwatch.core.detectors.form.evidence import league_evidence
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.match_buffer import MatchBuffer, budgets
from shiftwatch.core.detectors.outputs import Alert, Evidence, Segment
from shiftwatch.core.detectors.rarity import RarityScale
from shiftwatch.core.models.bradley_terry.drivers import BASELINE_MATCHES, driver_of, results_of, with_ranks
from shiftwatch.core.models.ratings import kalman, ordered_logit, table
from shiftwatch.core.native.arrays import Floats, Ints, State, Table, columns_of, grown, table_of
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Z95, Estimate, Finding, Fit, Position, Strengths, TeamRun
from shiftwatch.core.units import NO_TIME

_HOME_BUDGET_SHARE = 0.12
"""The fraction of this detector's false alarms that the tests of home advantage may raise."""
_TEAM_SLACK = 2.2
"""Divides the teams' threshold, which `make calibrate` checks.

The slow level follows the results a little, and a sum overshoots its threshold, so false alarms are rarer than the
prior weights alone imply.
"""
_HOME_SLACK = 1.0
"""The same for the threshold of home advantage."""
_MIN_MATCHES_PER_ALERT = 170.0
"""The teams' threshold rises while alerts come more often. Where teams turn all the time, a turn matters less."""
_UPSET_VARIANCE = 2.0
"""After a sudden change in the whole order, a rating's variance is at least this multiple of that between teams."""
_TABLES = {
    "teams": kalman.TEAM,
    "bets": turns.SUMS,
    "league": kalman.LEAGUE,
    "link": ordered_logit.LINK,
    "slow": update.TURN_STATE,
    "peaks": peaks.PEAKS,
}
"""The row type of each saved table, by its attribute's name, which is also its stored key."""


class FormDetector(Detector):
    """Rates a league's teams and forecasts each match. If `alerts_on` is true, it also reports turns.

    `bets` holds the Shiryaev-Roberts sums, `slow` the rest of the tests' state, and `link` the ordered logit that
    converts ratings to chances. `born` is the index of the first match that this detector saw.
    """

    def __init__(self, buffer: MatchBuffer, budget: FalseAlarmBudget, rarity: RarityScale, alerts_on: bool) -> None:
        self.buffer, self.budget, self.rarity, self.alerts_on = buffer, budget, rarity, alerts_on
        self.teams, self.bets = np.zeros(0, kalman.TEAM), np.zeros(1, turns.SUMS)
        self.league, self.link = kalman.new_league(), ordered_logit.new_link()
        self.slow = np.zeros(1, update.TURN_STATE)
        self.slow["noise"] = 0.7
        self.peaks, self.trace = np.zeros((), peaks.PEAKS), ColumnBuffer(buffer.lookback)
        self.now = self.born = 0

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if self.now < start:
            self.now = self.born = self.trace.first = self.trace.end = start
        peaks.drop_before(self.peaks, self.rarity.start.index)
        if self.trace.end < self.buffer.end:
            self.trace.append({"trace": np.zeros(self.buffer.end - self.trace.end, update.TRACE)})
        teams = self.buffer.matches(start, end).teams
        self.teams, self.bets = grown(self.teams, teams), grown(self.bets, teams + 1)
        while self.now < end:
            margins, times, fronts = (self.buffer.get(name, self.now, end) for name in ("margins", "times", "fronts"))
            # A late or misdated result must not make its teams look idle.
            times = np.where(times == NO_TIME, times, np.maximum(times, fronts))
            played = update.MatchBatch(*self.buffer.matches(self.now, end).columns, margins, times, self.now)
            state = self.teams, self.bets, self.league, self.link, self.slow
            count, alarm = update.update_ratings(played, self.traced(self.now, end), *state, self._limits)
            self.now += count
            if alarm != update.NO_ALARM:
                yield from self._turn(alarm)

    def traced(self, start: int, end: int) -> Table:
        """The forecasts and ratings that were recorded for a range of matches, as rows of `update.TRACE`."""
        return self.trace.get("trace", start, end)

    def evidence(self, alert: Alert) -> Evidence | None:
        return league_evidence(alert, self)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table())

    def on_model_alert(self, alert: Alert) -> Alert:
        """Adjusts to a change that the scan found, and adds the drivers' places in the table to the alert.

        The tests that the change explains are reset, so that it is not reported again as turns. After a sudden change
        in the whole order, or one in home advantage, the variances grow so that the filters adapt faster.
        """
        finding = alert.finding
        notable = [driver.node for driver in finding.drivers if driver.notable]
        self.slow["owed"] += alert.verdict == "new"
        if "strengths" in finding.signals and not alert.closes:
            # Only a sudden change is an upset. The ratings have followed a slow one by themselves.
            upset = finding.everyone and self.now - finding.position.index <= 2 * table.max_idle_matches(self.league[0])
            for team in np.flatnonzero(self.teams["played"]) if upset else notable:
                self.teams[team]["slow"], self.bets[team + 1] = kalman.rating(self.teams[team], self.league[0]), 0
                if upset:
                    floor = _UPSET_VARIANCE * self.league["spread"]
                    self.teams[team]["variances"] = np.maximum(self.teams[team]["variances"], floor)
                    self.teams[team]["played"], self.teams[team]["entrant"] = 1, False
        elif alert.verdict == "new" and "home_advantage" in finding.signals:
            self.slow["homes"], self.bets[0] = 1, 0
            self.league["home_variance"] += turns.HOME_SHIFT**2
        drivers = with_ranks(finding.drivers, self._table_at(finding.position.index), self.table())
        return replace(alert, finding=replace(finding, drivers=drivers))

    def correct(self, place: int, old: tuple[int, float], new: tuple[int, float]) -> None:
        """Adjusts two ratings for a corrected (outcome, margin), by the weight that a match has in them now."""
        match, league = self.buffer.matches(place, place + 1), self.league[0]
        was, now = (
            np.clip(kalman.performance(self.league.copy()[0], *result), -kalman.CLIP, kalman.CLIP)
            for result in (old, new)
        )
        for team, sign in ((self.teams[match.first[0]], 1), (self.teams[match.second[0]], -1)):
            team["means"] += sign * (now - was) * team["variances"] / league["noise"]

    def table(self) -> Strengths:
        """The ratings of the active teams, in log-odds."""
        return self._without_expired(table.present(self.teams, self.league[0], self.now, self.scale))

    def renumber(self, kept: Ints) -> None:
        count = int(kept[-1]) + 1
        self.teams, self.bets = grown(self.teams, count)[kept], grown(self.bets, count + 1)[np.append(0, kept + 1)]

    def save(self) -> State:
        trace = self.trace.save()
        trace["columns"] = {name: columns_of(rows) for name, rows in trace["columns"].items()}
        tables = {name: columns_of(getattr(self, name)) for name in _TABLES}
        return tables | {"trace": trace, "now": self.now, "born": self.born}

    def load(self, state: State) -> None:
        for name, kind in _TABLES.items():
            setattr(self, name, table_of(kind, state[name]))
        trace, self.now, self.born = state["trace"], state["now"], state["born"]
        self.trace.load(trace | {"columns": {n: table_of(update.TRACE, c) for n, c in trace["columns"].items()}})

    @property
    def _limits(self) -> update.Limits:
        events_per_alarm = budgets(self.budget).turns if self.alerts_on else np.inf
        # Each match adds a prior weight to four sums of teams, and to two of home advantage.
        team = 4 * events_per_alarm / (1 - _HOME_BUDGET_SHARE) / _TEAM_SLACK
        home = 2 * events_per_alarm / _HOME_BUDGET_SHARE / _HOME_SLACK
        return update.Limits(team, home, min(_MIN_MATCHES_PER_ALERT, events_per_alarm / 2))

    @property
    def scale(self) -> float:
        """The log-odds in one unit of rating."""
        return max(float(self.link[0]["weights"][ordered_logit.GAP]), 0.1)

    @property
    def _oldest_index(self) -> int:
        return max(self.buffer.oldest_index(self.now), self.born)

    def _table_at(self, index: int) -> Strengths | None:
        """The ratings as they were at an earlier index, or None if the buffer has no match before it."""
        start = max(index - table.max_idle_matches(self.league[0]), self._oldest_index)
        if start >= index:
            return None
        error = float(np.median(self.table().errors))
        former = table.former(self.buffer.matches(start, index), self.traced(start, index), self.scale, error)
        return self._without_expired(former)

    def _without_expired(self, strengths: Strengths) -> Strengths:
        return strengths.without(self.buffer.forgotten(strengths.teams))

    def _turn(self, team: int) -> Iterator[Alert]:
        """Handles an alarm for a team or `update.HOME`. If the results show the turn, yields its alert."""
        sums = self.bets[team + 1]
        fall = int(sums["wealth"].argmax())
        start, mean = max(int(sums["since"][fall]), self._oldest_index), sums["total"][fall] / sums["count"][fall]
        # The position's interval is a third of the detection delay on either side.
        half_width = (self.now - start) // 3
        position = Position(start, max(start - half_width, self._oldest_index), start + half_width)
        before = self._table_at(start)
        finding = self._home_finding(position) if team == update.HOME else self._team_finding(team, position, before)
        driver, results = finding.lead, finding.results
        if driver:
            moved = driver.after - driver.before
        else:
            moved = results[1].share("home_advantage") - results[0].share("home_advantage")
        if (-moved if fall else moved) < MIN_VISIBLE_MOVE:
            # The margins show a turn, but the wins and losses do not yet.
            sums["wealth"][fall] /= 2
            return
        peaks.record_peak(self.peaks[()], self.now, self.now, abs(float(mean)), 0)
        period = peaks.return_period(self.peaks[()], self.now, 0, turns.TEAM_SHIFT) or 1 / peaks.MAX_PEAKS
        homes = [self._home_estimate(self.slow[0]["home"])] * 2
        self.slow["owed"] += 1
        if team == update.HOME:
            # Move by the tested shift. The observed one is biased upwards, since it was noticed for being large.
            self.slow["home"] += np.sign(mean) * turns.HOME_SHIFT * self.slow["noise"] ** 0.5
            self.slow["homes"], homes[1] = update.MIN_HOME_MATCHES, self._home_estimate(self.slow[0]["home"])
        else:
            update.catch_up(self.teams[team], self.league[0], float(mean))
        self.bets[team + 1] = 0
        now, buffer = self.buffer.moment(self.now), self.buffer
        times = buffer.time(position.low, self.now), buffer.time(position.high, self.now)
        fits = Fit(homes[0], before), Fit(homes[1], self.table())
        rarity = self.rarity.rarity(key := f"ratings {self.now}", period, now, self.born)
        yield Alert("new", key, finding, buffer.time(start, self.now), times, now, *fits, rarity)

    def _home_finding(self, position: Position) -> Finding:
        bounds = (
            (max(position.index - BASELINE_MATCHES, self._oldest_index), position.index),
            (position.index, self.now),
        )
        results = tuple(results_of(self.buffer.matches(start, end)) for start, end in bounds)
        return Finding(position, 0.0, ("home_advantage",), (), results=results)

    def _team_finding(self, team: int, position: Position, before: Strengths | None) -> Finding:
        """The finding for a team's turn. The expected results are those of its slow level against these opponents."""
        matches, trace = self.buffer.matches(position.index, self.now), self.traced(position.index, self.now)
        own = (matches.first == team) | (matches.second == team)
        sides = np.where(matches.first == team, 1, -1)[own]
        opponents = np.where(sides > 0, trace["second"][own], trace["first"][own])
        venue = sides * matches.home[own] * kalman.home_advantage(self.league[0])
        advantage: Floats = self.scale * (self.teams[team]["slow"] - opponents + venue)
        width = ordered_logit.width(self.link[0])
        wins, losses = (float((1 / (1 + np.exp(width - sign * advantage))).sum()) for sign in (1, -1))
        outcomes = sides * matches.outcomes[own]
        run = TeamRun(int((outcomes > 0).sum()), int((outcomes == 0).sum()), int((outcomes < 0).sum()), wins, losses)
        drivers = with_ranks([driver_of(team, run, True)], before, self.table())
        return Finding(position, 0.0, ("strengths",), drivers, results=(results_of(matches),))

    def _home_estimate(self, level: float) -> dict[str, Estimate]:
        """A level of home advantage as an estimate in log-odds. It is empty until a match has had a home side."""
        if not self.slow[0]["homes"]:
            return {}
        value, error = self.scale * float(level), self.scale * float(self.league[0]["home_variance"]) ** 0.5
        return {"home_advantage": Estimate(value, value - Z95 * error, value + Z95 * error)}
