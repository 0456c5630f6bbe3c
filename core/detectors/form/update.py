"""One pass over matches: forecast each, learn from it, and bet on turns."""

from math import exp, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.form.turns import HOME_SHIFT, TEAM_SHIFT, bet
from shiftwatch.core.models.ratings import kalman, ordered_logit
from shiftwatch.core.models.ratings.forecast import fill_terms
from shiftwatch.core.models.ratings.kalman import CLIP, SETTLED, fading, home_advantage, rating
from shiftwatch.core.native.arrays import Array, Ids, Ints, Row, Table, kernel, prefetch_whole, row_type

TRACE = row_type(win=np.float32, loss=np.float32, first=np.float32, second=np.float32)
"""Per match: the forecast made before it, and the two ratings after it."""
WATCH = row_type(home=np.float64, homes=np.float64, noise=np.float64, owed=np.float64)
"""The slow level of home advantage and the matches that it rests on; the variance of what is bet on; and how many
alerts too many there have lately been."""
NOBODY, HOME = -2, -1
SAVED = 8.0
"""So many alerts may come together after a quiet spell."""

# The slow level moves this far towards each result, and home advantage as if it rested on so many matches.
_SLOW, _HOME_MEMORY = 0.02, 1500.0
# Users judge a turn by results, so those count for this much beside the margin.
_RESULT = 0.6
# Form is a team's last ten surprises or so. How much more than others it gains from being at home takes years to see.
_FORM, _GROUND = 0.1, 0.004
# A rating lags behind a turn by about so many standard deviations of a match.
_AHEAD = 0.1
# Matches enough to cover a wait on memory.
_AHEAD_MATCHES = 2
# The threshold's logarithm rises by this for each alert too many.
_STERN = 0.25
# At most this much of a team's stakes moves from one way to the other.
_LEAN = 0.8
# Home advantage is watched once it rests on so many matches.
HOME_KNOWN = 300


class MatchBatch(NamedTuple):
    first: Ids
    second: Ids
    outcomes: Array
    home: Array
    margins: Array
    times: Ints
    start: int


class Limits(NamedTuple):
    team: float
    home: float
    spacing: float
    """The fewest matches per alert, in the long run."""


def catch_up(team: Row, league: Row, mean: float) -> None:
    """After a turn the slow level moves to the new one, so that the same turn is not told twice."""
    team["slow"] = rating(team, league) + _AHEAD * np.sign(mean) * sqrt(league["noise"])


@kernel
def update_ratings(
    played: MatchBatch,
    trace: Table,
    teams: Table,
    bets: Table,
    leagues: Table,
    link: Table,
    watches: Table,
    limits: Limits,
) -> tuple[int, int]:
    """Up to the first alarm. Returns the matches taken, and the team, `HOME` or `NOBODY`. Row 0 of `bets` is home's."""
    league, watch, terms = leagues[0], watches[0], np.empty(ordered_logit.TERMS)
    for k in range(len(played.first)):
        i, j, index, time = played.first[k], played.second[k], played.start + k, played.times[k]
        coming = min(k + _AHEAD_MATCHES, len(played.first) - 1)
        for row in (played.first[coming], played.second[coming]):
            prefetch_whole(teams, row)
            prefetch_whole(bets, row + 1)
        a, b, outcome, home = teams[i], teams[j], played.outcomes[k], played.home[k]
        established = league["seen"] > SETTLED * max(league["gap"], 5.0)
        kalman.arrive(a, league, time, established)
        kalman.arrive(b, league, time, established)
        one, other = fill_terms(terms, a, b, league, home, time)
        win, loss = ordered_logit.chances(link[0], terms)
        ordered_logit.learn(link[0], terms, win, loss, outcome)
        venue, shown = home * home_advantage(league), kalman.performance(league, outcome, played.margins[k])
        kalman.learn(a, b, league, home, shown)

        bound = CLIP * sqrt(league["noise"])
        surprise = min(max(shown - one + other - venue, -bound), bound)
        blend = (1 - _RESULT) * surprise + _RESULT * (outcome - win + loss)
        watch["noise"] += fading(league["seen"]) * (blend**2 - watch["noise"])
        scale, alarm = 1 / sqrt(max(watch["noise"], 0.01)), NOBODY
        strictness = exp(_STERN * watch["owed"]) if watch["owed"] > 0 else 1.0
        # How much the expected result grows with the rating, where it is nearly straight.
        slope = 1 - _RESULT + _RESULT * link[0]["weights"][ordered_logit.GAP] * (win * (1 - win) + loss * (1 - loss))
        if home:
            strayed = blend + slope * (venue - watch["home"])
            watch["homes"] = min(watch["homes"] + 1, _HOME_MEMORY)
            watch["home"] = venue if watch["homes"] < HOME_KNOWN else watch["home"] + strayed / watch["homes"]
            if watch["homes"] >= HOME_KNOWN and bet(bets[0], strayed * scale, HOME_SHIFT, index, 0.0) > limits.home:
                alarm = HOME
        for team, row, before, sign in ((a, i, one, 1), (b, j, other, -1)):
            level, strayed = rating(team, league), sign * blend + slope * (before - team["slow"])
            team["form"] += _FORM * (sign * surprise - team["form"])
            team["fortress"] += home * _GROUND * (surprise - team["fortress"])
            kalman.depart(team, league, level, index, time)
            if team["played"] <= SETTLED:
                team["slow"] = level
                for way in range(2):
                    bets[row + 1]["wealth"][way] = bets[row + 1]["excess"][way] = 0.0
                continue
            team["slow"] += max(_SLOW, 1 / team["played"]) * strayed
            # The top has more room to fall than to rise, and the bottom to rise.
            lead = team["slow"] - league["centre"]
            lean = _LEAN * lead / sqrt(lead**2 + league["spread"] / 4)
            if (
                bet(bets[row + 1], strayed * scale, TEAM_SHIFT, index, lean) > limits.team * strictness
                and alarm == NOBODY
            ):
                alarm = row + 0
        watch["owed"] = max(watch["owed"] - 1 / limits.spacing, -SAVED)
        trace[k]["win"], trace[k]["loss"] = win, loss
        trace[k]["first"], trace[k]["second"] = rating(a, league), rating(b, league)
        if alarm != NOBODY:
            return k + 1, alarm
    return len(played.first), NOBODY
