"""Team ratings from a bank of Kalman filters on the margin of victory.

Each filter assumes a different drift in strength, and the filters are averaged by how well they have predicted.
Everything is in units of the stream's own typical margin, so no sport needs a setting. A filter keeps a variance for
each team and no covariances, so the work per match does not depend on the number of teams.
"""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, Table, inline, row_type
from shiftwatch.core.units import DAY, NO_TIME, YEAR

_DRIFTS, _KEPT, _PULL = np.array(
    [(drift, 1.0, 0.0) for drift in (0.0, 0.004, 0.015, 0.05)]
    + [
        (drift, kept, pull)
        for drift in (0.001, 0.008)
        for kept, pull in ((0.85, 0.7), (0.65, 0.7), (0.8, 0.0), (0.62, 0.0))
    ]
).T.copy()
"""Each filter's assumptions, as three arrays. Tuned, not derived.

`_DRIFTS` is the variance that a team gains per match, as a share of the variance between teams. Over a full break, a
rating keeps the share `_KEPT` of its distance from a goal. The goal lies the share `_PULL` of the way from the league's
centre to the team's own long-run level.
"""
FILTERS = len(_DRIFTS)
"""The number of Kalman filters."""
TEAM = row_type(
    means=(np.float64, FILTERS),
    variances=(np.float64, FILTERS),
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
"""One team's state. A surprise is a result less its prediction.

- `means`, `variances`: the team's rating in each filter.
- `played`: its matches since it last joined the league.
- `last`, `time`: the index and the timestamp of its last match.
- `gap`: the mean number of league matches from one of its matches to the next.
- `entrant`: whether it joined a league that was already established.
- `anchor`, `slow`: its level over years, and over a season or two.
- `form`, `fortress`: its mean surprise in recent matches, and the home side's mean surprise in its matches.
"""
LEAGUE = row_type(
    homes=(np.float64, FILTERS),
    errors=(np.float64, FILTERS),
    weights=(np.float64, FILTERS),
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
"""The state that a league's teams share.

- `homes`, `errors`, `weights`: each filter's home advantage, decayed sum of squared surprises, and averaging weight.
- `home_variance`: the variance of the home advantage.
- `seen`, `scored`: the number of matches, and of those that had a margin.
- `square`, `noise`: the mean squared margin, and the variance of a result around the teams' true strengths.
- `centre`, `spread`: the mean and the variance of the strengths of the teams that play.
- `entry`, `entrants`: how far above the centre newcomers have proved to be, and the number of newcomers measured.
- `gap`: the mean number of league matches from one of a team's matches to its next.
"""

_OUTCOME_WEIGHT = 0.1
"""The weight of the outcome beside the margin, so that even a narrow win counts for something."""
CLIP = 2.5
"""The largest surprise that counts, in standard deviations, so that one rout cannot move a rating far."""
_FULL_BREAK = 75 * DAY
"""The idle time, in microseconds, that counts as a full break between seasons. A shorter one counts in part."""
_MAX_IDLE = YEAR
"""The idle time, in microseconds, after which a team comes back as a newcomer."""
_MEMORY_MATCHES = 4000.0
"""The number of matches over which the league's running means fade. Tuned, not derived."""
_PRIOR_MATCHES = 40.0
"""The weight of the league's starting values, in matches."""
NEWCOMER_MATCHES = 15
"""The number of matches after which a newcomer's level counts as known."""
_HOME_DRIFT = 5e-7
"""The variance that home advantage gains per match at home. Tuned, not derived."""
_REWEIGH_MATCHES = 8
"""The number of matches between updates of the filters' weights."""
_WEIGHT_TEMPERATURE = 4.0
"""Divides the squared errors in the filters' weights. 2 would give the normal likelihood. This gives half its strength,
since no filter's assumptions are right."""
_ANCHOR_MATCHES = 150.0
"""The most matches of its own over which a team's `anchor` is averaged. Tuned, not derived."""


def new_league() -> Table:
    """A one-row `LEAGUE` table with the starting values."""
    league = np.zeros(1, LEAGUE)
    league["weights"], league["home_variance"], league["noise"], league["spread"] = 1 / FILTERS, 0.04, 0.8, 0.15
    return league


@inline
def decay_weight(seen: float) -> float:
    """The weight of the latest value in one of the league's running means, after `seen` matches."""
    return 1 / min(seen + _PRIOR_MATCHES, _MEMORY_MATCHES)


@inline
def _averaged(values: Floats, league: Row) -> float:
    """The weighted mean of one value per filter."""
    total = 0.0
    for g in range(FILTERS):
        total += league["weights"][g] * values[g]
    return total


@inline
def rating(team: Row, league: Row) -> float:
    return _averaged(team["means"], league)


@inline
def uncertainty(team: Row, league: Row) -> float:
    """The variance of a team's rating, averaged over the filters."""
    return _averaged(team["variances"], league)


@inline
def home_advantage(league: Row) -> float:
    return _averaged(league["homes"], league)


@inline
def idle_time(team: Row, time: int) -> int:
    """The microseconds since the team's last match, or 0 if that is unknown."""
    return max(time - int(team["time"]), 0) if team["played"] and time != NO_TIME and team["time"] != NO_TIME else 0


@inline
def predict(team: Row, league: Row, time: int, established: bool) -> None:
    """The filters' prediction step: advances a team to the time of its match, or starts it as a newcomer.

    `established` says that the league is past its first rounds, so that a newcomer starts at the level of earlier
    newcomers.
    """
    away, spread, centre = idle_time(team, time), league["spread"], league["centre"]
    if not team["played"] or away > _MAX_IDLE:
        level, memory = centre + league["entry"] * established, 0.25 if team["played"] else 0.0
        for g in range(FILTERS):
            team["means"][g] = level + memory * (team["means"][g] - level)
            team["variances"][g] = spread / 2 if established and league["entrants"] > 2 else spread
        team["played"], team["entrant"], team["form"], team["slow"] = 0, established, 0.0, rating(team, league)
        return
    break_share = min(away / _FULL_BREAK, 1.0) ** 2
    for g in range(FILTERS):
        kept = 1 - break_share * (1 - _KEPT[g])
        goal = centre + _PULL[g] * (team["anchor"] - centre)
        team["means"][g] = goal + kept * (team["means"][g] - goal)
        team["variances"][g] = kept**2 * team["variances"][g] + (1 - kept**2 + _DRIFTS[g]) * spread


@inline
def performance(league: Row, outcome: int, margin: float) -> float:
    """A result on the filters' scale, or just the outcome if there is no margin. Updates the league's typical
    margin."""
    if not abs(margin) < np.inf:
        return outcome + 0.0
    league["scored"] += 1
    square = min(margin**2, CLIP**4 * league["square"]) if league["square"] else margin**2
    league["square"] += (square - league["square"]) / min(league["scored"], _MEMORY_MATCHES)
    return float((1 - _OUTCOME_WEIGHT) * margin / sqrt(max(league["square"], 1e-300)) + _OUTCOME_WEIGHT * outcome)


@inline
def learn(a: Row, b: Row, league: Row, home: int, observed: float) -> None:
    """The filters' update step for one match. `observed` is the `performance` of team `a` against team `b`."""
    noise, rate, squares = league["noise"], decay_weight(league["seen"]), 0.0
    bound = CLIP * sqrt(noise)
    for g in range(FILTERS):
        surprise = min(max(observed - a["means"][g] + b["means"][g] - home * league["homes"][g], -bound), bound)
        step = 1 / (noise + a["variances"][g] + b["variances"][g] + home * league["home_variance"])
        league["errors"][g] += surprise**2 - league["errors"][g] / _MEMORY_MATCHES
        squares += league["weights"][g] * surprise**2 * noise * step
        a["means"][g] += a["variances"][g] * step * surprise
        b["means"][g] -= b["variances"][g] * step * surprise
        league["homes"][g] += home * league["home_variance"] * step * surprise
        a["variances"][g] *= 1 - a["variances"][g] * step
        b["variances"][g] *= 1 - b["variances"][g] * step
    league["home_variance"] += home * (_HOME_DRIFT - league["home_variance"] ** 2 / (noise + league["home_variance"]))
    league["noise"] = max(noise + rate * (squares - noise), 0.01)
    league["seen"] += 1
    if league["seen"] % _REWEIGH_MATCHES == 0:
        least = league["errors"].min()
        for g in range(FILTERS):
            league["weights"][g] = exp((least - league["errors"][g]) / (_WEIGHT_TEMPERATURE * noise))
        total = league["weights"].sum()
        for g in range(FILTERS):
            league["weights"][g] /= total


@inline
def record_match(team: Row, league: Row, level: float, index: int, time: int) -> None:
    """Updates the team's and the league's running means after match `index`, which left the team rated at `level`."""
    rate, lead = decay_weight(league["seen"]), level - league["centre"]
    league["centre"] += 4 * rate * lead
    league["spread"] += rate * (lead**2 + uncertainty(team, league) - league["spread"]) / 2
    if team["played"]:
        gap = index - team["last"]
        league["gap"] += (min(gap, 4 * max(league["gap"], 5.0)) - league["gap"]) / min(league["seen"], 200.0)
        team["gap"] += (gap - team["gap"]) / min(team["played"], 10)
    team["anchor"] += (level - team["anchor"]) / min(team["played"] / 4 + 1, _ANCHOR_MATCHES)
    team["played"], team["last"], team["time"] = team["played"] + 1, index, time
    if team["entrant"] and team["played"] == 2 * NEWCOMER_MATCHES:
        league["entrants"] += 1
        league["entry"] += (lead - league["entry"]) / min(league["entrants"] / 2 + 1, 8.0)
