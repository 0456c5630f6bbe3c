"""The form detector's inner loop: forecasts each match, updates the Kalman filters, and tests for turns.

Constants with no stated reason were chosen because they scored well on the field data.
"""

from math import exp, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.form.turns import HOME_SHIFT, TEAM_SHIFT, update_sums
from shiftwatch.core.models.ratings import kalman, ordered_logit
from shiftwatch.core.models.ratings.forecast import fill_terms
from shiftwatch.core.models.ratings.kalman import CLIP, NEWCOMER_MATCHES, decay_weight, home_advantage, rating
from shiftwatch.core.native.arrays import Array, Ids, Ints, Row, Table, kernel, prefetch_whole, row_type

TRACE = row_type(win=np.float32, loss=np.float32, first=np.float32, second=np.float32)
"""Per match: the forecast chances of a win and a loss, and the two teams' ratings afterwards."""
TURN_STATE = row_type(home=np.float64, homes=np.float64, noise=np.float64, owed=np.float64)
"""The league's state for the tests of turns.

- `home`, `homes`: the slow level of home advantage, and the number of matches that it is based on.
- `noise`: the variance of the surprises that are tested.
- `owed`: the recent alerts in excess of the rate that `Limits.spacing` allows. It is negative after a quiet spell.
"""
NO_ALARM = -2
"""In place of a team's id: no sum crossed its threshold."""
HOME = -1
"""In place of a team's id: a sum of home advantage crossed its threshold."""
_MAX_ALERT_CREDIT = 8.0
"""The most alerts that can come together after a quiet spell before the teams' threshold rises."""

_SLOW_GAIN = 0.02
"""The weight of each result in a team's slow level, which therefore covers about 50 matches."""
_MAX_HOME_MATCHES = 1500.0
"""The number of matches that the slow level of home advantage averages over."""
_OUTCOME_WEIGHT = 0.6
"""The weight of the outcome in a tested surprise, against the margin. Users judge a turn by wins and losses."""
_FORM_GAIN = 0.1
"""The weight of each surprise in a team's `form`, which therefore covers about ten matches."""
_FORTRESS_GAIN = 0.004
"""The weight of each surprise in `fortress`, a team's own extra home advantage, which takes years to show."""
_RATING_LAG = 0.1
"""Roughly how far a rating lags behind a turn, in standard deviations of one match."""
_PREFETCH_MATCHES = 2
"""Teams' rows are prefetched this number of matches ahead, which is enough to hide the memory latency."""
_EXCESS_ALERT_PENALTY = 0.25
"""The rise in the logarithm of the teams' threshold for each excess alert."""
_MAX_LEAN = 0.8
"""The largest fraction of a team's prior weight that moves between a rise and a fall."""
MIN_HOME_MATCHES = 300
"""The matches with a home side that are needed before home advantage is tested."""


class MatchBatch(NamedTuple):
    """The columns of consecutive matches, of which the first has the index `start`."""

    first: Ids
    second: Ids
    outcomes: Array
    home: Array
    margins: Array
    times: Ints
    start: int


class Limits(NamedTuple):
    """The thresholds of the Shiryaev-Roberts sums, for a team and for home advantage."""

    team: float
    home: float
    spacing: float
    """Matches per alert. While alerts come more often, the teams' threshold rises."""


def catch_up(team: Row, league: Row, mean: float) -> None:
    """Moves a team's slow level to its new level after a turn, so that the turn is not reported twice."""
    team["slow"] = rating(team, league) + _RATING_LAG * np.sign(mean) * sqrt(league["noise"])


