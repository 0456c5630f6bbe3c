"""Rates one match: forecasts it, and then updates the filters, the link and the context offsets from its result."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.ratings import forecast, kalman, ordered_logit, regression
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
def predict(match: Match, teams: Table, league: Row) -> None:
    """Advances the league and the match's competitors to the time of the match."""
    kalman.advance_league(league, match.time)
    for member in match.members:
        if teams[member]["played"]:
            kalman.predict(teams[member], league, match.time, len(match.members) / 2)
    for member in match.members:
        if not teams[member]["played"]:
            kalman.start(teams[member], teams, match.members, league)


@inline
def rate(match: Match, teams: Table, offsets: Table, league: Row, link: Row, work: Floats) -> Rated:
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
    kalman.learn(teams, match.members, match.firsts, league, match.home, match.outcome, shown, width, work)
    surprise = match.outcome - win + loss
    if shown == shown:
        surprise = min(max((shown - expected) / sqrt(noise), -kalman.CLIP), kalman.CLIP)
    for k, member in enumerate(match.members):
        team = teams[member]
        team["form"] += _FORM_GAIN * ((surprise if k < match.firsts else -surprise) - team["form"])
        team["home_residual"] += match.home * _HOME_RESIDUAL_GAIN * (surprise - team["home_residual"])
        kalman.record_match(team, league, match.number, match.time)
        team["rating"] = forecast.rating(team, link, size)
    return Rated(advantage, shrinkage, shown, expected, noise)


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


def scores(league: Row, win: float, loss: float, outcome: int, margin: float) -> Floats:
    """Roughly each bank's score for a result whose forecast was `win` and `loss`, but for a constant."""
    by_result, shown = ordered_logit.score(outcome, win, loss), kalman.performance(league, outcome, margin)
    reach = kalman.CLIP * sqrt(noise := _noise(league))
    return np.array([by_result, min(max(shown, -reach), reach) / noise if shown == shown else by_result])


def shift(team: Row, league: Row, link: Row, by: Floats, matches_ago: int, time: int) -> None:
    """Moves a competitor's ratings as a score of `by` in each bank would have, in its match at an earlier time."""
    team["means"] += by[:, None] * kalman.gains(team, matches_ago, time)
    before = forecast.rating(team, link, 1.0)
    kalman.summarise(team, league)
    team["rating"] += forecast.rating(team, link, 1.0) - before
