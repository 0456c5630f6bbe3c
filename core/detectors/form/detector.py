"""The watcher of a league's ratings: it forecasts each match, and tells of turns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shiftwatch.core.detectors import rarity
from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.form import turns, update
from shiftwatch.core.detectors.form.evidence import league_evidence
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.match_buffer import MatchBuffer, budgets
from shiftwatch.core.detectors.outputs import Alert, Evidence, Segment
from shiftwatch.core.models.bradley_terry.drivers import EARLIER, driver_of, placed, results_of
from shiftwatch.core.models.ratings import kalman, ordered_logit, table
from shiftwatch.core.native.arrays import Floats, Ints, State, Table, columns_of, grown, table_of
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.results import VISIBLE, Z95, Estimate, Finding, Fit, Position, Run, Strengths

# Home advantage has this part of the budget.
_HOME_SHARE = 0.12
# Four sums take a stake at each match, or two for home advantage. A slow level follows the results a little, and a sum
# lands past its threshold, so a threshold may be this many times lower than the stakes say. `make calibrate` checks it.
_TEAM_SLACK, _HOME_SLACK = 2.2, 1.0
# Where teams turn all the time a turn is less news: the threshold rises while alerts come more often than this.
_SPACING = 170.0
# A sudden change in the whole order leaves this much doubt about a rating, in the teams' variance.
_DOUBT = 2.0
_TABLES = {
    "teams": kalman.TEAM,
    "bets": turns.BET,
    "league": kalman.LEAGUE,
    "link": ordered_logit.LINK,
    "slow": update.WATCH,
    "peaks": rarity.PEAKS,
}


class FormDetector(Detector):
    def __init__(self, buffer: MatchBuffer, budget: FalseAlarmBudget, raising: bool) -> None:
        self.buffer, self.budget, self.raising = buffer, budget, raising
        self.teams, self.bets = np.zeros(0, kalman.TEAM), np.zeros(1, turns.BET)
        self.league, self.link, self.slow = kalman.new_league(), ordered_logit.new_link(), np.zeros(1, update.WATCH)
        self.slow["noise"] = 0.7
        self.peaks, self.trace = np.zeros((), rarity.PEAKS), ColumnBuffer(buffer.lookback)
        self.now = self.born = 0

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if self.now < start:
            self.now = self.born = self.trace.first = self.trace.end = start
        if self.trace.end < self.buffer.end:
            self.trace.append({"trace": np.zeros(self.buffer.end - self.trace.end, update.TRACE)})
        teams = self.buffer.matches(start, end).teams
        self.teams, self.bets = grown(self.teams, teams), grown(self.bets, teams + 1)
        while self.now < end:
            margins, times = (self.buffer.get(name, self.now, end) for name in ("margins", "times"))
            played = update.MatchBatch(*self.buffer.matches(self.now, end).columns, margins, times, self.now)
            state = self.teams, self.bets, self.league, self.link, self.slow
            count, alarm = update.update_ratings(played, self.traced(self.now, end), *state, self._limits)
            self.now += count
            if alarm != update.NOBODY:
                yield from self._turn(alarm)

    def traced(self, start: int, end: int) -> Table:
        return self.trace.get("trace", start, end)

    def evidence(self, alert: Alert) -> Evidence | None:
        return league_evidence(alert, self)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table())

    def on_model_alert(self, alert: Alert) -> Alert:
        """The paper's scan has found a change. What it explains is not told again as turns, and is learnt faster."""
        finding = alert.finding
        notable = [driver.node for driver in finding.drivers if driver.notable]
        self.slow["owed"] += alert.verdict == "new"
        if "strengths" in finding.signals and not alert.closes:
            # A slow change the ratings have followed by themselves.
            upset = finding.everyone and self.now - finding.position.index <= 2 * table.patience(self.league[0])
            for team in np.flatnonzero(self.teams["played"]) if upset else notable:
                self.teams[team]["slow"], self.bets[team + 1] = kalman.rating(self.teams[team], self.league[0]), 0
                if upset:
                    self.teams[team]["variances"] = np.maximum(
                        self.teams[team]["variances"], _DOUBT * self.league["spread"]
                    )
                    self.teams[team]["played"], self.teams[team]["entrant"] = 1, False
        elif alert.verdict == "new" and "home_advantage" in finding.signals:
            self.slow["homes"], self.bets[0] = 1, 0
            self.league["home_variance"] += turns.HOME_SHIFT**2
        drivers = placed(finding.drivers, self._table_at(finding.position.index), self.table())
        return replace(alert, finding=replace(finding, drivers=drivers))

    def correct(self, place: int, old: tuple[int, float], new: tuple[int, float]) -> None:
        """Each rating moves by the difference between the results, at the weight that a match has in it now."""
        match, league = self.buffer.matches(place, place + 1), self.league[0]
        was, now = (
            np.clip(kalman.performance(self.league.copy()[0], *result), -kalman.CLIP, kalman.CLIP)
            for result in (old, new)
        )
        for team, way in ((self.teams[match.first[0]], 1), (self.teams[match.second[0]], -1)):
            team["means"] += way * (now - was) * team["variances"] / league["noise"]

    def table(self) -> Strengths:
        """The active teams, in log-odds."""
        return self._remembered(table.present(self.teams, self.league[0], self.now, self.scale))

    def renumber(self, kept: Ints) -> None:
        count = int(kept[-1]) + 1
        self.teams, self.bets = grown(self.teams, count)[kept], grown(self.bets, count + 1)[np.append(0, kept + 1)]

    def save(self) -> State:
        trace = self.trace.save()
        trace["columns"] = {name: columns_of(rows) for name, rows in trace["columns"].items()}
        return {name: columns_of(getattr(self, name)) for name in _TABLES} | {
            "trace": trace,
            "now": self.now,
            "born": self.born,
        }

    def load(self, state: State) -> None:
        for name, kind in _TABLES.items():
            setattr(self, name, table_of(kind, state[name]))
        trace, self.now, self.born = state["trace"], state["now"], state["born"]
        self.trace.load(trace | {"columns": {n: table_of(update.TRACE, c) for n, c in trace["columns"].items()}})

    @property
    def _limits(self) -> update.Limits:
        events_per_alarm = budgets(self.budget).turns if self.raising else np.inf
        team, home = (
            4 * events_per_alarm / (1 - _HOME_SHARE) / _TEAM_SLACK,
            2 * events_per_alarm / _HOME_SHARE / _HOME_SLACK,
        )
        return update.Limits(team, home, min(_SPACING, events_per_alarm / 2))

    @property
    def scale(self) -> float:
        return max(float(self.link[0]["weights"][ordered_logit.GAP]), 0.1)

    @property
    def _oldest_index(self) -> int:
        return max(self.buffer.oldest_index(self.now), self.born)

    def _table_at(self, index: int) -> Strengths | None:
        start = max(index - table.patience(self.league[0]), self._oldest_index)
        if start >= index:
            return None
        doubt = float(np.median(self.table().errors))
        return self._remembered(
            table.former(self.buffer.matches(start, index), self.traced(start, index), self.scale, doubt)
        )

    def _remembered(self, strengths: Strengths) -> Strengths:
        return strengths.without(self.buffer.forgotten(strengths.teams))

    def _turn(self, team: int) -> Iterator[Alert]:
        bets = self.bets[team + 1]
        way = int(bets["wealth"].argmax())
        start, mean = max(int(bets["since"][way]), self._oldest_index), bets["total"][way] / bets["count"][way]
        # It may have begun as much earlier or later as a third of the time that it took to show.
        doubt = (self.now - start) // 3
        position = Position(start, max(start - doubt, self._oldest_index), start + doubt)
        before = self._table_at(start)
        finding = self._of_home(position) if team == update.HOME else self._of_team(team, position, before)
        driver, results = finding.lead, finding.results
        moved = (
            driver.after - driver.before
            if driver
            else results[1].share("home_advantage") - results[0].share("home_advantage")
        )
        if (-moved if way else moved) < VISIBLE:
            # The margins say so, but the results do not yet.
            bets["wealth"][way] /= 2
            return
        rarity.record_peak(self.peaks[()], self.now, self.now, abs(float(mean)), 0)
        often = (
            rarity.return_period(self.peaks[()], self.now, 0, self.now - self.born, turns.TEAM_SHIFT)
            or self._limits.spacing
        )
        homes = [self._home(self.slow[0]["home"])] * 2
        self.slow["owed"] += 1
        if team == update.HOME:
            # What was seen overstates it, since it was seen for being large.
            self.slow["home"] += np.sign(mean) * turns.HOME_SHIFT * self.slow["noise"] ** 0.5
            self.slow["homes"], homes[1] = update.HOME_KNOWN, self._home(self.slow[0]["home"])
        else:
            update.catch_up(self.teams[team], self.league[0], float(mean))
        self.bets[team + 1] = 0
        now, buffer = self.buffer.moment(self.now), self.buffer
        times = buffer.time(position.low, self.now), buffer.time(position.high, self.now)
        fits = Fit(homes[0], before), Fit(homes[1], self.table())
        yield Alert(
            "new",
            f"ratings {self.now}",
            finding,
            buffer.time(start, self.now),
            times,
            now,
            *fits,
            self.budget.rarity(often),
        )

    def _of_home(self, position: Position) -> Finding:
        bounds = (max(position.index - EARLIER, self._oldest_index), position.index), (position.index, self.now)
        return Finding(
            position, 0.0, ("home_advantage",), (), results=tuple(results_of(self.buffer.matches(*b)) for b in bounds)
        )

    def _of_team(self, team: int, position: Position, before: Strengths | None) -> Finding:
        """What was expected is what its slow level would have won against these opponents."""
        matches, trace = self.buffer.matches(position.index, self.now), self.traced(position.index, self.now)
        own = (matches.first == team) | (matches.second == team)
        sides = np.where(matches.first == team, 1, -1)[own]
        opponents = np.where(sides > 0, trace["second"][own], trace["first"][own])
        venue = sides * matches.home[own] * kalman.home_advantage(self.league[0])
        advantage: Floats = self.scale * (self.teams[team]["slow"] - opponents + venue)
        wins, losses = (
            float((1 / (1 + np.exp(ordered_logit.width(self.link[0]) - way * advantage))).sum()) for way in (1, -1)
        )
        outcomes = sides * matches.outcomes[own]
        run = Run(int((outcomes > 0).sum()), int((outcomes == 0).sum()), int((outcomes < 0).sum()), wins, losses)
        drivers = placed([driver_of(team, run, True)], before, self.table())
        return Finding(position, 0.0, ("strengths",), drivers, results=(results_of(matches),))

    def _home(self, level: float) -> dict[str, Estimate]:
        if not self.slow[0]["homes"]:
            return {}
        value, error = self.scale * float(level), self.scale * float(self.league[0]["home_variance"]) ** 0.5
        return {"home_advantage": Estimate(value, value - Z95 * error, value + Z95 * error)}
