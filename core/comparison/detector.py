"""The Bradley-Terry model, watched live."""

from dataclasses import replace
from math import log

import numpy as np

from shiftwatch.core.arrays import Floats, Ints, grown
from shiftwatch.core.buffer import Buffer
from shiftwatch.core.comparison import forecast, scan
from shiftwatch.core.comparison.causes import LEAGUE_CAUSES, Cause, best_cause, team_cause
from shiftwatch.core.comparison.drivers import team_drivers
from shiftwatch.core.comparison.estimates import FIRM_RIDGE, SLIGHT_RIDGE, fit_matches
from shiftwatch.core.comparison.forecast import DRAW, HOME, MEAN, PLAYED, TEAM_VARIANCE, TEAMS, VARIANCE
from shiftwatch.core.comparison.history import MatchHistory
from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.results import Fit
from shiftwatch.core.search.detector import Finding, Pace

DEFAULT_BUDGET = 100_000
_CAPACITY = 50_000
_SUSPECTS = 3
_LOOK_BACK, _LOOK_BACK_PER_TEAM = 3000, 100
_LEARNING_PER_TEAM = 15
# With fewer matches per team than this, many are unbeaten or winless, and need the firmer ridge.
_MATCHES_PER_TEAM = 20
_MOST_TEAMS_INVERTED = 200
_REVIEW_CELLS = (5, 12)


