"""The Bradley-Terry model, watched live."""

from dataclasses import replace
from math import log

import numpy as np

from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.match_buffer import MatchBuffer, budgets
from shiftwatch.core.detectors.model import match_kernel
from shiftwatch.core.detectors.model.dispersion import GAUGE
from shiftwatch.core.detectors.model.match_causes import EVERY_TEAM, LEAGUE_CAUSES, Cause, best_cause, team_cause
from shiftwatch.core.detectors.model.scan import Pace
from shiftwatch.core.models.bradley_terry import forecast
from shiftwatch.core.models.bradley_terry.drivers import EARLIER, borne_out, present, results_of, team_drivers
from shiftwatch.core.models.bradley_terry.estimates import FIRM_RIDGE, SLIGHT_RIDGE, fit_matches
from shiftwatch.core.models.bradley_terry.forecast import BELIEF, DRAW, FORECAST, HOME, TEAM_VARIANCE, TEAMS
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Flags, Floats, Ints, State, Table, columns_of, grown, table_of
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.results import Finding, Fit
from shiftwatch.core.search.interface import Options, Search, cuts_of

# After an alarm, so many of the teams with the richest rivals are tried as its cause.
_SUSPECTS = 3
# A change is looked for among so many matches, or so many per team.
_LOOK_BACK, _LOOK_BACK_PER_TEAM = 3000, 100
# Matches per team until the forecasts have found their feet.
_LEARNING_PER_TEAM = 15
# With fewer matches per team than this, many are unbeaten or winless, and need the firmer ridge.
_MATCHES_PER_TEAM = 20
# A live fit must be quick: with more teams its errors are approximate, and a review uses a coarse grid.
_MOST_TEAMS_INVERTED, _REVIEW_CELLS = 200, (5, 12)
# The periodic search chooses among about so many distinct places for a change.
_PLACES = 20
# Home advantage is seldom beyond 1.
_HOME_VARIANCE = 0.25


