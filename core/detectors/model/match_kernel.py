"""The online scan of matches: rival forecasts bet against the running one.

Each rival says that something has changed. Its Shiryaev-Roberts sum takes a stake before each match and is
multiplied by the likelihood ratio after it. While the running forecast is right that is a fair game, and
the stakes add up to one per match, so a sum reaches the budget about once per budget's worth of matches.
"""

from math import exp, log

import numpy as np

from shiftwatch.core.detectors.model.dispersion import CLEAR, LEAST_FREEDOM, exceeds_one, record
from shiftwatch.core.models.bradley_terry.forecast import DRAW, HOME, TEAMS, caution, chance_of, chances, learn, spread
from shiftwatch.core.native.arrays import Array, Floats, Ids, Row, Table, inline, kernel, row_type

# Each team has rivals that hold it stronger or weaker by 1 or by 2. The bolder are settled sooner, so get more.
_ROOTS = np.exp(np.array([1.0, -1.0, 2.0, -2.0]) / 2)
_TEAM_STAKES = np.array([0.06, 0.06, 0.12, 0.12])
# Results are a toss-up; the table is upside down; recent form; home advantage up, down; draws up, down.
# With two teams' stakes these add up to one.
_LEAGUE_STAKES = np.array([0.04, 0.04, 0.12, 0.02, 0.02, 0.02, 0.02])
TEAM = row_type(
    wealth=(np.float64, len(_ROOTS)),
    form=np.float64,
    run_score=np.float64,
    run_information=np.float64,
    run_length=np.float64,
)
LEAGUE = row_type(
    wealth=(np.float64, len(_LEAGUE_STAKES)),
    slope=np.float64,
    slope_information=np.float64,
    seen=np.float64,
    drawn=np.float64,
)
# The rivals hold that a usual home advantage has come or gone, and that the odds of a draw have doubled or halved.
_HOME_ROOT, _DRAW_FACTOR = exp(0.4 / 2), exp(0.7)
# Form is a team's surprises over about its last 14 matches, in log-odds.
_FORM_GAIN, _FORM_MEMORY = 0.25, 0.93
# A newcomer's first results say who it is, not that anything changed.
_SETTLED_IN, _KNOWN = 10, 2
SILENT_MATCHES = _SETTLED_IN
"""Nor do a league's."""
# A newcomer's stakes would lie idle, so they go to the league's rivals.
_SPARE = _TEAM_STAKES.sum() / _LEAGUE_STAKES.sum()
OVERSHOOT = 1.8
"""A sum that crosses its threshold lands about this many times past it, so the threshold is that much lower."""
# Matches enough for a team's summed surprise to be near normal.
_RUN = 16
# As log ν: a draw in 300,000 matches.
_NO_DRAWS = -12.0


@kernel
def dispersion(noise: Table) -> float:
    mean, samples = noise[0]["mean"], noise[0]["samples"]
    return float(mean) if samples >= LEAST_FREEDOM and exceeds_one(mean, samples, CLEAR) else 1.0


@inline
def _bet(sums: Floats, rival: int, stake: float, ratio: float, temper: float, leak: float) -> float:
    sums[rival] = (sums[rival] + stake) * leak * (ratio if temper == 1 else ratio**temper)
    return float(sums[rival])


@inline
def _gauge(team: Row, score: float, information: float, noise: Table) -> None:
    """A run of one team's matches strays from the forecast by a χ² with one degree of freedom."""
    team["run_score"] += score
    team["run_information"] += information
    team["run_length"] += 1
    if team["run_length"] == _RUN:
        record(noise[0], team["run_score"] ** 2 / team["run_information"])
        team["run_score"] = team["run_information"] = team["run_length"] = 0.0


@inline
def _calibrate(league: Row, margin: float, score: float, information: float) -> None:
    """The prior may spread teams too widely or narrowly. One slope, which forgets its youth, corrects that."""
    league["seen"] += 1
    league["slope_information"] += information * margin**2 - league["slope_information"] / (league["seen"] + 1)
    league["slope"] = min(max(league["slope"] + score * margin / (league["slope_information"] + 4), 0.0), 2.0)