class MatchDetector:
    STORED = ("buffer", "now", "teams", "beliefs", "rivals", "sums", "league", "cause", "former", "earliest")
    pace = Pace(shortest=20, spike=100, reports=(250, 20_000))

    def __init__(self, budget: int, min_effect: float) -> None:
        self.threshold, self.min_effect = budget / scan.OVERSHOOT, min_effect
        self.buffer = Buffer(_CAPACITY)
        self.now = self.teams = 0
        self.beliefs = np.array([[0.0, 0.25, 0.0], [0.0, 0.0, 0.0]])
        self.rivals = np.zeros((TEAMS, scan.TEAM_COLUMNS))
        self.sums = np.zeros(len(scan.LEAGUE_STAKES))
        self.league = np.zeros(scan.LEAGUE_COLUMNS)
        self.league[scan.SLOPE] = 1.0
        # The latest changepoint: its cause, and the beliefs that it overturned.
        self.cause: Cause | None = None
        self.former = np.zeros(TEAMS)
        self.earliest = 1
        self._alarm: Cause | None = None

    def add(self, matches: Matches, times: Ints) -> None:
        """Beside each match go the forecast made at the time, and that forecast mended for changes found since."""
        blank = np.zeros((len(matches), 2))
        self.buffer.append(vars(matches) | {"times": times, "forecasts": blank, "hindsight": blank})

    @property
    def floor(self) -> int:
        return max(self.now - _CAPACITY, 0)

    @property
    def evidence(self) -> float:
        top = max(self.sums.max(), self.rivals[:, : scan.SHIFTS].max(), 1.0)
        return log(top) / log(self.threshold)

    @property
    def dispersions(self) -> dict[str, float]:
        return {"strengths": scan.dispersion(self.league)}

    def scan(self, until: int) -> Finding | None:
        new = self._matches(self.now, until)
        self._admit(new.teams)
        state = (self.beliefs, self.rivals, self.sums, self.league)
        forecasts = self.buffer.get("forecasts", self.now, until)
        count, alarm = scan.scan(*new.columns, forecasts, *state, self.threshold, self.min_effect)
        self.buffer.get("hindsight", self.now, self.now + count)[:] = forecasts[:count]
        self.now += count
        if not alarm:
            return None
        wealth = self.rivals[TEAMS:, : scan.SHIFTS].max(axis=1)
        suspects = [int(team) for team in np.argsort(-wealth, kind="stable")[:_SUSPECTS] if wealth[team] > 0]
        causes = [*LEAGUE_CAUSES, *map(team_cause, suspects)]
        teams = int(np.count_nonzero(self.beliefs[:, PLAYED]))
        # The first forecasts knew nothing, so hindsight can always better them. That is no change.
        learned = min(_LEARNING_PER_TEAM * teams, self.now // 2)
        start = max(self.floor, self.now - max(_LOOK_BACK, _LOOK_BACK_PER_TEAM * teams), self.earliest, learned)
        self._alarm, finding = self._locate(causes, start, self.buffer.get("hindsight", start, self.now))
        return finding

    def adopt(self, finding: Finding, replaces_latest: bool) -> None:
        cause = self._alarm
        assert cause
        if replaces_latest:
            self.cause, self.former, self.earliest = cause, self._means(), finding.position.low
        cause.loosen(self.beliefs)
        since = self._matches(min(finding.position.high, self.now), self.now)
        base = np.zeros((len(since), 2))
        base[:, 1] = 0.0 if self.league[scan.DRAWN] else self.buffer.get("forecasts", self.now - 1, self.now)[0, 1]
        forecast.refine(self.beliefs, *since.columns, base, np.empty(len(since)))
        self.sums[:] = 0
        if cause.row >= TEAMS:
            self.rivals[cause.row] = 0
        else:
            self.rivals[:] = 0
        if cause.slope != 1:
            self.league[[scan.SLOPE, scan.SLOPE_INFORMATION]] = 1.0, 0.0
        # Or else the same surprises would be found again, and pull the next change back to this one.
        start, team = finding.position.index, cause.row - TEAMS
        since = self._matches(start, self.now)
        explained = (team < 0) | (since.first == team) | (since.second == team)
        self.buffer.get("hindsight", start, self.now)[explained] = self._forecasts(self._means(), since)[explained]

    def retract(self, start: int) -> None:
        """The forecast has already found its way back."""
        self.earliest = max(start, 1)

    def review(self, finding: Finding, origin: int, start: int, first: int, end: int) -> Finding:
        assert self.cause
        start = max(first, 1)
        forecasts = np.concatenate([self.buffer.get("forecasts", start, origin), self._former(origin, end)])
        return replace(self._locate([self.cause], start, forecasts)[1], signals=finding.signals)

    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        cut = later.position.index
        outcomes = self._matches(cut, self.now).outcomes
        former, latest = self._former(cut, self.now), self.buffer.get("forecasts", cut, self.now)
        gain = (forecast.log_chances(former, outcomes) - forecast.log_chances(latest, outcomes)).sum()
        return bool(gain / scan.dispersion(self.league) > later.evidence * 2 / 3)

    def keep_bounds(self, *bounds: int) -> None:
        """Fits use the buffered matches alone."""

    def fit(self, start: int, end: int) -> Fit:
        if end <= max(start, self.floor):
            return Fit()
        matches = self._matches(max(start, self.floor), end)
        plenty = 2 * len(matches) >= _MATCHES_PER_TEAM * np.count_nonzero(matches.played(self.teams))
        return fit_matches(matches, SLIGHT_RIDGE if plenty else FIRM_RIDGE, _MOST_TEAMS_INVERTED)

    def recent(self, start: int) -> Fit | None:
        return None

    def history(self, start: int, end: int) -> MatchHistory:
        return MatchHistory(self._matches(start, end), cells=_REVIEW_CELLS)

    def _locate(self, causes: list[Cause], start: int, forecasts: Floats) -> tuple[Cause, Finding]:
        matches = self._matches(start, start + len(forecasts))
        venue, dispersion = float(self.beliefs[HOME, MEAN]), scan.dispersion(self.league)
        cause, position, evidence = best_cause(causes, matches, forecasts, venue, dispersion)
        lead = cause.row - TEAMS if cause.row >= TEAMS else None
        drivers = team_drivers(matches[position.index :], forecasts[position.index :], lead)
        return cause, Finding(position.shifted(start), evidence, (cause.signal,), drivers)

    def _admit(self, teams: int) -> None:
        self.beliefs, self.rivals = grown(self.beliefs, TEAMS + teams), grown(self.rivals, TEAMS + teams)
        self.teams = max(self.teams, teams)
        unplayed = self.beliefs[TEAMS:, PLAYED] == 0
        self.beliefs[TEAMS:][unplayed, VARIANCE] = TEAM_VARIANCE

    def _means(self) -> Floats:
        """The present beliefs as point forecasts."""
        means = self.beliefs[:, MEAN] * self.league[scan.SLOPE] / np.sqrt(1 + self.beliefs[:, VARIANCE] * np.pi / 4)
        means[HOME] = self.beliefs[HOME, MEAN]
        means[DRAW] = self.buffer.get("forecasts", self.now - 1, self.now)[0, 1]
        return np.asarray(means)

    def _former(self, start: int, end: int) -> Floats:
        """What the beliefs from before the latest changepoint forecast for these matches."""
        return self._forecasts(grown(self.former, TEAMS + self.teams), self._matches(start, end))

    @staticmethod
    def _forecasts(means: Floats, matches: Matches) -> Floats:
        return forecast.from_parameters(matches, means[TEAMS:], means[HOME], means[DRAW])

    def _matches(self, start: int, end: int) -> Matches:
        return Matches(*(self.buffer.get(name, start, end) for name in ("first", "second", "outcomes", "home")))
