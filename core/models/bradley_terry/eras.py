"""Explains a change between two eras, which are neighbouring segments of a league's history."""

import numpy as np

from shiftwatch.core.models.bradley_terry.drivers import (
    confirmed_signals,
    present,
    results_of,
    team_drivers,
    with_ranks,
)
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.native.arrays import Flags
from shiftwatch.core.results import Finding, Fit, Position, Strengths

Era = tuple[int, int, Fit]
"""A segment's start, end and fit."""


def era_finding(history: MatchHistory, position: Position, signals: tuple[str, ...], left: Era, right: Era) -> Finding:
    """Explains the change from era `left` to era `right`.

    An era may span many seasons, so only the teams that were playing at the time of the cut can be drivers.
    """
    (start, cut, before), (_, end, after), teams = left, right, history.matches.teams
    earlier, later = history.matches[start:cut], history.matches[cut:end]
    was_there, is_there = present(earlier.members, teams), present(later.members[::-1], teams)
    results = results_of(earlier), results_of(later)
    signals = confirmed_signals(signals, *results)
    drivers = team_drivers(later, history.forecasts(start, cut, end), is_there) if "strengths" in signals else ()
    # One who was away at the time has not joined, and keeps its earlier rank.
    was_there[[driver.node for driver in drivers]] = True
    drivers = with_ranks(drivers, among(before.strengths, was_there), among(after.strengths, is_there))
    return Finding(position, 0.0, signals, drivers, results=results)


def among(table: Strengths | None, teams: Flags) -> Strengths | None:
    """The rows of `table` whose teams are marked in `teams`."""
    if not table:
        return None
    rows = np.flatnonzero(teams[table.teams])
    return Strengths(table.teams[rows], table.values[rows], table.errors[rows])
