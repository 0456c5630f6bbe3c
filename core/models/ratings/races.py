"""Ratings and forecasts for races, at a cost that is linear in the number of starters.

A place is turned into a normal score, and scaled by the spread of its field. That is a noisy reading of the
competitor's level, plus its team's, plus its offset in the context (Thurstone's model). Several Kalman filters follow
those levels: half of them count every starter, and half only the finishers. An online regression on pairs of starters
joins them.
"""

from math import exp, log1p, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.ratings import kalman, regression
from shiftwatch.core.native.arrays import Flags, Floats, Ids, Ints, Row, Table, inline, kernel, row_type, subroutine
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.units import DAY, NO_TIME, YEAR

_NEWCOMER_VARIANCES, _DRIFTS = np.array(2 * [(0.3, 0.05), (0.3, 0.004), (0.3, 0.4), (2.0, 0.1)]).T.copy()
"""Each filter's assumptions: a newcomer's variance, and the variance that a level gains in a year."""
FILTERS = len(_DRIFTS)
FINISHERS = FILTERS // 2
"""The filters from this index on count only the finishers. This one is also the filter that the tests for turns use."""
OWN, CONTEXT, EXPERIENCE, LAY_OFF, DEBUT, TERMS = range(FILTERS, FILTERS + 6)
"""After a term for each filter: the indices of the regression's other terms, and their number."""
_PRIOR_VARIANCES = np.array([0.05] * FILTERS + [0.1, 0.1, 0.01, 0.01, 0.1])
RACER = row_type(
    means=(np.float64, FILTERS),
    variances=(np.float64, FILTERS),
    rating=np.float64,
    error=np.float64,
    played=np.int64,
    last=np.int64,
    time=np.int64,
    gap=np.float64,
    team=np.int64,
    advanced=np.int64,
    pull=np.float64,
    precision=np.float64,
)
"""The state of a competitor, or of a team.

- `means`, `variances`: its level in each filter.
- `rating`, `error`: its published rating in log-odds, as of its last race. A competitor's includes its team's.
- `played`, `last`, `time`, `gap`: as in `kalman.TEAM`.
- `team`: a competitor's team in its last race, or `NO_NAME`.
- `advanced`: one more than the index of the last race that a team was advanced to.
- `pull`, `precision`: a team's sums over its starters, during one step of a race. Otherwise they are 0.
"""
SERIES = row_type(
    weights=(np.float64, TERMS),
    covariance=(np.float64, (TERMS, TERMS)),
    centres=(np.float64, FILTERS),
    entries=(np.float64, FILTERS),
    sharpness=np.float64,
    sharpness_information=np.float64,
    starts=np.float64,
    debuts=np.float64,
    gap=np.float64,
    time=np.int64,
)
"""The state that a stream's races share.

- `weights`, `covariance`: the regression.
- `centres`, `entries`: the mean level of starters, and how far above it a newcomer starts.
- `sharpness`: the factor on strengths in the chances of winning, with the information behind it.
- `starts`, `debuts`: the number of starters, and of newcomers who met known competitors.
- `gap`, `time`: as in `kalman.LEAGUE`.
"""
STARTER = row_type(
    strength=np.float32,
    win=np.float32,
    rating=np.float32,
    error=np.float32,
    team_rating=np.float32,
    team_error=np.float32,
    usual=np.float32,
    team_usual=np.float32,
)
"""Per starter: its forecast strength and chance of winning; its rating and its team's after the race, with standard
errors; and the places among the finishers that their slow levels led one to expect."""

NOISE = 0.7
"""The variance of a performance around its level. It sets the filters' scale."""
_OWN_SHARES = (0.5, 0.2)
"""With a team: a competitor's share of the newcomer's variance, and of the drift."""
OFFSET_VARIANCE = 0.06
"""The prior variance of a competitor's offset in a context."""
_MAX_PARTNERS = 8
"""The number of rivals that each starter is compared with in the regression."""
_MEMORY_STARTS = 2000.0
"""The number of starters over which the centre is averaged."""
_MEMORY_DEBUTS = 100.0
"""The same for the level of newcomers."""
_MEMORY_RACES = 500.0
"""The number of races over which the information about `sharpness` fades."""
_UNTIMED_YEARS = 0.04
"""The time that is assumed between a competitor's races, in a stream without timestamps."""
_YEARS_BETWEEN = (0.002, 2.0)
"""The time that is added between a competitor's races, however close they are, and the most that counts."""


