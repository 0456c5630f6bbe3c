"""Rates one match: forecasts it, and then updates the filters, the link and the context offsets from its result."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.ratings import competitions, forecast, kalman, ordered_logit, regression
from shiftwatch.core.native.arrays import Floats, Ids, Ints, Row, Table, inline
from shiftwatch.core.native.name_table import NO_NAME

_OFFSET_VARIANCE = 0.1
"""The prior variance of a side's offset in a context."""
_OFFSET_DRIFT = 0.0002
"""The variance that such an offset gains per match."""
_FORM_GAIN = 0.1
"""The weight of each surprise in a competitor's `form`, which therefore covers about ten matches."""
_HOME_RESIDUAL_GAIN = 0.004
"""The weight of each surprise in `home_residual`, a team's own extra home advantage, which takes years to show."""
WORK_SHAPE = (6, max(kalman.FILTERS, forecast.TERMS))
"""The shape of the spare room that `rate` needs."""


class Match(NamedTuple):
    """One match. The first side is `members[:firsts]`. `offsets` has each member's row of offsets, or `NO_NAME`."""

    members: Ids
    offsets: Ints
    firsts: int
    outcome: int
    home: int
    margin: float
    number: int
    """Its index in the stream."""
    time: int
    competition: int


class Rated(NamedTuple):
    """What was expected of a match, and what its margin showed."""

    advantage: float
    """The first side's forecast advantage, in log-odds."""
    shrinkage: float
    """The factor by which the ratings' uncertainty has shrunk that advantage."""
    shown: float
    """The first side's margin in log-odds, or NaN."""
    expected: float
    """The margin that the bank of margins expected."""
    noise: float
    """The variance of a margin around the true strengths."""


@inline
def predict(match: Match, teams: Table, league: Row, levels: Table, shifts: Floats) -> None:
    """Advances the league and the match's competitors to the time of the match.

    `levels` is the table of competitions. `shifts` receives how far each member has moved with its own.
    """
    kalman.advance_league(league, match.time)
    for k, member in enumerate(match.members):
        team = teams[member]
        shifts[k] = competitions.enter(team, match.competition, levels, match.time)
        if team["played"]:
            level = competitions.level_of(levels[team["plays_in"]])
            kalman.predict(team, league, match.time, len(match.members) / 2, level)
    for member in match.members:
        if not teams[member]["played"]:
            kalman.start(teams[member], teams, match.members, league, competitions.level_of(levels[match.competition]))


@inline
def rate(match: Match, teams: Table, offsets: Table, league: Row, link: Row, levels: Table, work: Floats) -> Rated:
    """Forecasts a match that `predict` has prepared, and learns from it."""
    terms, size, variance = work[4, : forecast.TERMS], len(match.members) / 2, 0.0
    forecast.start_terms(terms, league, match.home)
    for k, member in enumerate(match.members):
        sign = 1.0 if k < match.firsts else -1.0
        forecast.add_member(terms, teams[member], sign, size, match.home, match.time)
        terms[forecast.CONTEXT] += 0.0 if match.offsets[k] == NO_NAME else sign * offsets[match.offsets[k]]["mean"]
        variance += teams[member]["variance"]
    expected, shrinkage = (
        terms[forecast.RATING] + terms[forecast.MARGIN] + terms[forecast.HOME],
        ordered_logit.shrinkage(variance),
    )
    for term in range(forecast.TERMS):
        terms[term] *= shrinkage
    advantage = regression.dot(link["weights"], terms)
    win, loss = forecast.chances(link, advantage)
    if match.offsets[0] != NO_NAME:
        whole = advantage + (1 - link["weights"][forecast.CONTEXT]) * terms[forecast.CONTEXT]
        _learn_offsets(match, offsets, *forecast.chances(link, whole))
    width = forecast.width(link)
    forecast.learn(link, terms, win, loss, match.outcome, work[5])
    kalman.note_margin(teams, league, match.margin)
    shown, noise = kalman.performance(league, match.outcome, match.margin), _noise(league)
    level = competitions.level_of(levels[match.competition])
    kalman.learn(teams, match.members, match.firsts, league, match.home, match.outcome, shown, width, level, work)
    surprise = match.outcome - win + loss
    if shown == shown:
        surprise = min(max((shown - expected) / sqrt(noise), -kalman.CLIP), kalman.CLIP)
    _learn_competitions(match, teams, levels, win, loss)
    for k, member in enumerate(match.members):
        team = teams[member]
        team["form"] += _FORM_GAIN * ((surprise if k < match.firsts else -surprise) - team["form"])
        team["home_residual"] += match.home * _HOME_RESIDUAL_GAIN * (surprise - team["home_residual"])
        kalman.record_match(team, league, match.number, match.time)
        team["rating"] = forecast.rating(team, link, size)
        if team["follows"]:
            competitions.note_level(levels[team["follows"]], team["levels"][league["banks"] - 1])
    return Rated(advantage, shrinkage, shown, expected, noise)


@inline
def _learn_competitions(match: Match, teams: Table, levels: Table, win: float, loss: float) -> None:
    """Shifts the competitions of the two sides, if their first members are regulars of different ones."""
    first = teams[match.members[0]]
    second = teams[match.members[match.firsts]]
    if first["is_regular"] and second["is_regular"] and first["follows"] != second["follows"]:
        score = ordered_logit.score(match.outcome, win, loss)
        information = ordered_logit.information(win, loss)
        competitions.learn(levels[first["follows"]], score, information)
        competitions.learn(levels[second["follows"]], -score, information)


@inline
def _noise(league: Row) -> float:
    return regression.dot(league["weights"][kalman.MARGINS], league["noises"])


@inline
def _learn_offsets(match: Match, offsets: Table, win: float, loss: float) -> None:
    """Updates the members' offsets from a result whose forecast, with the offsets in full, was `win` and `loss`."""
    prior, total = len(match.members) / 2 / _OFFSET_VARIANCE, 0.0
    score, information = ordered_logit.score(match.outcome, win, loss), ordered_logit.information(win, loss)
    for row in match.offsets:
        total += 1 / (prior + offsets[row]["precision"])
    for k, row in enumerate(match.offsets):
        variance = 1 / (prior + offsets[row]["precision"])
        gain = variance / (1 + information * total)
        offsets[row]["mean"] += (1 if k < match.firsts else -1) * gain * score
        variance += _OFFSET_DRIFT / (_OFFSET_VARIANCE * prior) - gain * information * variance
        offsets[row]["precision"] = max(1 / variance - prior, np.finfo(np.float64).eps)