@kernel
def scan(
    first: Ids,
    second: Ids,
    outcomes: Array,
    home: Array,
    forecasts: Table,
    beliefs: Table,
    teams: Table,
    leagues: Table,
    noise: Table,
    threshold: float,
    min_effect: float,
) -> tuple[int, bool]:
    """Fills in `forecasts`. Returns how many matches were scanned, and whether the last raised an alarm."""
    league = leagues[0]
    leak, temper = exp(-(min_effect**2) / 2), 1 / dispersion(noise)
    for k in range(len(first)):
        i, j = int(first[k] + TEAMS), int(second[k] + TEAMS)
        outcome, at_home = outcomes[k], home[k]
        a, b = teams[i], teams[j]
        shrink = caution(spread(beliefs, i, j, at_home))
        margin, venue = shrink * (beliefs[i]["mean"] - beliefs[j]["mean"]), shrink * at_home * beliefs[HOME]["mean"]
        if outcome == 0 and not league["drawn"]:
            # The first draw shows that the sport has them, at about one in as many matches as have gone by.
            league["drawn"] = 1.0
            beliefs[DRAW]["mean"], beliefs[DRAW]["variance"] = log(2 / (league["seen"] + 2)), 1.0
        log_nu = beliefs[DRAW]["mean"] if league["drawn"] else _NO_DRAWS
        forecasts[k]["advantage"], forecasts[k]["log_nu"] = league["slope"] * margin + venue, log_nu
        root, nu, level = exp(forecasts[k]["advantage"] / 2), exp(log_nu), exp(venue / 2)
        odds = 1 / chance_of(outcome, root, nu)
        win, _, loss = chances(root, nu)
        score, information = (outcome - win + loss) / 2, (win + loss - (win - loss) ** 2) / 4

        top = 0.0
        for shift in range(len(_ROOTS)):
            ratio = chance_of(outcome, root * _ROOTS[shift], nu) * odds
            if beliefs[i]["played"] >= _SETTLED_IN:
                top = max(top, _bet(a["wealth"], shift, _TEAM_STAKES[shift], ratio, temper, leak))
            if beliefs[j]["played"] >= _SETTLED_IN:
                top = max(top, _bet(b["wealth"], shift ^ 1, _TEAM_STAKES[shift], ratio, temper, leak))
        if min(beliefs[i]["played"], beliefs[j]["played"]) >= _KNOWN:
            nudge = _HOME_ROOT if at_home else 1.0
            rivals = (
                chance_of(outcome, level, nu),
                chance_of(outcome, level * level / root, nu),
                chance_of(outcome, root * exp((a["form"] - b["form"]) / 2), nu),
                chance_of(outcome, root * nudge, nu),
                chance_of(outcome, root / nudge, nu),
                chance_of(outcome, root, nu * _DRAW_FACTOR),
                chance_of(outcome, root, nu / _DRAW_FACTOR),
            )
            boost = 1 + _SPARE * ((beliefs[i]["played"] < _SETTLED_IN) + (beliefs[j]["played"] < _SETTLED_IN))
            for rival in range(len(rivals)):
                top = max(
                    top,
                    _bet(league["wealth"], rival, boost * _LEAGUE_STAKES[rival], rivals[rival] * odds, temper, leak),
                )
            a["form"] = _FORM_MEMORY * a["form"] + _FORM_GAIN * score
            b["form"] = _FORM_MEMORY * b["form"] - _FORM_GAIN * score
            _gauge(a, score, information, noise)
            _gauge(b, -score, information, noise)
            if not (a["run_length"] and b["run_length"]):
                temper = 1 / dispersion(noise)

        _calibrate(league, margin, score, information)
        learn(beliefs, i, j, at_home, outcome, exp((margin + venue) / 2), nu)
        beliefs[i]["played"] += 1
        beliefs[j]["played"] += 1
        if top >= threshold and league["seen"] > SILENT_MATCHES:
            return k + 1, True
    return len(first), False
