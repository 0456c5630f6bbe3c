"""The online scan of matches: rival forecasts bet against the running one.

Each rival says that something has changed. Its Shiryaev-Roberts sum takes a stake before each match and is
multiplied by the likelihood ratio after it. While the running forecast is right that is a fair game, and
the stakes add up to one per match, so a sum reaches the budget about once per budget's worth of matches.
"""

from math import exp, log

import numpy as np

from shiftwatch.core.arrays import Array, Floats, Ids, inline, kernel
from shiftwatch.core.comparison.forecast import (
    DRAW,
    HOME,
    MEAN,
    PLAYED,
    TEAMS,
    VARIANCE,
    caution,
    chance_of,
    chances,
    learn,
    spread,
)
from shiftwatch.core.search.dispersion import CLEAR, LEAST_FREEDOM, exceeds_one, record

SHIFTS = 4
"""Each team has rivals that hold it stronger or weaker by 1 or by 2. They are a team row's first columns."""
FORM, RUN_SCORE, RUN_INFORMATION, RUN_LENGTH, TEAM_COLUMNS = range(SHIFTS, SHIFTS + 5)
_ROOTS = np.exp(np.array([1.0, -1.0, 2.0, -2.0]) / 2)
_TEAM_STAKES = np.array([0.06, 0.06, 0.12, 0.12])
LEAGUE_STAKES = np.array([0.04, 0.04, 0.12, 0.02, 0.02, 0.02, 0.02])
"""Results are a toss-up; the table is upside down; recent form; home advantage up, down; draws up, down."""
_HOME_ROOT, _DRAW_FACTOR = exp(0.4 / 2), exp(0.7)
_FORM_GAIN, _FORM_MEMORY = 0.25, 0.93
# A newcomer's first results say who it is, not that anything changed.
_SETTLED_IN, _KNOWN = 10, 2
# A newcomer's stakes would lie idle, so they go to the league's rivals.
_SPARE = _TEAM_STAKES.sum() / LEAGUE_STAKES.sum()
OVERSHOOT = 1.8
"""A sum that crosses its threshold lands about this many times past it, so the threshold is that much lower."""
_RUN = 16
SLOPE, SLOPE_INFORMATION, SEEN, DRAWN, GAUGE, LEAGUE_COLUMNS = 0, 1, 2, 3, 4, 6
_NO_DRAWS = -12.0


@kernel
def dispersion(league: Floats) -> float:
    mean, samples = league[GAUGE], league[GAUGE + 1]
    return float(mean) if samples >= LEAST_FREEDOM and exceeds_one(mean, samples, CLEAR) else 1.0


@inline
def _bet(sums: Floats, rival: int, stake: float, ratio: float, temper: float, leak: float) -> float:
    sums[rival] = (sums[rival] + stake) * leak * (ratio if temper == 1 else ratio**temper)
    return float(sums[rival])


@inline
def _gauge(team: Floats, score: float, information: float, league: Floats) -> None:
    """A run of one team's matches strays from the forecast by a χ² with one degree of freedom."""
    team[RUN_SCORE] += score
    team[RUN_INFORMATION] += information
    team[RUN_LENGTH] += 1
    if team[RUN_LENGTH] == _RUN:
        record(league[GAUGE:], team[RUN_SCORE] ** 2 / team[RUN_INFORMATION])
        team[RUN_SCORE] = team[RUN_INFORMATION] = team[RUN_LENGTH] = 0.0


@inline
def _calibrate(league: Floats, margin: float, score: float, information: float) -> None:
    """The prior may spread teams too widely or narrowly. One slope, which forgets its youth, corrects that."""
    league[SEEN] += 1
    league[SLOPE_INFORMATION] += information * margin**2 - league[SLOPE_INFORMATION] / (league[SEEN] + 1)
    league[SLOPE] = min(max(league[SLOPE] + score * margin / (league[SLOPE_INFORMATION] + 4), 0.0), 2.0)