@kernel
def update_ratings(
    played: MatchBatch,
    trace: Table,
    teams: Table,
    sums: Table,
    leagues: Table,
    link: Table,
    states: Table,
    limits: Limits,
) -> tuple[int, int]:
    """Processes matches up to the first alarm. Returns their number, and the team's id, `HOME` or `NO_ALARM`.

    Row 0 of `sums` is for home advantage, and a team's row is its id plus one.
    """
    league, state, terms = leagues[0], states[0], np.empty(ordered_logit.TERMS)
    for k in range(len(played.first)):
        i, j, index, time = played.first[k], played.second[k], played.start + k, played.times[k]
        ahead = min(k + _PREFETCH_MATCHES, len(played.first) - 1)
        for row in (played.first[ahead], played.second[ahead]):
            prefetch_whole(teams, row)
            prefetch_whole(sums, row + 1)
        a, b, outcome, home = teams[i], teams[j], played.outcomes[k], played.home[k]
        established = league["seen"] > NEWCOMER_MATCHES * max(league["gap"], 5.0)
        kalman.predict(a, league, time, established)
        kalman.predict(b, league, time, established)
        one, other = fill_terms(terms, a, b, league, home, time)
        win, loss = ordered_logit.chances(link[0], terms)
        ordered_logit.learn(link[0], terms, win, loss, outcome)
        venue, performance = home * home_advantage(league), kalman.performance(league, outcome, played.margins[k])
        kalman.learn(a, b, league, home, performance)

        bound = CLIP * sqrt(league["noise"])
        surprise = min(max(performance - one + other - venue, -bound), bound)
        blend = (1 - _OUTCOME_WEIGHT) * surprise + _OUTCOME_WEIGHT * (outcome - win + loss)
        state["noise"] += decay_weight(league["seen"]) * (blend**2 - state["noise"])
        scale, alarm = 1 / sqrt(max(state["noise"], 0.01)), NO_ALARM
        strictness = exp(_EXCESS_ALERT_PENALTY * state["owed"]) if state["owed"] > 0 else 1.0
        # How much the expected result grows with the rating, where it is nearly straight.
        gap_weight = link[0]["weights"][ordered_logit.GAP]
        slope = 1 - _OUTCOME_WEIGHT + _OUTCOME_WEIGHT * gap_weight * (win * (1 - win) + loss * (1 - loss))
        if home:
            residual = blend + slope * (venue - state["home"])
            state["homes"] = min(state["homes"] + 1, _MAX_HOME_MATCHES)
            known = state["homes"] >= MIN_HOME_MATCHES
            state["home"] = state["home"] + residual / state["homes"] if known else venue
            if known and update_sums(sums[0], residual * scale, HOME_SHIFT, index, 0.0) > limits.home:
                alarm = HOME
        for team, row, before, sign in ((a, i, one, 1), (b, j, other, -1)):
            level, residual = rating(team, league), sign * blend + slope * (before - team["slow"])
            team["form"] += _FORM_GAIN * (sign * surprise - team["form"])
            team["fortress"] += home * _FORTRESS_GAIN * (surprise - team["fortress"])
            kalman.record_match(team, league, level, index, time)
            if team["played"] <= NEWCOMER_MATCHES:
                team["slow"] = level
                for way in range(2):
                    sums[row + 1]["wealth"][way] = sums[row + 1]["excess"][way] = 0.0
                continue
            team["slow"] += max(_SLOW_GAIN, 1 / team["played"]) * residual
            # A strong team has more room to fall than to rise, and a weak team to rise.
            lead = team["slow"] - league["centre"]
            lean = _MAX_LEAN * lead / sqrt(lead**2 + league["spread"] / 4)
            largest = update_sums(sums[row + 1], residual * scale, TEAM_SHIFT, index, lean)
            if largest > limits.team * strictness and alarm == NO_ALARM:
                alarm = row + 0
        state["owed"] = max(state["owed"] - 1 / limits.spacing, -_MAX_ALERT_CREDIT)
        trace[k]["win"], trace[k]["loss"] = win, loss
        trace[k]["first"], trace[k]["second"] = rating(a, league), rating(b, league)
        if alarm != NO_ALARM:
            return k + 1, alarm
    return len(played.first), NO_ALARM