class Race(NamedTuple):
    """One race, with a row for each starter in finishing order. `offsets` are rows of the offsets, or `NO_NAME`.

    `scores` are each starter's normal score among all the starters, and among the finishers.
    """

    competitors: Ids
    teams: Ids
    offsets: Ints
    places: Floats
    finished: Flags
    scores: Floats
    number: int
    """Its index in the stream."""
    time: int


class Tables(NamedTuple):
    """The ratings of a stream of races. `competitors` and `teams` are both indexed by the id of a name."""

    competitors: Table
    teams: Table
    offsets: Table
    series: Table


class Readings(NamedTuple):
    """What a race showed to the filter `FINISHERS`: each performance, and the mean and spread of the finishers'."""

    performances: Floats
    field: float
    spread: float


def new_series() -> Table:
    """A one-row `SERIES` table with the starting values."""
    series = np.zeros(1, SERIES)
    series["weights"][:, :FILTERS], series["covariance"] = 1.6 / FILTERS, np.diag(_PRIOR_VARIANCES)
    series["sharpness"], series["sharpness_information"], series["time"] = 1.0, 20.0, NO_TIME
    return series


@inline
def _predict(racer: Row, time: int, variance_share: float, drift_share: float) -> None:
    """Advances a competitor or a team to the time of a race. A newcomer gets its starting variances."""
    years = min(kalman.idle_time(racer, time) / YEAR + _YEARS_BETWEEN[0], _YEARS_BETWEEN[1])
    for g in range(FILTERS):
        drifted = racer["variances"][g] + drift_share * _DRIFTS[g] * (_UNTIMED_YEARS if time == NO_TIME else years)
        racer["variances"][g] = drifted if racer["played"] else variance_share * _NEWCOMER_VARIANCES[g]


@kernel
def predict(race: Race, tables: Tables) -> tuple[Floats, Floats]:
    """Advances the starters and their teams to the time of a race.

    Returns the regression's terms for each starter, and each starter's variance in each filter.
    """
    series, count = tables.series[0], len(race.competitors)
    terms, variances = np.zeros((count, TERMS)), np.zeros((count, FILTERS))
    for k in range(count):
        own, has_team = tables.competitors[race.competitors[k]], race.teams[k] != NO_NAME
        _predict(own, race.time, _OWN_SHARES[0] if has_team else 1.0, _OWN_SHARES[1] if has_team else 1.0)
        if has_team and tables.teams[race.teams[k]]["advanced"] != race.number + 1:
            _predict(tables.teams[race.teams[k]], race.time, 1.0, 1.0)
            tables.teams[race.teams[k]]["advanced"] = race.number + 1
        if race.offsets[k] != NO_NAME:
            terms[k, CONTEXT] = tables.offsets[race.offsets[k]]["mean"]
        for g in range(FILTERS):
            if not own["played"]:
                own["means"][g] = series["centres"][g] + series["entries"][g]
            terms[k, g], variances[k, g] = own["means"][g] + terms[k, CONTEXT], own["variances"][g]
            if has_team:
                terms[k, g] += tables.teams[race.teams[k]]["means"][g]
                variances[k, g] += tables.teams[race.teams[k]]["variances"][g]
        terms[k, OWN], terms[k, DEBUT] = own["means"][FINISHERS] * has_team, own["played"] == 0
        terms[k, EXPERIENCE] = log1p(own["played"])
        terms[k, LAY_OFF] = log1p(kalman.idle_time(own, race.time) / (30 * DAY)) if own["played"] else 0.0
    return terms, variances


