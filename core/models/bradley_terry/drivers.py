"""The teams that moved most across a change, and what became of the league's results."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shiftwatch.core.models.bradley_terry import forecast
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Flags, Table
from shiftwatch.core.results import VISIBLE, Driver, Results, Run, Strengths

_MOST_DRIVERS = 3
# One team in 200 strays this far by chance.
_NOTABLE_Z = 2.8
# A team is present if it has played within so many rounds. A round is judged from so many matches.
_ROUNDS, _SAMPLE = 8, 1000
# The results after a change are set against so many before it.
EARLIER = 1500
_OF_THE_LEAGUE = ("home_advantage", "draw")


def present(matches: Matches, teams: int) -> Flags:
    """Which teams are still playing at the end of these matches."""
    playing = int(np.count_nonzero(matches[-_SAMPLE:].played(teams)))
    return np.asarray(matches[-max(_ROUNDS * playing // 2, 1) :].played(teams) > 0)


def team_drivers(matches: Matches, forecasts: Table, eligible: Flags, lead: int | None = None) -> tuple[Driver, ...]:
    """Of the eligible teams, those whose points strayed furthest from the forecasts, with `lead` first."""
    teams, count = np.append(matches.first, matches.second), len(eligible)
    wins, losses = (np.exp(forecast.log_chances(forecasts, np.full(len(matches), way))) for way in (1, -1))
    expected, outcomes = (1 + wins - losses) / 2, np.append(matches.outcomes, -matches.outcomes)
    weights = outcomes > 0, outcomes == 0, outcomes < 0, np.append(wins, losses), np.append(losses, wins)
    won, drawn, lost, due_wins, due_losses = (np.bincount(teams, weight, count) for weight in weights)
    variances = np.bincount(teams, np.tile(expected * (1 - expected), 2), count)
    z = np.abs(won - lost - due_wins + due_losses) / 2 / np.sqrt(variances + 1)
    ranked = np.argsort(-z, kind="stable")
    order = [
        team
        for team in [*([] if lead is None else [lead]), *ranked[eligible[ranked]][:_MOST_DRIVERS].tolist()]
        if variances[team]
    ]
    return tuple(
        driver_of(
            team,
            Run(int(won[team]), int(drawn[team]), int(lost[team]), float(due_wins[team]), float(due_losses[team])),
            bool(team == lead or z[team] > _NOTABLE_Z),
        )
        for team in list(dict.fromkeys(order))[:_MOST_DRIVERS]
    )


def driver_of(team: int, run: Run, notable: bool) -> Driver:
    played = run.won + run.drawn + run.lost
    before, after = ((1 + lead / played) / 2 for lead in (run.expected_wins - run.expected_losses, run.won - run.lost))
    return Driver(team, "team", before, after, played, notable, run)


def placed(drivers: Sequence[Driver], before: Strengths | None, after: Strengths | None) -> tuple[Driver, ...]:
    """With each team's place in these two tables."""

    def place(table: Strengths | None, team: int) -> int | None:
        if not table or team not in table.teams:
            return None
        return int((table.values > table.values[table.teams == team][0]).sum()) + 1

    return tuple(
        replace(d, run=d.run and replace(d.run, place_before=place(before, d.node), place_after=place(after, d.node)))
        for d in drivers
    )


def results_of(matches: Matches) -> Results:
    hosted = matches.outcomes[matches.home > 0]
    counts = ((matches.outcomes == 0).sum(), len(hosted), (hosted > 0).sum(), (hosted < 0).sum())
    return Results(len(matches), *map(int, counts))


def borne_out(signals: Sequence[str], before: Results, after: Results) -> tuple[str, ...]:
    """A move in home advantage can pass for one in draws, and the other way round. The counts say which it was."""
    moves = {s: abs(after.share(s) - before.share(s)) for s in _OF_THE_LEAGUE}
    moves["home_advantage"] *= bool(before.hosted and after.hosted)
    shown = tuple(signal for signal in signals if moves.get(signal, 1.0) >= VISIBLE)
    largest = max(moves, key=moves.__getitem__)
    return shown or ((largest,) if moves[largest] >= VISIBLE else tuple(signals[:1]))
