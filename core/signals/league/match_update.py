"""The inner loop for matches: rates each, and tests its competitors, home advantage, draws and the whole order.

Constants with no stated reason were chosen because they scored well on the field data.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.ratings import competitions, forecast, kalman, matches, ordered_logit
from shiftwatch.core.models.ratings.matches import Match, Rated
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, Row, Table, inline, kernel, row_type
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.signals.league import turns
from shiftwatch.core.units import NO_TIME

CHANCES = row_type(win=np.float32, loss=np.float32, tests_order=np.bool_)
"""Per match: the forecast chances that the first side wins and loses, and whether it counts in the order's test."""
TRACE = row_type(rating=np.float32, error=np.float32, usual=np.float32)
"""Per competitor in a match: its rating afterwards, with its standard error, and its side's advantage at its slow
level."""
HOME, DRAWS, ORDER, NO_ALARM = range(-1, -5, -1)
"""These stand in place of a competitor's id, and the first three are also the rows of the league's sums.

The two sums of the order test whether it is reversed, and whether it no longer tells anything.
"""
LEAGUE_TESTS = 3
SILENT_MATCHES = 10
"""The number of a league's first matches that raise no alarm."""
DRAW_FACTOR = 2.0
"""The factor by which the draw band is tested for having grown or shrunk."""
_ORDER_LEAN = -0.5
"""Gives a reversal three quarters of the prior weight, since it is decided sooner."""
_MIN_PLAYED_FOR_ORDER = 2
"""The matches that a competitor must have played for its rating to be part of an order."""
TEAM_SHIFT = 1.0
"""The shift in a competitor's level that is tested for, in log-odds."""
HOME_SHIFT = 0.32
"""The shift in home advantage that is tested for, in log-odds."""
NEWCOMER_MATCHES = 15
"""The number of matches after which a competitor's level counts as known."""
MIN_HOME_MATCHES = 300
"""The matches with a home side that are needed before home advantage is tested."""
_MEMORY_SHARE = 0.3
"""A competitor's slow level averages over this share of its matches in one false alarm's time."""
_SLOW_HOME_MATCHES = 1800.0
"""The number of even matches that the slow level of home advantage averages over."""
_SLACKS = (1.35, 1.82)
"""Divides the competitors' threshold, without margins and with them. `make calibrate` checks these.

A sum overshoots its threshold, so false alarms are rarer than the prior weights alone imply. Averaging two likelihood
ratios on a log scale makes them rarer again.
"""
_FOLLOWING_MATCHES = 26.5
"""The slow level follows a run of luck, and the more so the shorter its memory. At this one it halves false alarms."""
_EVEN_INFORMATION = 0.27
"""About the information in one even match."""
_LEAN_SCALE = 0.35
"""The distance from the centre, in log-odds, at which a competitor's tests lean by about two thirds of the most."""


class MatchBatch(NamedTuple):
    """The columns of consecutive matches, of which the first has the index `start`.

    `chances` and `trace` are output.
    """

    lineups: Ids
    offsets: Ints
    outcomes: Array
    home: Array
    margins: Array
    times: Ints
    competitions: Ids
    chances: Table
    trace: Table
    start: int


class Ratings(NamedTuple):
    """The tables that the loop updates."""

    teams: Table
    offsets: Table
    league: Table
    link: Table
    competitions: Table
    sums: Table
    league_sums: Table
    noises: Table
    throttle: Table
    top_ratings: Floats


class Limits(NamedTuple):
    """The matches per false alarm about a competitor, home advantage, draws and the order."""

    team: float
    home: float
    draws: float
    order: float
    spacing: float
    """As in `turns.threshold`."""
    memory: tuple[float, float]
    """The bounds on the matches that a competitor's slow level averages over."""
    discount: float
    """A factor on the whole league's likelihood ratios, which cancels the gain from a change below --min-effect."""


class _Evidence(NamedTuple):
    """What one result says about a level."""

    ratios: tuple[float, float]
    score: float
    surprise: float


@kernel
def update_ratings(played: MatchBatch, ratings: Ratings, limits: Limits) -> tuple[int, int]:
    """Processes matches up to the first alarm. Returns their number, and a competitor's id or one of the codes."""
    room = 2 * played.lineups.shape[2]
    members = np.empty(room, np.int32)
    offsets = np.empty(room, np.int64)
    work = np.empty(matches.WORK_SHAPE)
    return _update(played, ratings, limits, members, offsets, np.empty(room), work)