@kernel
def scan(
    first: Ids,
    second: Ids,
    outcomes: Array,
    home: Array,
    forecasts: Floats,
    beliefs: Floats,
    teams: Floats,
    sums: Floats,
    league: Floats,
    threshold: float,
    min_effect: float,
) -> tuple[int, bool]:
    """Fills in `forecasts`. Returns how many matches were scanned, and whether the last raised an alarm."""
    leak, temper = exp(-(min_effect**2) / 2), 1 / dispersion(league)
    for k in range(len(first)):
        i, j = int(first[k] + TEAMS), int(second[k] + TEAMS)
        outcome, at_home = outcomes[k], home[k]
        a, b = teams[i], teams[j]
        shrink = caution(spread(beliefs, i, j, at_home))
        margin, venue = shrink * (beliefs[i, MEAN] - beliefs[j, MEAN]), shrink * at_home * beliefs[HOME, MEAN]
        if outcome == 0 and not league[DRAWN]:
            # The first draw shows that the sport has them, at about one in as many matches as have gone by.
            league[DRAWN] = 1.0
            beliefs[DRAW, MEAN], beliefs[DRAW, VARIANCE] = log(2 / (league[SEEN] + 2)), 1.0
        log_nu = beliefs[DRAW, MEAN] if league[DRAWN] else _NO_DRAWS
        forecasts[k, 0], forecasts[k, 1] = league[SLOPE] * margin + venue, log_nu
        root, nu, level = exp(forecasts[k, 0] / 2), exp(log_nu), exp(venue / 2)
        odds = 1 / chance_of(outcome, root, nu)
        win, _, loss = chances(root, nu)
        score, information = (outcome - win + loss) / 2, (win + loss - (win - loss) ** 2) / 4

        top = 0.0
        for shift in range(SHIFTS):
            ratio = chance_of(outcome, root * _ROOTS[shift], nu) * odds
            if beliefs[i, PLAYED] >= _SETTLED_IN:
                top = max(top, _bet(a, shift, _TEAM_STAKES[shift], ratio, temper, leak))
            if beliefs[j, PLAYED] >= _SETTLED_IN:
                top = max(top, _bet(b, shift ^ 1, _TEAM_STAKES[shift], ratio, temper, leak))
        if min(beliefs[i, PLAYED], beliefs[j, PLAYED]) >= _KNOWN:
            nudge = _HOME_ROOT if at_home else 1.0
            rivals = (
                chance_of(outcome, level, nu),
                chance_of(outcome, level * level / root, nu),
                chance_of(outcome, root * exp((a[FORM] - b[FORM]) / 2), nu),
                chance_of(outcome, root * nudge, nu),
                chance_of(outcome, root / nudge, nu),
                chance_of(outcome, root, nu * _DRAW_FACTOR),
                chance_of(outcome, root, nu / _DRAW_FACTOR),
            )
            boost = 1 + _SPARE * ((beliefs[i, PLAYED] < _SETTLED_IN) + (beliefs[j, PLAYED] < _SETTLED_IN))
            for rival in range(len(rivals)):
                top = max(top, _bet(sums, rival, boost * LEAGUE_STAKES[rival], rivals[rival] * odds, temper, leak))
            a[FORM] = _FORM_MEMORY * a[FORM] + _FORM_GAIN * score
            b[FORM] = _FORM_MEMORY * b[FORM] - _FORM_GAIN * score
            _gauge(a, score, information, league)
            _gauge(b, -score, information, league)
            if not (a[RUN_LENGTH] and b[RUN_LENGTH]):
                temper = 1 / dispersion(league)

        _calibrate(league, margin, score, information)
        learn(beliefs, i, j, at_home, outcome, exp((margin + venue) / 2), nu)
        beliefs[i, PLAYED] += 1
        beliefs[j, PLAYED] += 1
        if top >= threshold:
            return k + 1, True
    return len(first), False
