"""The `Scan` of the Bradley-Terry model. `match_kernel` has its inner loop."""

from dataclasses import replace
from math import log
from typing import Annotated

import numpy as np

from shiftwatch.core.models.bradley_terry import forecast
from shiftwatch.core.models.bradley_terry.drivers import (
    BASELINE_MATCHES,
    confirmed_signals,
    present,
    results_of,
    team_drivers,
)
from shiftwatch.core.models.bradley_terry.estimates import (
    MAX_LIVE_INVERTED,
    MIN_EVENTS_PER_TEAM,
    fit_matches,
    live_ridge,
)
from shiftwatch.core.models.bradley_terry.forecast import BELIEF, DRAW, FORECAST, HOME, TEAM_VARIANCE, TEAMS
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Flags, Floats, Table, grown
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import ById, Renumbering
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Finding, Fit
from shiftwatch.core.search.interface import Options, Search, cuts_of
from shiftwatch.core.signals.league import match_kernel
from shiftwatch.core.signals.league.match_causes import EVERY_TEAM, LEAGUE_CAUSES, Cause, best_cause, team_cause
from shiftwatch.core.signals.league.turns import prominence
from shiftwatch.core.signals.segments.dispersion import GAUGE
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.signals.segments.scan import Scan
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.match_buffer import MatchBuffer, budgets

_MAX_SUSPECTS = 3
"""After an alarm, this number of teams with the largest Shiryaev-Roberts sums are tried as its cause."""
_MIN_LOOK_BACK = 3000
"""Matches before an alarm in which the change is looked for, unless `_LOOK_BACK_PER_TEAM` gives more."""
_LOOK_BACK_PER_TEAM = 100
"""The same in matches per team, for a large league."""
_WARM_UP_PER_TEAM = 15
"""Matches per team that the forecasts need to become accurate. No change is placed among them."""
_REVIEW_CELLS = (5, 12)
"""The bounds on the number of cells in a review's grid. It is coarse, so that a review is quick."""
_SEARCH_POSITIONS = 20
"""Roughly the number of distinct positions that the periodic search chooses among, for its threshold."""
_TYPICAL_RISE = 1.0
"""A team that has risen is ranked as if it had gained this, in log-odds, since its estimate lags."""
_HOME_VARIANCE = 0.25
"""The prior variance of home advantage, which is seldom beyond 1 in log-odds."""


