"""The online scan of matches: a Shiryaev-Roberts test of the running forecast against several alternatives.

Each alternative is a forecast that assumes one kind of change. Before each match its sum gains a prior weight, and
after the match the sum is multiplied by the likelihood ratio. The weights add up to 1 per match. So while the running
forecast is right, some sum reaches a threshold of B about once in B matches.
"""

from math import exp, log

import numpy as np

from shiftwatch.core.models.bradley_terry.forecast import (
    DRAW,
    HOME,
    TEAMS,
    chance_of,
    chances,
    learn,
    shrinkage,
    spread,
)
from shiftwatch.core.native.arrays import Array, Floats, Ids, Row, Table, inline, kernel, row_type
from shiftwatch.core.signals.segments.dispersion import MIN_FREEDOM, Z_CLEAR, exceeds_one, record

_TEAM_SHIFTS = np.exp(np.array([1.0, -1.0, 2.0, -2.0]) / 2)
"""A team's alternatives: stronger or weaker by 1 or by 2 in log-odds. Each is the square root of the odds factor."""
_TEAM_PRIORS = np.array([0.06, 0.06, 0.12, 0.12])
"""The prior weights of a team's alternatives. The larger shifts are decided sooner, so they get more."""
_LEAGUE_PRIORS = np.array([0.04, 0.04, 0.12, 0.02, 0.02, 0.02, 0.02])
"""The prior weights of the league's alternatives. With those of a match's two teams, they add up to 1.

In order: the teams are equal; their order is reversed; recent form counts; home advantage is up, or down; draws are up,
or down.
"""
TEAM = row_type(
    statistic=(np.float64, len(_TEAM_SHIFTS)),
    form=np.float64,
    run_score=np.float64,
    run_information=np.float64,
    run_length=np.float64,
)
"""One team's state.

`statistic` holds its Shiryaev-Roberts sums, and `form` is its recent surprises, in log-odds. The `run_` fields add up
its current run of matches, for the dispersion gauge.
"""
LEAGUE = row_type(
    statistic=(np.float64, len(_LEAGUE_PRIORS)),
    slope=np.float64,
    slope_information=np.float64,
    seen=np.float64,
    drawn=np.float64,
)
"""The league's state.

`statistic` holds its Shiryaev-Roberts sums. `slope` scales the forecasts, and `slope_information` is the Fisher
information behind it. `seen` counts the matches, and `drawn` is 1 once there has been a draw.
"""
_HOME_SHIFT = exp(0.4 / 2)
"""The alternatives for home advantage: a typical one, 0.4 in log-odds, has come or gone. In `_TEAM_SHIFTS`' unit."""
_DRAW_FACTOR = exp(0.7)
"""The alternatives for draws: their odds have doubled or halved."""
_FORM_GAIN = 0.25
"""The log-odds that a unit of surprise adds to a team's form."""
_FORM_DECAY = 0.93
"""The fraction of a team's form that is kept at each match, so that form covers about 14 matches."""
_MIN_PLAYED = 10
"""The matches that a team plays before it is tested. Its first results show its strength, and not a change."""
_MIN_PLAYED_FOR_LEAGUE = 2
"""The matches that both teams must have played before theirs counts towards the league's alternatives."""
SILENT_MATCHES = _MIN_PLAYED
"""The number of a league's first matches that raise no alarm, for the same reason as `_MIN_PLAYED`."""
_NEWCOMER_BOOST = _TEAM_PRIORS.sum() / _LEAGUE_PRIORS.sum()
"""An untested team's prior weights go to the league's alternatives, and raise theirs by this fraction."""
OVERSHOOT = 1.8
"""A sum that crosses its threshold lands at about this multiple of it, so the threshold is that much lower."""
_RUN_MATCHES = 16
"""Matches in one sample of the dispersion: enough for a team's summed surprise to be nearly normal."""
_NO_DRAWS_LOG_NU = -12.0
"""The draw parameter, log ν, until a league has had a draw. It means one draw in 300,000 matches."""


@kernel
def dispersion(noise: Table) -> float:
    """The league's dispersion: its gauge if that is clearly above 1, or else 1."""
    mean = noise[0]["mean"]
    samples = noise[0]["samples"]
    return float(mean) if samples >= MIN_FREEDOM and exceeds_one(mean, samples, Z_CLEAR) else 1.0


@inline
def _update_sum(sums: Floats, which: int, prior: float, ratio: float, power: float, discount: float) -> float:
    """Updates one Shiryaev-Roberts sum, and returns it.

    `power` tempers the likelihood ratio for overdispersion. `discount` cancels the gain from a change that is smaller
    than --min-effect.
    """
    sums[which] = (sums[which] + prior) * discount * (ratio if power == 1 else ratio**power)
    return float(sums[which])


