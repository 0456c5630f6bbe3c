"""Explains a change in a league: the teams that moved most, and how draws and home wins moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Flags, Floats, Ids, count_distinct
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Driver, ResultCounts, Strengths, TeamRun

MAX_DRIVERS = 3
"""The most teams that are listed for one change."""
MIN_NOTABLE_Z = 2.8
"""The z-score above which a team's move is notable. One team in 200 strays this far by chance."""
_MAX_IDLE_ROUNDS = 8
"""A team is still playing if it has played within this number of rounds."""
_ROUND_SAMPLE = 2000
"""The number of latest appearances whose teams are counted to find the length of a round."""
BASELINE_MATCHES = 1500
"""The number of matches before a change with which the results after the change are compared."""
_LEAGUE_SIGNALS = ("home_advantage", "draw")
"""The signals that describe the whole league, rather than its teams."""


def present(members: Ids, teams: int) -> Flags:
    """Which teams are still playing at the end of these appearances."""
    playing = count_distinct(members[-_ROUND_SAMPLE:])
    return np.asarray(np.bincount(members[-max(_MAX_IDLE_ROUNDS * playing, 1) :], minlength=teams) > 0)


def team_drivers(matches: Matches, chances: Floats, eligible: Flags) -> tuple[Driver, ...]:
    """The eligible teams whose points strayed furthest from the forecasts: the first side's wins, and its losses."""
    rows, signs, teams = matches.appearances
    count = len(eligible)
    wins, losses = chances[(1 - signs) // 2, rows], chances[(1 + signs) // 2, rows]
    expected, outcomes = (1 + wins - losses) / 2, signs * matches.outcomes[rows]
    weights = outcomes > 0, outcomes == 0, outcomes < 0, wins, losses
    won, drawn, lost, expected_wins, expected_losses = (np.bincount(teams, weight, count) for weight in weights)
    variances = np.bincount(teams, expected * (1 - expected), count)
    z = np.abs(won - lost - expected_wins + expected_losses) / 2 / np.sqrt(variances + 1)
    ranked = np.argsort(-z, kind="stable")
    drivers = []
    for team in ranked[eligible[ranked] & (variances[ranked] > 0)][:MAX_DRIVERS].tolist():
        record = int(won[team]), int(drawn[team]), int(lost[team])
        run = TeamRun(*record, float(expected_wins[team]), float(expected_losses[team]))
        drivers.append(driver_of(team, run, bool(z[team] > MIN_NOTABLE_Z)))
    return tuple(drivers)


def driver_of(team: int, run: TeamRun, notable: bool) -> Driver:
    """A team's `Driver`, with its expected and actual shares of the points in `run`."""
    played = run.won + run.drawn + run.lost
    before, after = ((1 + lead / played) / 2 for lead in (run.expected_wins - run.expected_losses, run.won - run.lost))
    return Driver(team, "team", before, after, played, notable, run)


def with_ranks(drivers: Sequence[Driver], before: Strengths | None, after: Strengths | None) -> tuple[Driver, ...]:
    """The drivers, with each team's rank in the tables from before and after the change filled in."""

    def place(table: Strengths | None, team: int) -> int | None:
        if not table or team not in table.teams:
            return None
        return int((table.merits > table.merits[table.teams == team][0]).sum()) + 1

    return tuple(
        replace(d, run=d.run and replace(d.run, place_before=place(before, d.node), place_after=place(after, d.node)))
        for d in drivers
    )


def results_of(matches: Matches) -> ResultCounts:
    """Counts the matches, the draws, and the home sides' wins and losses."""
    hosted = matches.outcomes[matches.home > 0]
    counts = ((matches.outcomes == 0).sum(), len(hosted), (hosted > 0).sum(), (hosted < 0).sum())
    return ResultCounts(len(matches), *map(int, counts))


def confirmed_signals(signals: Sequence[str], before: ResultCounts, after: ResultCounts) -> tuple[str, ...]:
    """Keeps the signals that the counts of results confirm, since home advantage and draws can pass for each other.

    If no signal is left, returns the league signal whose share moved most, or the first of `signals` if neither share
    moved visibly.
    """
    moves = {s: abs(after.share(s) - before.share(s)) for s in _LEAGUE_SIGNALS}
    moves["home_advantage"] *= bool(before.hosted and after.hosted)
    confirmed = tuple(signal for signal in signals if moves.get(signal, 1.0) >= MIN_VISIBLE_MOVE)
    largest = max(moves, key=moves.__getitem__)
    return confirmed or ((largest,) if moves[largest] >= MIN_VISIBLE_MOVE else tuple(signals[:1]))