@inline
def _forecast(shrunk: Floats, series: Row, trace: Table) -> None:
    """Puts each starter's strength and chance of winning in `trace`."""
    count, best, total = len(shrunk), -np.inf, 0.0
    for k in range(count):
        trace[k]["strength"] = regression.dot(series["weights"], shrunk[k])
        best = max(best, trace[k]["strength"])
    for k in range(count):
        total += exp(series["sharpness"] * (trace[k]["strength"] - best))
    for k in range(count):
        trace[k]["win"] = exp(series["sharpness"] * (trace[k]["strength"] - best)) / total


@subroutine
def _shrunk(terms: Floats, variances: Floats) -> Floats:
    """The terms less their mean in the field, shrunk for each starter's uncertainty."""
    means, shrunk = np.zeros(TERMS), np.empty((len(terms), TERMS))
    for k in range(len(terms)):
        for term in range(TERMS):
            means[term] += terms[k, term] / len(terms)
    for k in range(len(terms)):
        for term in range(TERMS):
            shrunk[k, term] = (terms[k, term] - means[term]) / sqrt(1 + 2 * variances[k, 0])
    return shrunk


@subroutine
def rate(race: Race, tables: Tables, trace: Table) -> Readings:
    """Forecasts a race, and learns from it. A performance is NaN for a starter who did not finish."""
    series = tables.series[0]
    terms, variances = predict(race, tables)
    shrunk = _shrunk(terms, variances)
    _forecast(shrunk, series, trace)
    _learn_link(race, series, shrunk, trace)
    readings = Readings(np.full(len(terms), np.nan), 0.0, 1.0)
    for g in range(FILTERS - 1, -1, -1):
        found = _learn_levels(race, tables, g, terms, variances)
        readings = found if g == FINISHERS else readings
    for k in range(len(terms)):
        own, team = tables.competitors[race.competitors[k]], race.teams[k]
        if team != NO_NAME and (tables.teams[team]["last"] != race.number or not tables.teams[team]["played"]):
            _record(tables.teams[team], race, series, 0.0)
        if own["played"]:
            series["gap"] += (race.number - own["last"] - series["gap"]) / min(series["starts"] + 1, _MEMORY_STARTS)
        _record(own, race, series, 1.0)
        own["rating"] += (
            series["weights"][OWN] * (own["means"][FINISHERS] - series["centres"][FINISHERS]) * (team != NO_NAME)
        )
        if team != NO_NAME:
            trace[k]["team_rating"], trace[k]["team_error"] = tables.teams[team]["rating"], tables.teams[team]["error"]
            own["rating"] += tables.teams[team]["rating"]
        own["team"], trace[k]["rating"], trace[k]["error"] = team, own["rating"], own["error"]
    series["starts"], series["time"] = series["starts"] + len(terms), max(series["time"], race.time)
    return readings


@inline
def scale(series: Row) -> float:
    """The log-odds in one unit of the filters' levels."""
    total = 0.0
    for g in range(FILTERS):
        total += series["weights"][g]
    return max(total, 0.1)


@inline
def _record(racer: Row, race: Race, series: Row, centred: float) -> None:
    """Updates a competitor's or a team's rating and counts after a race. A competitor's level is `centred`."""
    racer["rating"], racer["error"] = 0.0, scale(series) * sqrt(racer["variances"][0])
    for g in range(FILTERS):
        racer["rating"] += series["weights"][g] * (racer["means"][g] - centred * series["centres"][g])
    if racer["played"]:
        racer["gap"] += (race.number - racer["last"] - racer["gap"]) / min(racer["played"], 10)
    racer["played"], racer["last"], racer["time"] = racer["played"] + 1, race.number, race.time