@inline
def _update(
    played: MatchBatch, ratings: Ratings, limits: Limits, members: Ids, offsets: Ints, before: Floats, work: Floats
) -> tuple[int, int]:
    teams = ratings.teams
    league = ratings.league[0]
    link = ratings.link[0]
    for k in range(len(played.outcomes)):
        count = firsts = 0
        for side in range(2):
            firsts = count
            for slot in range(played.lineups.shape[2]):
                members[count] = played.lineups[k, side, slot]
                offsets[count] = played.offsets[k, side, slot]
                count += members[count] != NO_NAME
        result = played.outcomes[k] + 0, played.home[k] + 0, np.float64(played.margins[k])
        competition = played.competitions[k] + 0
        match = Match(members[:count], offsets[:count], firsts, *result, played.start + k, played.times[k], competition)
        matches.predict(match, teams, league, ratings.competitions, before)
        fewest_played = _MIN_PLAYED_FOR_ORDER
        for m in range(count):
            team = teams[members[m]]
            sums = ratings.sums[members[m]]
            sums["slow"] += link["weights"][forecast.RATING] * before[m]
            turns.start_spell_if_absent(sums, kalman.idle_time(team, match.time))
            before[m] = forecast.rating(team, link, count / 2)
            # A rating from an earlier spell is no part of the order yet.
            is_stale = sums["known"] < min(team["played"], NEWCOMER_MATCHES)
            fewest_played = 0 if is_stale else min(fewest_played, team["played"])
        band = exp(forecast.width(link))
        rated = matches.rate(match, teams, ratings.offsets, league, link, ratings.competitions, work)
        chances = played.chances[k]
        chances["win"], chances["loss"] = ordered_logit.chances(ordered_logit.odds(rated.advantage), band)
        alarm = _test_members(match, rated, band, before, ratings, limits, played.trace[k])
        if match.home and _test_home(match, rated, band, ratings.league_sums[HOME], league, link) > 2 * limits.home:
            alarm = HOME
        if _test_draws(match, rated, band, ratings, limits.discount) > 2 * limits.draws:
            alarm = DRAWS
        chances["tests_order"] = fewest_played == _MIN_PLAYED_FOR_ORDER
        if chances["tests_order"]:
            venue = match.home * rated.shrinkage * home_advantage(league, link)
            if _test_order(match, rated, band, venue, ratings, limits.discount) > 2 * limits.order:
                alarm = ORDER
        if alarm != NO_ALARM and league["seen"] > SILENT_MATCHES:
            return k + 1, alarm
    return len(played.outcomes), NO_ALARM


@inline
def _evidence(match: Match, rated: Rated, band: float, sign: int, gap: float, shift: float) -> _Evidence:
    """The evidence about a level that lies `gap` above the one in the forecast, for the side that `sign` names.

    A margin says more than an outcome, but users judge a turn by wins and losses. So each counts half.
    """
    odds = ordered_logit.odds(sign * rated.advantage + rated.shrinkage * gap)
    outcome = sign * match.outcome
    win, loss = ordered_logit.chances(odds, band)
    usual = ordered_logit.chance_of(outcome, win, loss)
    factor = exp(rated.shrinkage * shift)
    rise = ordered_logit.chance_of(outcome, *ordered_logit.chances(odds * factor, band)) / usual
    fall = ordered_logit.chance_of(outcome, *ordered_logit.chances(odds / factor, band)) / usual
    score = ordered_logit.score(outcome, win, loss)
    if rated.shown == rated.shown:
        error = sqrt(rated.noise)
        surprise = min(max((sign * (rated.shown - rated.expected) - gap) / error, -kalman.CLIP), kalman.CLIP)
        up, down = turns.normal_ratios(surprise, shift / error)
        rise = sqrt(rise * up)
        fall = sqrt(fall * down)
        score = (score + surprise / error) / 2
    return _Evidence((rise, fall), score, score / sqrt(_EVEN_INFORMATION))


@inline
def _test_home(match: Match, rated: Rated, band: float, sums: Row, league: Row, link: Row) -> float:
    """Tests home advantage, and returns its larger sum."""
    venue = home_advantage(league, link)
    sums["known"] = min(sums["known"] + 1, _SLOW_HOME_MATCHES)
    if sums["known"] < MIN_HOME_MATCHES:
        sums["slow"] = venue
        return 0.0
    found = _evidence(match, rated, band, 1, sums["slow"] - venue, HOME_SHIFT)
    sums["slow"] += found.score / _EVEN_INFORMATION / sums["known"]
    return turns.update_sums(sums, found.ratios, found.surprise, match.number, 0.0)


@inline
def _chance(outcome: int, advantage: float, band: float) -> float:
    return ordered_logit.chance_of(outcome, *ordered_logit.chances(ordered_logit.odds(advantage), band))