@inline
def _add_to_run(team: Row, score: float, information: float, noise: Table) -> None:
    """Adds a match to a team's run. A full run gives the gauge a sample: a score statistic, χ² with one degree."""
    team["run_score"] += score
    team["run_information"] += information
    team["run_length"] += 1
    if team["run_length"] == _RUN_MATCHES:
        record(noise[0], team["run_score"] ** 2 / team["run_information"])
        team["run_score"] = team["run_information"] = team["run_length"] = 0.0


@inline
def _calibrate(league: Row, margin: float, score: float, information: float) -> None:
    """Updates the slope that corrects a prior that spreads the teams too widely or narrowly. Early matches fade."""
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
    discount = exp(-(min_effect**2) / 2)
    power = 1 / dispersion(noise)
    for k in range(len(first)):
        i = int(first[k] + TEAMS)
        j = int(second[k] + TEAMS)
        outcome = outcomes[k]
        at_home = home[k]
        a = teams[i]
        b = teams[j]
        shrink = shrinkage(spread(beliefs, i, j, at_home))
        margin = shrink * (beliefs[i]["mean"] - beliefs[j]["mean"])
        venue = shrink * at_home * beliefs[HOME]["mean"]
        if outcome == 0 and not league["drawn"]:
            # The first draw shows that the sport has them, at about one in as many matches as have gone by.
            league["drawn"] = 1.0
            beliefs[DRAW]["mean"] = log(2 / (league["seen"] + 2))
            beliefs[DRAW]["variance"] = 1.0
        log_nu = beliefs[DRAW]["mean"] if league["drawn"] else _NO_DRAWS_LOG_NU
        forecasts[k]["advantage"] = league["slope"] * margin + venue
        forecasts[k]["log_nu"] = log_nu
        root = exp(forecasts[k]["advantage"] / 2)
        nu = exp(log_nu)
        level = exp(venue / 2)
        odds = 1 / chance_of(outcome, root, nu)
        win, _, loss = chances(root, nu)
        score = (outcome - win + loss) / 2
        information = (win + loss - (win - loss) ** 2) / 4

        top = 0.0
        for shift in range(len(_TEAM_SHIFTS)):
            ratio = chance_of(outcome, root * _TEAM_SHIFTS[shift], nu) * odds
            if beliefs[i]["played"] >= _MIN_PLAYED:
                top = max(top, _update_sum(a["statistic"], shift, _TEAM_PRIORS[shift], ratio, power, discount))
            if beliefs[j]["played"] >= _MIN_PLAYED:
                top = max(top, _update_sum(b["statistic"], shift ^ 1, _TEAM_PRIORS[shift], ratio, power, discount))
        if min(beliefs[i]["played"], beliefs[j]["played"]) >= _MIN_PLAYED_FOR_LEAGUE:
            nudge = _HOME_SHIFT if at_home else 1.0
            alternatives = (
                chance_of(outcome, level, nu),
                chance_of(outcome, level * level / root, nu),
                chance_of(outcome, root * exp((a["form"] - b["form"]) / 2), nu),
                chance_of(outcome, root * nudge, nu),
                chance_of(outcome, root / nudge, nu),
                chance_of(outcome, root, nu * _DRAW_FACTOR),
                chance_of(outcome, root, nu / _DRAW_FACTOR),
            )
            boost = 1 + _NEWCOMER_BOOST * ((beliefs[i]["played"] < _MIN_PLAYED) + (beliefs[j]["played"] < _MIN_PLAYED))
            for which in range(len(alternatives)):
                prior = boost * _LEAGUE_PRIORS[which]
                top = max(
                    top, _update_sum(league["statistic"], which, prior, alternatives[which] * odds, power, discount)
                )
            a["form"] = _FORM_DECAY * a["form"] + _FORM_GAIN * score
            b["form"] = _FORM_DECAY * b["form"] - _FORM_GAIN * score
            _add_to_run(a, score, information, noise)
            _add_to_run(b, -score, information, noise)
            if not (a["run_length"] and b["run_length"]):
                power = 1 / dispersion(noise)

        _calibrate(league, margin, score, information)
        learn(beliefs, i, j, at_home, outcome, exp((margin + venue) / 2), nu)
        beliefs[i]["played"] += 1
        beliefs[j]["played"] += 1
        if top >= threshold and league["seen"] > SILENT_MATCHES:
            return k + 1, True
    return len(first), False