class MatchScan(Scan):
    """Scans a league for a change in the teams' strengths, in home advantage or in the rate of draws.

    `beliefs` is the running estimate of each parameter, and `team_states` has the same rows. `earliest` is the first
    index at which a change may be placed. It compares single teams, so it stops at a stream's first line-up.
    """

    teams: int
    earliest: int
    predictions: ColumnBuffer
    """Per match: `forecasts` as made at the time, and in `hindsight`, corrected for changes found since."""
    beliefs: Annotated[Table, BELIEF, ById(first_row=TEAMS)]
    team_states: Annotated[Table, match_kernel.TEAM, ById(first_row=TEAMS)]
    league: Annotated[Table, match_kernel.LEAGUE]
    noise: Annotated[Table, GAUGE]
    cause: Cause | None
    """The latest changepoint's cause."""
    former: Annotated[Floats, ById(first_row=TEAMS)]
    """The estimates from before that changepoint."""

    pace = Pace(shortest=20, spike=100, reports=(250, 20_000), searches=(2000, 20_000))

    def __init__(self, buffer: MatchBuffer, budget: FalseAlarmBudget, min_effect: float, search: Search) -> None:
        self.buffer = buffer
        self.budget = budget
        self.min_effect = min_effect
        self.search = search
        self.predictions = ColumnBuffer(buffer.lookback, row_types={"forecasts": FORECAST, "hindsight": FORECAST})
        self.now = self.teams = 0
        self.beliefs = np.zeros(TEAMS, BELIEF)
        self.team_states = np.zeros(TEAMS, match_kernel.TEAM)
        self.league = np.zeros(1, match_kernel.LEAGUE)
        self.noise = np.zeros(1, GAUGE)
        self.beliefs[HOME]["variance"] = _HOME_VARIANCE
        self.league["slope"] = 1.0
        self.cause = None
        self.former = np.zeros(TEAMS)
        self.earliest = 1
        self._alarm_cause: Cause | None = None

    @property
    def events_per_alarm(self) -> int:
        return budgets(self.budget).scan

    @property
    def threshold(self) -> float:
        return self.events_per_alarm / match_kernel.OVERSHOOT

    @property
    def oldest_index(self) -> int:
        return self.buffer.oldest_index(self.now)

    @property
    def threshold_ratio(self) -> float:
        top = max(self.league["statistic"].max(), self.team_states["statistic"].max(), 1.0)
        return log(top) / log(self.threshold)

    @property
    def dispersions(self) -> dict[str, float]:
        return {"strengths": match_kernel.dispersion(self.noise)}

    def skip_to(self, start: int) -> None:
        self.now = self.predictions.first = self.predictions.end = start
        self.earliest = start + 1

    def scan(self, until: int) -> Finding | None:
        if self.predictions.end < self.buffer.end:
            blank = np.zeros(self.buffer.end - self.predictions.end, FORECAST)
            self.predictions.append({"forecasts": blank, "hindsight": blank})
        if self.now >= self.buffer.lineups_from:
            self.now = until
            return None
        new = self.buffer.matches(self.now, until := min(until, self.buffer.lineups_from))
        self._admit(new.teams)
        state = (self.beliefs, self.team_states, self.league, self.noise)
        forecasts = self.predictions.get("forecasts", self.now, until)
        count, alarm = match_kernel.scan(*new.columns, forecasts, *state, self.threshold, self.min_effect)
        self.predictions.get("hindsight", self.now, self.now + count)[:] = forecasts[:count]
        self.now += count
        if not alarm:
            return None
        sums = self.team_states["statistic"][TEAMS : TEAMS + self.teams].max(axis=1) * self._present()
        suspects = [int(team) for team in np.argsort(-sums, kind="stable")[:_MAX_SUSPECTS] if sums[team] > 0]
        causes = [*LEAGUE_CAUSES, *map(team_cause, suspects)]
        teams = int(np.count_nonzero(self.beliefs["played"]))
        # The first forecasts are uninformed, so hindsight always beats them. That is not a change.
        learned = min(_WARM_UP_PER_TEAM * teams, self.now // 2)
        look_back = max(_MIN_LOOK_BACK, _LOOK_BACK_PER_TEAM * teams)
        start = max(self.oldest_index, self.now - look_back, self.earliest, learned)
        self._alarm_cause, finding = self._locate(causes, start, self.predictions.get("hindsight", start, self.now))
        return finding

    def periodic_search(self, start: int, level: float) -> Finding | None:
        """The retrospective method proposes a cut. It is tested against the running forecasts, which follow drift."""
        if self.now > self.buffer.lineups_from:
            return None
        teams = int(np.count_nonzero(self.beliefs["played"]))
        start = max(start, self.earliest, _WARM_UP_PER_TEAM * teams, self.now - 2 * self.pace.searches[0])
        if self.now - start < MIN_EVENTS_PER_TEAM * teams or not (cuts := self.cuts(start)):
            return None
        start = (start + cuts[0]) // 2
        forecasts = self.predictions.get("hindsight", start, self.now)
        matches = self.buffer.matches(cuts[0], self.now)
        suspects = [driver.node for driver in team_drivers(matches, forecasts[cuts[0] - start :], self._present())]
        self._alarm_cause, finding = self._locate([*LEAGUE_CAUSES, *map(team_cause, suspects)], start, forecasts)
        # Ville's inequality, over the teams and the places that could have been picked.
        return finding if finding.evidence > log(teams * _SEARCH_POSITIONS / level) else None

    def is_news(self, finding: Finding) -> bool:
        if (team := finding.sole_driver) and not finding.everyone:
            # Far down a large table, a change needs more evidence.
            means = self.beliefs["mean"][TEAMS : TEAMS + self.teams]
            best_level = means[team.node] + _TYPICAL_RISE * (team.after > team.before)
            weight = prominence(np.sort(means[self._present()]), best_level)
            return weight == 1 or finding.evidence > log(self.threshold / weight)
        before, after = finding.results
        moves = (abs(after.share(signal) - before.share(signal)) for signal in finding.signals)
        return "strengths" in finding.signals or max(moves) >= MIN_VISIBLE_MOVE

    def adopt(self, finding: Finding, replaces_latest: bool) -> None:
        cause = self._alarm_cause
        assert cause
        if replaces_latest:
            self.former = self._means()
        self.cause = cause
        self.earliest = finding.position.low
        cause.loosen(self.beliefs)
        since = self.buffer.matches(min(finding.position.high, self.now), self.now)
        base = np.zeros(len(since), FORECAST)
        base["log_nu"] = 0.0 if self.league[0]["drawn"] else self._log_nu()
        forecast.refine(self.beliefs, *since.columns, base, np.empty(len(since)))
        self.league["statistic"] = 0
        if cause.row >= TEAMS:
            self.team_states[cause.row] = 0
        else:
            self.team_states[:] = 0
        if cause.slope != 1:
            self.league["slope"] = 1.0
            self.league["slope_information"] = 0.0
        # Correct the forecasts that this change explains, or their surprises would pull the next change to it.
        start = finding.position.index
        team = cause.row - TEAMS
        since = self.buffer.matches(start, self.now)
        explained = (team < 0) | (since.first == team) | (since.second == team)
        self.predictions.get("hindsight", start, self.now)[explained] = self._forecasts(self._means(), since)[explained]

    def retract(self, start: int) -> None:
        """Only moves `earliest` back, since the running forecast has already recovered by itself."""
        self.earliest = max(start, 1)

    def review(self, finding: Finding, origin: int, start: int, first: int, end: int) -> Finding:
        assert self.cause
        if self.now > self.buffer.lineups_from:
            return finding
        start = max(first, 1)
        before_alarm = self.predictions.get("forecasts", start, origin)
        forecasts = np.concatenate([before_alarm, self._former_forecasts(origin, end)])
        return replace(self._locate([self.cause], start, forecasts)[1], signals=finding.signals)

    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        cut = later.position.index
        outcomes = self.buffer.matches(cut, self.now).outcomes
        former = self._former_forecasts(cut, self.now)
        latest = self.predictions.get("forecasts", cut, self.now)
        gain = (forecast.log_chances(former, outcomes) - forecast.log_chances(latest, outcomes)).sum()
        return bool(gain / match_kernel.dispersion(self.noise) > later.evidence * 2 / 3)

    def temporary_end(self, finding: Finding, origin: int, start: int) -> int | None:
        """A change that one team led counts as real until its alarm, since that run of results did happen."""
        return origin if finding.lead and "strengths" in finding.signals else None

    def keep_bounds(self, *bounds: int) -> None:
        """Does nothing, since fits use only the buffered matches."""

    def fit(self, start: int, end: int) -> Fit:
        if end <= max(start, self.oldest_index):
            return Fit()
        matches = self.buffer.matches(max(start, self.oldest_index), end)
        fit = fit_matches(matches, live_ridge(matches.played(self.teams)), MAX_LIVE_INVERTED)
        strengths = fit.strengths and fit.strengths.without(self.buffer.forgotten(fit.strengths.teams))
        return replace(fit, strengths=strengths)

    def recent(self, start: int) -> Fit | None:
        return None

    def cuts(self, start: int) -> list[int]:
        if self.now > self.buffer.lineups_from:
            return []
        history = MatchHistory(self.buffer.matches(start, self.now), cells=_REVIEW_CELLS)
        return [start + cut for cut in cuts_of(self.search, history, Options())]

    def renumber(self, renumbering: Renumbering) -> None:
        kept = renumbering.kept
        self._admit(int(kept[-1]) + 1)
        super().renumber(renumbering)
        self.teams = len(kept)
        if self.cause and self.cause.row >= TEAMS:
            # A cause needs a row, so that of a team that is dropped passes to the next team.
            team = min(int(np.searchsorted(kept, self.cause.row - TEAMS)), len(kept) - 1)
            self.cause = replace(self.cause, row=TEAMS + team)

    def _locate(self, causes: list[Cause], start: int, forecasts: Table) -> tuple[Cause, Finding]:
        """The likeliest of these causes in the matches that `forecasts` covers from `start`, and its finding."""
        matches = self.buffer.matches(start, start + len(forecasts))
        venue = float(self.beliefs[HOME]["mean"])
        dispersion = match_kernel.dispersion(self.noise)
        cause, position, llr = best_cause(causes, matches, forecasts, venue, dispersion)
        lead = cause.row - TEAMS if cause.row >= TEAMS else None
        cut = start + position.index
        since = matches[position.index :]
        drivers = team_drivers(since, forecasts[position.index :], self._present(), lead)
        before = results_of(self.buffer.matches(max(cut - BASELINE_MATCHES, self.oldest_index), cut))
        after = results_of(since)
        signals = confirmed_signals([cause.signal], before, after)
        # No team drives a change in home advantage or in draws.
        drivers = drivers if "strengths" in signals else ()
        position = position.shifted(start)
        everyone = cause.row == EVERY_TEAM
        return cause, Finding(position, llr, signals, drivers, results=(before, after), everyone=everyone)

    def _present(self) -> Flags:
        return present(self.buffer.matches(self.oldest_index, self.now).members, self.teams)

    def _admit(self, teams: int) -> None:
        """Grows the tables to hold `teams` teams, and gives each new team the prior variance."""
        self.beliefs = grown(self.beliefs, TEAMS + teams)
        self.team_states = grown(self.team_states, TEAMS + teams)
        self.teams = max(self.teams, teams)
        unplayed = self.beliefs[TEAMS:]["played"] == 0
        self.beliefs["variance"][TEAMS:][unplayed] = TEAM_VARIANCE

    def _log_nu(self) -> float:
        return float(self.predictions.get("forecasts", self.now - 1, self.now)[0]["log_nu"])

    def _means(self) -> Floats:
        """The present beliefs as point forecasts."""
        means = self.beliefs["mean"] * self.league["slope"] / np.sqrt(1 + self.beliefs["variance"] * np.pi / 4)
        means[HOME] = self.beliefs[HOME]["mean"]
        means[DRAW] = self._log_nu()
        return np.asarray(means)

    def _former_forecasts(self, start: int, end: int) -> Table:
        """The forecasts for these matches from the estimates before the latest changepoint."""
        return self._forecasts(grown(self.former, TEAMS + self.teams), self.buffer.matches(start, end))

    @staticmethod
    def _forecasts(means: Floats, matches: Matches) -> Table:
        return forecast.from_parameters(matches, means[TEAMS:], means[HOME], means[DRAW])
