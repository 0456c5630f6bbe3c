"""The league detector for matches. `match_update` has the loop over them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import exp, log
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.drivers import BASELINE_MATCHES, driver_of, present, results_of, team_drivers
from shiftwatch.core.models.bradley_terry.estimates import MAX_LIVE_INVERTED, fit_matches, live_ridge
from shiftwatch.core.models.bradley_terry.history import LineupHistory, MatchHistory
from shiftwatch.core.models.ratings import competitions, forecast, kalman
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints, Table, grown
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import ById
from shiftwatch.core.results import (
    MIN_VISIBLE_MOVE,
    Z95,
    Driver,
    Estimate,
    Finding,
    Fit,
    Position,
    ResultCounts,
    TeamRun,
)
from shiftwatch.core.search.position import summarise
from shiftwatch.core.signals.league import match_update, turns
from shiftwatch.core.signals.league.detector import SEARCH_CELLS, Alarm, LeagueDetector
from shiftwatch.core.signals.league.evidence import league_evidence
from shiftwatch.core.signals.league.match_update import DRAWS, HOME, NO_ALARM, ORDER
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.match_buffer import MatchBuffer

_PACE = Pace(shortest=MatchHistory.shortest, spike=0, reports=(250, 20_000), searches=(0, 0))
_UNTIMED_BUDGET = 100_000
"""Matches per false alarm in a stream without times."""
_TEAM_SHARE, _HOME_SHARE, _DRAWS_SHARE, _ORDER_SHARE = 0.88, 0.12, 0.05, 0.25
"""Each test's share of the false alarms. The last two close segments, which users read as eras. So a budget in time
gives those their share only of one alarm in `_UNTIMED_BUDGET`, and the first two share the rest."""
_MIN_MATCHES_PER_ALERT = 170.0
"""The competitors' threshold rises while alerts come more often."""
_SLOW_MATCHES = (55.0, 400.0)
"""The least and the most matches of its own that a competitor's slow level averages over."""
_RATING_LAG = 0.15
"""Roughly how far a rating lags behind a turn, in log-odds."""
_UPSET_VARIANCE = 1.0
"""The least variance of a side's rating after the whole order has been overturned."""