class MatchScan:
    pace = Pace(shortest=20, spike=100, reports=(250, 20_000), searches=(2000, 20_000))

    def __init__(self, buffer: MatchBuffer, budget: FalseAlarmBudget, min_effect: float, search: Search) -> None:
        self.buffer, self.budget, self.min_effect, self.search = buffer, budget, min_effect, search
        # Per match: the forecast made at the time, and that forecast mended for changes found since.
        self.predictions = ColumnBuffer(buffer.lookback)
        self.now = self.teams = 0
        self.beliefs, self.rivals = np.zeros(TEAMS, BELIEF), np.zeros(TEAMS, match_kernel.TEAM)
        self.league, self.noise = np.zeros(1, match_kernel.LEAGUE), np.zeros(1, GAUGE)
        self.beliefs[HOME]["variance"], self.league["slope"] = _HOME_VARIANCE, 1.0
        # The latest changepoint: its cause, and the beliefs that it overturned.
        self.cause: Cause | None = None
        self.former = np.zeros(TEAMS)
        self.earliest = 1
        self._alarm: Cause | None = None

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
    def evidence(self) -> float:
        top = max(self.league["wealth"].max(), self.rivals["wealth"].max(), 1.0)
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
        new = self.buffer.matches(self.now, until)
        self._admit(new.teams)
        state = (self.beliefs, self.rivals, self.league, self.noise)
        forecasts = self.predictions.get("forecasts", self.now, until)
        count, alarm = match_kernel.scan(*new.columns, forecasts, *state, self.threshold, self.min_effect)
        self.predictions.get("hindsight", self.now, self.now + count)[:] = forecasts[:count]
        self.now += count
        if not alarm:
            return None
        wealth = self.rivals["wealth"][TEAMS : TEAMS + self.teams].max(axis=1) * self._present()
        suspects = [int(team) for team in np.argsort(-wealth, kind="stable")[:_SUSPECTS] if wealth[team] > 0]
        causes = [*LEAGUE_CAUSES, *map(team_cause, suspects)]
        teams = int(np.count_nonzero(self.beliefs["played"]))
        # The first forecasts knew nothing, so hindsight can always better them. That is no change.
        learned = min(_LEARNING_PER_TEAM * teams, self.now // 2)
        start = max(self.oldest_index, self.now - max(_LOOK_BACK, _LOOK_BACK_PER_TEAM * teams), self.earliest, learned)
        self._alarm, finding = self._locate(causes, start, self.predictions.get("hindsight", start, self.now))
        return finding

    def look_again(self, start: int, level: float) -> Finding | None:
        """The method says where to look. The running forecasts, which know of slow drift, say if anything is there."""
        teams = int(np.count_nonzero(self.beliefs["played"]))
        start = max(start, self.earliest, _LEARNING_PER_TEAM * teams, self.now - 2 * self.pace.searches[0])
        if self.now - start < _MATCHES_PER_TEAM * teams or not (cuts := self.cuts(start)):
            return None
        start = (start + cuts[0]) // 2
        forecasts = self.predictions.get("hindsight", start, self.now)
        matches = self.buffer.matches(cuts[0], self.now)
        suspects = [driver.node for driver in team_drivers(matches, forecasts[cuts[0] - start :], self._present())]
        self._alarm, finding = self._locate([*LEAGUE_CAUSES, *map(team_cause, suspects)], start, forecasts)
        # Ville's inequality, over the teams and the places that could have been picked.
        return finding if finding.evidence > log(teams * _PLACES / level) else None

    def adopt(self, finding: Finding, replaces_latest: bool) -> None:
        cause = self._alarm
        assert cause
        if replaces_latest:
            self.cause, self.former, self.earliest = cause, self._means(), finding.position.low
        cause.loosen(self.beliefs)
        since = self.buffer.matches(min(finding.position.high, self.now), self.now)
        base = np.zeros(len(since), FORECAST)
        base["log_nu"] = 0.0 if self.league[0]["drawn"] else self._log_nu()
        forecast.refine(self.beliefs, *since.columns, base, np.empty(len(since)))
        self.league["wealth"] = 0
        if cause.row >= TEAMS:
            self.rivals[cause.row] = 0
        else:
            self.rivals[:] = 0
        if cause.slope != 1:
            self.league["slope"], self.league["slope_information"] = 1.0, 0.0
        # Or else the same surprises would be found again, and pull the next change back to this one.
        start, team = finding.position.index, cause.row - TEAMS
        since = self.buffer.matches(start, self.now)
        explained = (team < 0) | (since.first == team) | (since.second == team)
        self.predictions.get("hindsight", start, self.now)[explained] = self._forecasts(self._means(), since)[explained]

    def retract(self, start: int) -> None:
        """The forecast has already found its way back."""
        self.earliest = max(start, 1)

    def review(self, finding: Finding, origin: int, start: int, first: int, end: int) -> Finding:
        assert self.cause
        start = max(first, 1)
        forecasts = np.concatenate([self.predictions.get("forecasts", start, origin), self._former(origin, end)])
        return replace(self._locate([self.cause], start, forecasts)[1], signals=finding.signals)

    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        cut = later.position.index
        outcomes = self.buffer.matches(cut, self.now).outcomes
        former, latest = self._former(cut, self.now), self.predictions.get("forecasts", cut, self.now)
        gain = (forecast.log_chances(former, outcomes) - forecast.log_chances(latest, outcomes)).sum()
        return bool(gain / match_kernel.dispersion(self.noise) > later.evidence * 2 / 3)

    def lasted(self, finding: Finding, origin: int, start: int) -> int | None:
        """A team's run is a fact, whatever came after it."""
        return origin if finding.lead and "strengths" in finding.signals else None

    def keep_bounds(self, *bounds: int) -> None:
        """Fits use the buffered matches alone."""

    def fit(self, start: int, end: int) -> Fit:
        if end <= max(start, self.oldest_index):
            return Fit()
        matches = self.buffer.matches(max(start, self.oldest_index), end)
        plenty = 2 * len(matches) >= _MATCHES_PER_TEAM * np.count_nonzero(matches.played(self.teams))
        fit = fit_matches(matches, SLIGHT_RIDGE if plenty else FIRM_RIDGE, _MOST_TEAMS_INVERTED)
        return replace(
            fit, strengths=fit.strengths and fit.strengths.without(self.buffer.forgotten(fit.strengths.teams))
        )

    def recent(self, start: int) -> Fit | None:
        return None

    def cuts(self, start: int) -> list[int]:
        history = MatchHistory(self.buffer.matches(start, self.now), cells=_REVIEW_CELLS)
        return [start + cut for cut in cuts_of(self.search, history, Options())]

    def renumber(self, kept: Ints) -> None:
        self._admit(int(kept[-1]) + 1)
        rows = np.append(np.arange(TEAMS), TEAMS + kept)
        self.beliefs, self.rivals, self.teams = self.beliefs[rows], self.rivals[rows], len(kept)
        self.former = grown(self.former, int(rows[-1]) + 1)[rows]
        if self.cause and self.cause.row >= TEAMS:
            self.cause = replace(self.cause, row=min(int(np.searchsorted(rows, self.cause.row)), len(rows) - 1))

    def save(self) -> State:
        forecasts = self.predictions.save()
        return {
            "now": self.now,
            "teams": self.teams,
            "earliest": self.earliest,
            "forecasts": forecasts | {"columns": {name: columns_of(t) for name, t in forecasts["columns"].items()}},
            "beliefs": columns_of(self.beliefs),
            "rivals": columns_of(self.rivals),
            "league": columns_of(self.league),
            "noise": columns_of(self.noise),
            "cause": self.cause and {"row": self.cause.row, "variance": self.cause.variance, "slope": self.cause.slope},
            "former": self.former,
        }

    def load(self, state: State) -> None:
        self.now, self.teams, self.earliest, self.former = (state[n] for n in ("now", "teams", "earliest", "former"))
        forecasts, cause = state["forecasts"], state["cause"]
        self.predictions.load(
            forecasts | {"columns": {n: table_of(FORECAST, c) for n, c in forecasts["columns"].items()}}
        )
        self.beliefs, self.rivals = table_of(BELIEF, state["beliefs"]), table_of(match_kernel.TEAM, state["rivals"])
        self.league, self.noise = table_of(match_kernel.LEAGUE, state["league"]), table_of(GAUGE, state["noise"])
        self.cause = cause and Cause(cause["row"], cause["variance"], cause["slope"])

    def _locate(self, causes: list[Cause], start: int, forecasts: Table) -> tuple[Cause, Finding]:
        matches = self.buffer.matches(start, start + len(forecasts))
        venue, dispersion = float(self.beliefs[HOME]["mean"]), match_kernel.dispersion(self.noise)
        cause, position, evidence = best_cause(causes, matches, forecasts, venue, dispersion)
        lead = cause.row - TEAMS if cause.row >= TEAMS else None
        cut, since = start + position.index, matches[position.index :]
        drivers = team_drivers(since, forecasts[position.index :], self._present(), lead)
        before, after = results_of(self.buffer.matches(max(cut - EARLIER, self.oldest_index), cut)), results_of(since)
        signals = borne_out([cause.signal], before, after)
        # No team drives a change in home advantage or in draws.
        drivers = drivers if "strengths" in signals else ()
        return cause, Finding(
            position.shifted(start),
            evidence,
            signals,
            drivers,
            results=(before, after),
            everyone=cause.row == EVERY_TEAM,
        )

    def _present(self) -> Flags:
        return present(self.buffer.matches(self.oldest_index, self.now), self.teams)

    def _admit(self, teams: int) -> None:
        self.beliefs, self.rivals = grown(self.beliefs, TEAMS + teams), grown(self.rivals, TEAMS + teams)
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

    def _former(self, start: int, end: int) -> Table:
        """What the beliefs from before the latest changepoint forecast for these matches."""
        return self._forecasts(grown(self.former, TEAMS + self.teams), self.buffer.matches(start, end))

    @staticmethod
    def _forecasts(means: Floats, matches: Matches) -> Table:
        return forecast.from_parameters(matches, means[TEAMS:], means[HOME], means[DRAW])