@subroutine
def _learn_link(race: Race, series: Row, terms: Floats, trace: Table) -> None:
    """Updates the regression from pairs of starters, and `sharpness` from the winner.

    The pairs of a race are far from independent, so together they count as one observation per starter.
    """
    count, gaps, spare = len(terms), np.empty(TERMS), np.empty(TERMS)
    partners = min(count - 1, _MAX_PARTNERS)
    for step in range(partners):
        for i in range(count):
            j = (i + 1 + (2 * step + 1) * (count - 1) // (2 * partners)) % count
            for term in range(TERMS):
                gaps[term] = terms[i, term] - terms[j, term]
            chance = 1 / (1 + exp(-min(max(regression.dot(series["weights"], gaps), -30.0), 30.0)))
            score = (1 + np.sign(race.places[j] - race.places[i])) / 2 - chance
            weights, covariance, information = series["weights"], series["covariance"], chance * (1 - chance)
            regression.newton_step(
                weights, covariance, _PRIOR_VARIANCES, gaps, score / partners, information / partners, spare
            )
    mean = square = winning = 0.0
    winners = 2 * race.places[0] - 1
    for k in range(count):
        strength = np.float64(trace[k]["strength"])
        mean, square = mean + trace[k]["win"] * strength, square + trace[k]["win"] * strength**2
        winning += strength / winners * (k < winners)
    series["sharpness_information"] += (
        max(square - mean**2, 0.0) + (20 - series["sharpness_information"]) / _MEMORY_RACES
    )
    series["sharpness"] = min(max(series["sharpness"] + (winning - mean) / series["sharpness_information"], 0.3), 5.0)


@subroutine
def _learn_levels(race: Race, tables: Tables, g: int, terms: Floats, variances: Floats) -> Readings:
    """The update step of filter `g`. Teams learn from all their starters at once, and competitors from what is left."""
    series, view = tables.series[0], int(g >= FINISHERS)
    counted = known = 0
    field = square = 0.0
    for k in range(len(terms)):
        if race.finished[k] or not view:
            counted, known = counted + 1, known + (terms[k, DEBUT] == 0)
            field, square = field + terms[k, g], square + terms[k, g] ** 2 + variances[k, g]
    performances = np.full(len(terms), np.nan)
    if counted < 2:
        return Readings(performances, 0.0, 1.0)
    field, centre = field / counted, series["centres"][g]
    spread = sqrt(max(square / counted - field**2, 0.0) + NOISE)
    for k in range(len(terms)):
        if race.finished[k] or not view:
            performances[k] = field + spread * race.scores[k, view]
            if race.teams[k] != NO_NAME:
                precision = 1 / (NOISE + tables.competitors[race.competitors[k]]["variances"][g])
                tables.teams[race.teams[k]]["pull"] += precision * (performances[k] - terms[k, g])
                tables.teams[race.teams[k]]["precision"] += precision
    for team in race.teams:
        if team != NO_NAME and tables.teams[team]["precision"]:
            row = tables.teams[team]
            row["variances"][g] = 1 / (1 / row["variances"][g] + row["precision"])
            row["means"][g] += row["variances"][g] * row["pull"]
            row["pull"] = row["precision"] = 0.0
    for k in range(len(terms)):
        if performances[k] != performances[k]:
            continue
        own, team, offset = tables.competitors[race.competitors[k]], race.teams[k], race.offsets[k]
        if not own["played"] and 2 * known > counted:
            series["debuts"] += g == 0
            series["entries"][g] += (performances[k] - terms[k, g]) / min(series["debuts"] + 20, _MEMORY_DEBUTS)
        performances[k] -= terms[k, CONTEXT]
        surprise = performances[k] - own["means"][g] - (0.0 if team == NO_NAME else tables.teams[team]["means"][g])
        unsure = 0.0 if offset == NO_NAME else 1 / (1 / OFFSET_VARIANCE + tables.offsets[offset]["precision"])
        total = NOISE + own["variances"][g] + unsure
        if g == 0 and offset != NO_NAME:
            tables.offsets[offset]["mean"] += unsure / total * surprise
            tables.offsets[offset]["precision"] += 1 / (total - unsure)
        own["means"][g] += own["variances"][g] / total * surprise
        own["variances"][g] *= 1 - own["variances"][g] / (total + (variances[k, g] - own["variances"][g]) / 2)
        series["centres"][g] += (own["means"][g] - series["centres"][g]) / min(
            series["starts"] + counted, _MEMORY_STARTS
        )
        performances[k] -= centre
    return Readings(performances, field - centre, spread)
