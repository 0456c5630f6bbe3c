"""Ratings that drift: Kalman filters on the margin, one for each guess at the drift, averaged by their record.

Everything is in units of the stream's own typical margin, so no sport needs a setting. A filter keeps a variance for
each team and no covariances, so the work per match does not depend on the number of teams.
"""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, row_type
from shiftwatch.core.units import DAY, NO_TIME, YEAR

# The guesses. A team gains this part of the teams' variance per match. A break keeps this part of its distance from
# where it is heading: the league's centre, or so far from there towards its own long-run level.
_DRIFTS, _KEPT, _PULL = np.array(
    [(drift, 1.0, 0.0) for drift in (0.0, 0.004, 0.015, 0.05)]
    + [
        (drift, kept, pull)
        for drift in (0.001, 0.008)
        for kept, pull in ((0.85, 0.7), (0.65, 0.7), (0.8, 0.0), (0.62, 0.0))
    ]
).T.copy()
GUESSES = len(_DRIFTS)
TEAM = row_type(
    means=(np.float64, GUESSES),
    variances=(np.float64, GUESSES),
    played=np.int64,
    last=np.int64,
    time=np.int64,
    gap=np.float64,
    entrant=np.int64,
    form=np.float64,
    slow=np.float64,
    anchor=np.float64,
    fortress=np.float64,
)
"""`played` counts from when it last joined. `gap` is the league's matches from one of its own to the next.
`anchor` and `slow` are its level over years and over a season or two; `form` and `fortress` are its mean surprise
lately, and in matches that had a home side."""
LEAGUE = row_type(
    homes=(np.float64, GUESSES),
    errors=(np.float64, GUESSES),
    weights=(np.float64, GUESSES),
    home_variance=np.float64,
    seen=np.float64,
    scored=np.float64,
    square=np.float64,
    noise=np.float64,
    centre=np.float64,
    spread=np.float64,
    entry=np.float64,
    entrants=np.float64,
    gap=np.float64,
)
"""`square` is the mean squared margin, and `noise` that of a surprise. `centre` and `spread` are the mean and the
variance of the teams that play. `entry` is how far above the centre newcomers have proved to be."""

# A win counts for something, however narrow. A rout counts as this many standard deviations at most.
_WIN, CLIP = 0.1, 2.5
# A break of this long is a whole one. After more than a year a team comes back as a newcomer.
_BREAK, _GONE = 75 * DAY, YEAR
# What the league has learnt fades over so many matches. Its first guesses count for so many.
_MEMORY, _PRIOR = 4000.0, 40.0
# A newcomer's level is known after so many matches.
SETTLED = 15
_HOME_DRIFT = 5e-7
# Weights follow the likelihood, at half strength since none of the guesses is right.
_WEIGH_EVERY, _TEMPER = 8, 4.0
_LONG_RUN = 150.0


def new_league() -> Table:
    league = np.zeros(1, LEAGUE)
    league["weights"], league["home_variance"], league["noise"], league["spread"] = 1 / GUESSES, 0.04, 0.8, 0.15
    return league


@inline
def fading(seen: float) -> float:
    """The weight of the latest value in a mean."""
    return 1 / min(seen + _PRIOR, _MEMORY)


@inline
def _averaged(guesses: Floats, league: Row) -> float:
    total = 0.0
    for g in range(GUESSES):
        total += league["weights"][g] * guesses[g]
    return total


@inline
def rating(team: Row, league: Row) -> float:
    return _averaged(team["means"], league)


@inline
def uncertainty(team: Row, league: Row) -> float:
    return _averaged(team["variances"], league)


@inline
def home_advantage(league: Row) -> float:
    return _averaged(league["homes"], league)


@inline
def idle(team: Row, time: int) -> int:
    return max(time - int(team["time"]), 0) if team["played"] and time != NO_TIME and team["time"] != NO_TIME else 0