@inline
def _test_draws(match: Match, rated: Rated, band: float, ratings: Ratings, discount: float) -> float:
    """Tests the draw band, and returns its larger sum."""
    sums = ratings.league_sums[DRAWS]
    sums["known"] += 1
    usual = _chance(match.outcome, rated.advantage, band) / discount
    more = _chance(match.outcome, rated.advantage, band**DRAW_FACTOR) / usual
    fewer = _chance(match.outcome, rated.advantage, band ** (1 / DRAW_FACTOR)) / usual
    surprise = (match.outcome == 0) - _chance(0, rated.advantage, band)
    if match.time == NO_TIME:
        turns.learn_noise(ratings.noises[1], sums, surprise)
    ratios = turns.weakened((more, fewer), ratings.noises[1])
    if sums["known"] < MIN_HOME_MATCHES:
        return 0.0
    return turns.update_sums(sums, ratios, log(more / fewer), match.number, 0.0)


@inline
def _test_order(match: Match, rated: Rated, band: float, venue: float, ratings: Ratings, discount: float) -> float:
    """Tests the whole order, and returns its larger sum. `venue` is the part of the advantage that is the ground's."""
    usual = _chance(match.outcome, rated.advantage, band) / discount
    reverse = _chance(match.outcome, 2 * venue - rated.advantage, band) / usual
    level = _chance(match.outcome, venue, band) / usual
    ratios = turns.weakened((reverse, level), ratings.noises[0])
    return turns.update_sums(ratings.league_sums[ORDER], ratios, log(reverse), match.number, _ORDER_LEAN)


@inline
def home_advantage(league: Row, link: Row) -> float:
    return float(link["weights"][forecast.HOME] * kalman.averaged(league["homes"], league, league["banks"] - 1))


@inline
def _test_members(
    match: Match, rated: Rated, band: float, before: Floats, ratings: Ratings, limits: Limits, trace: Table
) -> int:
    """Tests each competitor in a match, and fills in its trace. Returns the one furthest past its threshold, if any."""
    league = ratings.league[0]
    alarm = NO_ALARM
    largest = 0.0
    weights = 0.0
    # A stricter threshold takes longer to reach, so the level must be remembered for longer.
    memory = min(max(_MEMORY_SHARE * limits.team / max(league["gap"], 1.0), limits.memory[0]), limits.memory[1])
    for m, member in enumerate(match.members):
        team = ratings.teams[member]
        sums = ratings.sums[member]
        sign = 1 if m < match.firsts else -1
        level = team["rating"]
        traced = trace[0, m] if sign > 0 else trace[1, m - match.firsts]
        sums["known"] += 1
        if competitions.is_moving(team) and team["stay"]:
            # A promotion is no turn. Its tests begin again once it has settled.
            sums["known"] = min(sums["known"], NEWCOMER_MATCHES)
            turns.reset(sums)
        gap = sums["slow"] - before[m] if sums["known"] > NEWCOMER_MATCHES else 0.0
        traced["rating"] = level
        traced["error"] = sqrt(team["variance"])
        traced["usual"] = sign * rated.advantage + rated.shrinkage * gap
        competition = ratings.competitions[team["follows"] if team["is_regular"] else 0]
        centre = competitions.level_of(competition)
        weight = turns.prominence(ratings.top_ratings, max(level, sums["slow"]) - centre, competition["share"])
        weights += weight
        if sums["known"] <= NEWCOMER_MATCHES:
            sums["slow"] = level
            continue
        found = _evidence(match, rated, band, sign, gap, TEAM_SHIFT)
        sums["slow"] += found.score / _EVEN_INFORMATION / min(sums["known"], memory)
        lean = turns.lean(sums["slow"] - centre, _LEAN_SCALE)
        # Over time, runs of surprises are the very turns that are looked for.
        if match.time == NO_TIME:
            turns.learn_noise(ratings.noises[0], sums, found.surprise)
        ratios = turns.weakened(found.ratios, ratings.noises[0])
        weighted = weight * turns.update_sums(sums, ratios, found.surprise, match.number, lean)
        if weighted > largest:
            alarm = member + 0
            largest = weighted
    rate = 1 / min(league["seen"], kalman.MEMORY_MATCHES)
    per_alarm = limits.team / (_SLACKS[league["banks"] - 1] * (1 + _FOLLOWING_MATCHES / memory))
    limit = turns.threshold(ratings.throttle[0], weights, rate, per_alarm, limits.spacing)
    return alarm if largest > limit else NO_ALARM