class MatchLeague(LeagueDetector):
    """Rates the sides of matches, be they single competitors or line-ups. `link` converts ratings to chances."""

    teams: Annotated[Table, kalman.TEAM, ById()]
    sums: Annotated[Table, turns.SUMS, ById()]
    league_sums: Annotated[Table, turns.SUMS]
    noises: Annotated[Table, turns.NOISE]
    """Of the competitors' results, and of draws."""
    league: Annotated[Table, kalman.LEAGUE]
    link: Annotated[Table, forecast.LINK]
    competitions: Annotated[Table, competitions.COMPETITION]

    def __init__(self, stream: StreamContext) -> None:
        row_types = {"chances": match_update.CHANCES, "members": match_update.TRACE}
        super().__init__(stream, _PACE, ColumnBuffer(stream.buffer.lookback, row_types=row_types))
        self.buffer: MatchBuffer = stream.buffer
        self.teams = np.zeros(0, kalman.TEAM)
        self.sums = np.zeros(0, turns.SUMS)
        self.league_sums = np.zeros(match_update.LEAGUE_TESTS, turns.SUMS)
        self.noises = np.zeros(2, turns.NOISE)
        self.league = kalman.new_league()
        self.link = forecast.new_link()
        self.competitions = np.zeros(1, competitions.COMPETITION)

    def chances(self, start: int, end: int) -> Table:
        """The forecasts that were made before a range of matches, as rows of `match_update.CHANCES`."""
        return self.trace.get("chances", start, end)

    def appearances(self, start: int, end: int) -> Appearances:
        lineups = self.buffer.get("lineups", start, end)
        indices, outcomes, cells = self._appearing(lineups != NO_NAME, start)
        ratings, errors = (self._traced(name, start, end, cells) for name in ("rating", "error"))
        return Appearances(indices, lineups.ravel()[cells].astype(np.int64), outcomes, ratings, errors)

    def _appearing(self, chosen: Flags, start: int) -> tuple[Ints, Array, Ints]:
        """For some members of the line-ups from `start` on: their matches' indices, their outcomes, and their cells."""
        cells = np.flatnonzero(chosen)
        sides = cells // chosen.shape[2]
        outcomes = self.buffer.get("outcomes", start, start + len(chosen))[sides >> 1]
        return start + (sides >> 1), (1 - 2 * (sides & 1)) * outcomes, cells

    def _traced(self, name: str, start: int, end: int, cells: Ints) -> Floats:
        return self.trace.get("members", start, end).ravel()[name][cells].astype(np.float64)

    @property
    def gap(self) -> float:
        return float(self.league[0]["gap"])

    def chart(self, alert: Alert) -> Evidence | None:
        return league_evidence(alert, self, self.buffer)

    def annotate_segment(self, segment: Segment) -> Segment:
        statistic = max(self.league_sums[ORDER]["statistic"].max(), 1.0)
        ratio = log(statistic) / log(2 * self.limits.order)
        return replace(super().annotate_segment(segment), evidence_ratio=ratio)

    @property
    def _competitors(self) -> tuple[Table, Table]:
        return self.teams, self.sums

    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        missed = self.competitions["shift"][self.teams["follows"][competitors]] - self.teams["shifted"][competitors]
        ratings = self.teams["rating"][competitors] + self.link[0]["weights"][forecast.RATING] * missed
        return ratings, np.sqrt(self.teams["variance"][competitors])

    def _competitions_of(self, competitors: Ints) -> Ints:
        return np.where(self.teams["is_regular"][competitors], self.teams["plays_in"][competitors], 0)

    def _standings(self, active: Ints) -> Floats:
        """Ratings above the competitors' own competitions. Also notes how large each of those is."""
        own = np.where(self.teams["is_regular"][active], self.teams["follows"][active], 0)
        self.competitions["share"] = np.bincount(own, minlength=len(self.competitions)) / max(len(active), 1)
        return np.asarray(self._ratings(active)[0] - (self.competitions["mean"] + self.competitions["shift"])[own])

    def _blank_trace(self, rows: int) -> dict[str, Array]:
        shape = self.buffer.storage.columns["lineups"].shape[1:]
        return {
            "chances": np.zeros(rows, match_update.CHANCES),
            "members": np.zeros((rows, *shape), match_update.TRACE),
        }

    def _updater(self, start: int, end: int) -> Callable[[int], Alarm | None]:
        get = self.buffer.get
        lineups = get("lineups", start, end)
        self.teams = grown(self.teams, int(lineups.max(initial=NO_NAME)) + 1)
        self.sums = grown(self.sums, int(lineups.max(initial=NO_NAME)) + 1)
        self.competitions = grown(self.competitions, int(get("competitions", start, end).max(initial=0)) + 1)
        offsets = self.offsets.rows(lineups, get("contexts", start, end)[:, None, None])
        times = self._times(start, end)

        def update(until: int) -> Alarm | None:
            now = self.now
            part = slice(now - start, until - start)
            played = match_update.MatchBatch(
                lineups=lineups[part],
                offsets=offsets[part],
                outcomes=get("outcomes", now, until),
                home=get("home", now, until),
                margins=get("margins", now, until),
                times=times[part],
                competitions=get("competitions", now, until),
                chances=self.chances(now, until),
                trace=self.trace.get("members", now, until),
                start=now,
            )
            count, alarm = match_update.update_ratings(played, self.tables, self.limits)
            self.now += count
            return None if alarm == NO_ALARM else Alarm((self.league_sums if alarm < 0 else self.sums)[alarm], alarm)

        return update

    @property
    def tables(self) -> match_update.Ratings:
        return match_update.Ratings(
            teams=self.teams,
            offsets=self.offsets.table,
            league=self.league,
            link=self.link,
            competitions=self.competitions,
            sums=self.sums,
            league_sums=self.league_sums,
            noises=self.noises,
            throttle=self.throttle,
            top_ratings=self.top_ratings,
        )

    @property
    def limits(self) -> match_update.Limits:
        whole = self._events_per_alarm(_UNTIMED_BUDGET)
        eras = whole if self.budget.requested.events else max(whole, _UNTIMED_BUDGET)
        rest = whole / (1 - (_DRAWS_SHARE + _ORDER_SHARE) * (whole / eras if whole < eras else 1))
        return match_update.Limits(
            team=rest / _TEAM_SHARE,
            home=rest / _HOME_SHARE,
            draws=eras / _DRAWS_SHARE,
            order=eras / _ORDER_SHARE,
            spacing=min(_MIN_MATCHES_PER_ALERT, rest / 2),
            memory=_SLOW_MATCHES,
            discount=exp(-(self.options.min_effect**2) / 2),
        )

    def _fit(self, start: int, end: int) -> Fit:
        matches = self.buffer.matches(start, end)
        return fit_matches(matches, live_ridge(matches.played(matches.teams)), MAX_LIVE_INVERTED)

    def _history(self, start: int, end: int) -> MatchHistory:
        matches = self.buffer.matches(start, end)
        return (MatchHistory if matches.lineups is None else LineupHistory)(matches, cells=SEARCH_CELLS)

    def _raise(self, alarm: Alarm) -> Iterator[Change | Segment]:
        if alarm.subject not in (ORDER, DRAWS):
            yield from super()._raise(alarm)
            return
        fall = int(alarm.sums["statistic"].argmax())
        since = int(alarm.sums["since"][fall])
        start = max(2 * since - self.now, self.start.index + 1, self.oldest_index)
        position = self._onset(alarm.subject, fall, min(start, self.now - 1))
        if self.review and alarm.subject == ORDER:
            # The ratings are still learning the new order.
            self.forget_order()
        elif alarm.subject == ORDER:
            yield from self._close_segment(self._order_finding(position, start), alarm)
        else:
            before, after = results = self._results_around(position.index)
            if abs(after.share("draw") - before.share("draw")) >= MIN_VISIBLE_MOVE:
                yield from self._close_segment(Finding(position, 0.0, ("draw",), (), results=results), alarm)
            forecast.relearn_draws(self.link[0], fall)
            turns.reset(alarm.sums)

    def _onset(self, test: int, which: int, start: int) -> Position:
        """Where the alternative of one of the whole league's sums began to forecast better than the ratings."""
        chances = self.chances(start, self.now)
        wins, losses = (chances[name].astype(np.float64).clip(1e-9, 1 - 1e-9) for name in ("win", "loss"))
        advantages = (np.log(wins / (1 - wins)) - np.log(losses / (1 - losses))) / 2
        widths = np.maximum(advantages - np.log(wins / (1 - wins)), 0)
        venues = self.buffer.get("home", start, self.now) * match_update.home_advantage(self.league[0], self.link[0])
        outcomes = self.buffer.get("outcomes", start, self.now)
        usual = _log_chances(outcomes, advantages, widths)
        if test == DRAWS:
            changed = _log_chances(outcomes, advantages, widths * match_update.DRAW_FACTOR ** (1 - 2 * which))
        else:
            changed = _log_chances(outcomes, venues if which else 2 * venues - advantages, widths)
            changed = np.where(chances["tests_order"], changed, usual)
        return summarise(np.arange(start, self.now), np.cumsum((changed - usual)[::-1])[::-1])[0]

    def _results_around(self, cut: int) -> tuple[ResultCounts, ResultCounts]:
        before = self.buffer.matches(max(cut - BASELINE_MATCHES, self.oldest_index), cut)
        return results_of(before), results_of(self.buffer.matches(cut, self.now))

    def _order_finding(self, position: Position, start: int) -> Finding:
        since = self.buffer.matches(position.index, self.now)
        chances = self.chances(position.index, self.now)
        drivers = team_drivers(since, np.array([chances["win"], chances["loss"]]), present(since.members, since.teams))
        return Finding(
            position, 0.0, ("strengths",), drivers, results=self._results_around(position.index), everyone=True
        )

    def forget_order(self) -> None:
        self.teams["variances"] = np.maximum(self.teams["variances"], _UPSET_VARIANCE / self.league[0]["size"])
        self.sums[:] = 0
        turns.reset(self.league_sums[ORDER])

    def _turn(self, alarm: Alarm, fall: int, position: Position) -> Change | None:
        if alarm.subject == HOME:
            return self._home_turn(alarm, fall, position)
        team = alarm.subject
        sign = 1 - 2 * fall
        driver = self._driver(team, position.index)
        if sign * (driver.after - driver.before) < MIN_VISIBLE_MOVE:
            return None
        position = self._with_interval(position, team, sign)
        last = self.buffer.get("lineups", self.now - 1, self.now)[0]
        side = last[int(team in last[1])]
        mates = self._turning_too(
            self.sums, side[(side != NO_NAME) & (side != team)], fall, alarm.sums["statistic"][fall]
        )
        drivers = [driver, *(self._driver(mate, position.index) for mate in mates)]
        tables = self._tables_around(position.index, team)
        turned = [each for each in drivers if sign * (each.after - each.before) > 0]
        ranked = self._ranked(turned, position.index, tables)
        results = results_of(self.buffer.matches(position.index, self.now))
        finding = Finding(position, 0.0, ("strengths",), ranked, results=(results,), subject=ranked[0])
        before, after = (Fit(self._home_estimate(), own) for own in tables)
        change = self._change(finding, alarm, before, after)
        for own in (each.node for each in ranked):
            turns.reset(self.sums[own])
            self.sums[own]["slow"] = self.teams[own]["rating"] + sign * _RATING_LAG
            self.sums[own]["known"] = match_update.NEWCOMER_MATCHES
        return change

    def _with_interval(self, position: Position, team: int, sign: int) -> Position:
        """Gives a turn the interval in which, by the competitor's own results, it may have begun."""
        start = max(2 * position.index - self.now, self.oldest_index)
        indices, outcomes, usual = self._results(team, start)
        width = forecast.width(self.link[0])
        shifts = sign * match_update.TEAM_SHIFT * np.array([[1], [2]])
        gains = _log_chances(outcomes, usual + shifts, width) - _log_chances(outcomes, usual, width)
        likely = summarise(indices, np.logaddexp(*np.cumsum(gains[:, ::-1], axis=1))[::-1])[0]
        # It began at some time after the competitor's previous match.
        low = int(indices[indices < likely.low].max(initial=start))
        return Position(position.index, min(low, position.index), max(likely.high, position.index))

    def _results(self, team: int, start: int) -> tuple[Ints, Array, Floats]:
        """A competitor's matches from `start` on: their indices, its outcomes, and its advantage at its slow level."""
        indices, outcomes, cells = self._appearing(self.buffer.get("lineups", start, self.now) == team, start)
        return indices, outcomes, self._traced("usual", start, self.now, cells)

    def _home_turn(self, alarm: Alarm, fall: int, position: Position) -> Change | None:
        was, now = results = self._results_around(position.index)
        sign = 1 - 2 * fall
        moves = (
            now.share("home_advantage") - was.share("home_advantage"),
            now.won / max(now.hosted, 1) - was.won / max(was.hosted, 1),
        )
        if min(sign * move for move in moves) < MIN_VISIBLE_MOVE:
            return None
        before = Fit(self._home_estimate(), self.table_at(position.index))
        # Move by the tested shift. The observed one is biased upwards, since it was noticed for being large.
        alarm.sums["slow"] += sign * match_update.HOME_SHIFT
        alarm.sums["known"] = match_update.MIN_HOME_MATCHES
        finding = Finding(position, 0.0, ("home_advantage",), (), results=results)
        change = self._change(finding, alarm, before, Fit(self._home_estimate(), self.table()))
        turns.reset(alarm.sums)
        return change

    def _driver(self, team: int, start: int) -> Driver:
        """A competitor's results since `start`, against those that its slow level led one to expect."""
        _, outcomes, usual = self._results(team, start)
        width = forecast.width(self.link[0])
        wins, losses = (float((1 / (1 + np.exp(width - sign * usual))).sum()) for sign in (1, -1))
        won, drawn, lost = (int((outcomes == outcome).sum()) for outcome in (1, 0, -1))
        return driver_of(team, TeamRun(won, drawn, lost, wins, losses), True)

    def _home_estimate(self) -> dict[str, Estimate]:
        """The slow level of home advantage. It is empty until a match has had a home side."""
        sums = self.league_sums[HOME]
        value = float(sums["slow"])
        reach = Z95 * 2 / max(sums["known"], 1) ** 0.5
        return {"home_advantage": Estimate(value, value - reach, value + reach)} if sums["known"] else {}


def _log_chances(outcomes: Array, advantages: Floats, widths: Floats | float) -> Floats:
    wins, losses = (1 / (1 + np.exp(widths - sign * advantages)) for sign in (1, -1))
    return np.asarray(np.log(np.select([outcomes > 0, outcomes < 0], [wins, losses], 1 - wins - losses).clip(1e-4)))