@inline
def arrive(team: Row, league: Row, time: int, among_settled: bool) -> None:
    """Bring a team up to the day of its match."""
    away, spread, centre = idle(team, time), league["spread"], league["centre"]
    if not team["played"] or away > _GONE:
        level, memory = centre + league["entry"] * among_settled, 0.25 if team["played"] else 0.0
        for g in range(GUESSES):
            team["means"][g] = level + memory * (team["means"][g] - level)
            team["variances"][g] = spread / 2 if among_settled and league["entrants"] > 2 else spread
        team["played"], team["entrant"], team["form"], team["slow"] = 0, among_settled, 0.0, rating(team, league)
        return
    part = min(away / _BREAK, 1.0) ** 2
    for g in range(GUESSES):
        kept = 1 - part * (1 - _KEPT[g])
        goal = centre + _PULL[g] * (team["anchor"] - centre)
        team["means"][g] = goal + kept * (team["means"][g] - goal)
        team["variances"][g] = kept**2 * team["variances"][g] + (1 - kept**2 + _DRIFTS[g]) * spread


@inline
def performance(league: Row, outcome: int, margin: float) -> float:
    """A result on the filters' scale. Without a margin it is the result alone."""
    if not abs(margin) < np.inf:
        return outcome + 0.0
    league["scored"] += 1
    square = min(margin**2, CLIP**4 * league["square"]) if league["square"] else margin**2
    league["square"] += (square - league["square"]) / min(league["scored"], _MEMORY)
    return float((1 - _WIN) * margin / sqrt(max(league["square"], 1e-300)) + _WIN * outcome)


@inline
def learn(a: Row, b: Row, league: Row, home: int, shown: float) -> None:
    noise, rate, squares = league["noise"], fading(league["seen"]), 0.0
    bound = CLIP * sqrt(noise)
    for g in range(GUESSES):
        surprise = min(max(shown - a["means"][g] + b["means"][g] - home * league["homes"][g], -bound), bound)
        step = 1 / (noise + a["variances"][g] + b["variances"][g] + home * league["home_variance"])
        league["errors"][g] += surprise**2 - league["errors"][g] / _MEMORY
        squares += league["weights"][g] * surprise**2 * noise * step
        a["means"][g] += a["variances"][g] * step * surprise
        b["means"][g] -= b["variances"][g] * step * surprise
        league["homes"][g] += home * league["home_variance"] * step * surprise
        a["variances"][g] *= 1 - a["variances"][g] * step
        b["variances"][g] *= 1 - b["variances"][g] * step
    league["home_variance"] += home * (_HOME_DRIFT - league["home_variance"] ** 2 / (noise + league["home_variance"]))
    league["noise"] = max(noise + rate * (squares - noise), 0.01)
    league["seen"] += 1
    if league["seen"] % _WEIGH_EVERY == 0:
        least = league["errors"].min()
        for g in range(GUESSES):
            league["weights"][g] = exp((least - league["errors"][g]) / (_TEMPER * noise))
        total = league["weights"].sum()
        for g in range(GUESSES):
            league["weights"][g] /= total


@inline
def depart(team: Row, league: Row, level: float, index: int, time: int) -> None:
    """Take note that the team has played, and now stands at `level`."""
    rate, lead = fading(league["seen"]), level - league["centre"]
    league["centre"] += 4 * rate * lead
    league["spread"] += rate * (lead**2 + uncertainty(team, league) - league["spread"]) / 2
    if team["played"]:
        gap = index - team["last"]
        league["gap"] += (min(gap, 4 * max(league["gap"], 5.0)) - league["gap"]) / min(league["seen"], 200.0)
        team["gap"] += (gap - team["gap"]) / min(team["played"], 10)
    team["anchor"] += (level - team["anchor"]) / min(team["played"] / 4 + 1, _LONG_RUN)
    team["played"], team["last"], team["time"] = team["played"] + 1, index, time
    if team["entrant"] and team["played"] == 2 * SETTLED:
        league["entrants"] += 1
        league["entry"] += (lead - league["entry"]) / min(league["entrants"] / 2 + 1, 8.0)
