"""The race detector's inner loop: rates each race, and tests its finishers and their teams for turns."""

from math import erf, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.ratings import races
from shiftwatch.core.models.ratings.kalman import idle_time
from shiftwatch.core.models.ratings.races import Race, Readings, Tables
from shiftwatch.core.native.arrays import Flags, Floats, Ids, Ints, Row, Table, inline, kernel, row_type, subroutine
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.signals.league import turns

NOISES = row_type(variance=np.float64, count=np.float64)
"""The variance of performances around slow levels, and the number behind it.

A row for competitors, and one for teams.
"""
SHIFT = 0.9
"""The shift in a level that is tested for, in standard deviations of one performance."""
NEWCOMER_RACES = 8
"""The number of finishes after which a level counts as known."""
_SLOW_RACES = 25.0
"""The number of finishes that a slow level averages over."""
_CLIP = 2.2
"""The largest surprise that counts, in standard deviations, so that one bad day is no turn."""
_NOISE_MEMORY = 1000.0
"""The number of performances over which their variance is averaged."""
_SLACK = 2.5
"""Divides the threshold, as for matches. `make calibrate` checks it."""
_STARTS_PER_ALERT = 250.0
"""The threshold rises while alerts come more often than once in this number of starts by prominent competitors."""


class RaceBatch(NamedTuple):
    """The starters of consecutive races, as in `Race`. The first race has the index `start`, and `trace` is output."""

    bounds: Ints
    competitors: Ids
    teams: Ids
    offsets: Ints
    places: Floats
    finished: Flags
    scores: Floats
    trace: Table
    times: Ints
    start: int


class Tests(NamedTuple):
    """The state of the tests for turns. `competitors` and `teams` are `turns.SUMS` by id."""

    competitors: Table
    teams: Table
    noises: Table
    throttle: Table
    top_ratings: Floats


@kernel
def update_ratings(
    batch: RaceBatch, tables: Tables, tests: Tests, per_alarm: float, first: int, end: int
) -> tuple[int, int, bool]:
    """Processes the batch's races from `first` to `end`, up to the first alarm.

    Returns where it stopped, the id that raised the alarm or `NO_NAME`, and whether that is a team.
    """
    for k in range(first, end):
        rows = slice(batch.bounds[k], batch.bounds[k + 1])
        starters = batch.competitors[rows], batch.teams[rows], batch.offsets[rows]
        results = batch.places[rows], batch.finished[rows], batch.scores[rows]
        race = Race(*starters, *results, batch.start + k, batch.times[k])
        for own in race.competitors:
            if tables.competitors[own]["played"]:
                turns.start_spell_if_absent(tests.competitors[own], idle_time(tables.competitors[own], race.time))
        for own in race.teams:
            if own != NO_NAME and tables.teams[own]["played"]:
                turns.start_spell_if_absent(tests.teams[own], idle_time(tables.teams[own], race.time))
        readings = races.rate(race, tables, batch.trace[rows])
        largest, alarm, is_team, weights = _test_field(race, readings, tables, tests, batch.trace[rows])
        spacing = min(_STARTS_PER_ALERT / max(tests.throttle[0]["weight"], 1.0), per_alarm / 2)
        if largest > turns.threshold(
            tests.throttle[0], weights, 1 / min(race.number + 1, 100), per_alarm / _SLACK, spacing
        ):
            return k + 1, alarm, is_team
    return end, NO_NAME, False


@subroutine
def _test_field(
    race: Race, readings: Readings, tables: Tables, tests: Tests, trace: Table
) -> tuple[float, int, bool, float]:
    """Tests each finisher and each team. A team's performance is the mean of its finishers', less their own levels.

    Returns the largest sum weighted by prominence, whose it is, whether that is a team, and the total prominence.
    """
    series = tables.series[0]
    finishers = int(np.count_nonzero(race.finished))
    noise = tests.noises[0]["variance"]
    largest = 0.0
    alarm = NO_NAME
    is_team = False
    weights = 0.0
    for k, performance in enumerate(readings.performances):
        if performance == performance and race.teams[k] != NO_NAME:
            own = tables.competitors[race.competitors[k]]["means"][races.FINISHERS] - series["centres"][races.FINISHERS]
            tables.teams[race.teams[k]]["pull"] += performance - own
            tables.teams[race.teams[k]]["precision"] += 1
            trace[k]["team_usual"] = _place(tests.teams[race.teams[k]]["slow"] + own, readings, finishers, noise)
    for k, performance in enumerate(readings.performances):
        if performance != performance:
            continue
        sums = tests.competitors[race.competitors[k]]
        team = race.teams[k]
        trace[k]["usual"] = _place(sums["slow"], readings, finishers, noise)
        weight = turns.prominence(tests.top_ratings, max(trace[k]["rating"], races.scale(series) * sums["slow"]), 1.0)
        weights += weight
        weighted = weight * _test(sums, performance, tests.noises[0], race.number)
        if weighted > largest:
            largest = weighted
            alarm = race.competitors[k] + 0
            is_team = False
        if team != NO_NAME and tables.teams[team]["precision"]:
            row = tables.teams[team]
            mean = row["pull"] / row["precision"]
            row["pull"] = 0.0
            row["precision"] = 0.0
            weights += weight
            weighted = weight * _test(tests.teams[team], mean, tests.noises[1], race.number)
            if weighted > largest:
                largest = weighted
                alarm = team + 0
                is_team = True
    return largest, alarm, is_team, weights


@inline
def _place(level: float, readings: Readings, finishers: int, noise: float) -> float:
    """The place among the finishers that a level leads one to expect."""
    ahead = (1 + erf((readings.field - level) / sqrt(2 * (readings.spread**2 + noise)))) / 2
    return 1 + (finishers - 1) * ahead


@inline
def _test(sums: Row, performance: float, noise: Row, index: int) -> float:
    """Adds a performance to one slow level and its tests. Returns the larger sum."""
    sums["known"] += 1
    residual = performance - sums["slow"]
    sums["slow"] += residual / min(sums["known"], _SLOW_RACES)
    if sums["known"] <= NEWCOMER_RACES:
        return 0.0
    noise["count"] += 1
    noise["variance"] += (residual**2 - noise["variance"]) / min(noise["count"] + 10, _NOISE_MEMORY)
    surprise = min(max(residual / sqrt(max(noise["variance"], 0.01)), -_CLIP), _CLIP)
    return turns.update_sums(sums, turns.normal_ratios(surprise, SHIFT), surprise, index, 0.0)
