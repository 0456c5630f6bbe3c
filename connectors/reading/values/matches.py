"""Converts rows of results to matches, with the home side first."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import HOME_AWAY, MATCHUP, SCORES, TEAM_OPPONENT, WINNER_LOSER
from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.reading.values.lineups import lineup_separator, lineups_of
from shiftwatch.connectors.reading.values.lists import has_brackets
from shiftwatch.connectors.reading.values.names import names_of, renamed
from shiftwatch.connectors.reading.values.results import AWAY, HOME, NEUTRAL, UNPLAYED
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.native.arrays import Array, Flags


@dataclass(frozen=True)
class MatchColumns:
    """The columns of a batch that describe matches. Outcomes and margins are for the first side."""

    first: pa.StringArray
    second: pa.StringArray
    outcomes: Array
    home: Array
    margins: Array
    swapped: Flags
    """The rows whose sides were swapped."""


def matches_of(checker: RowChecker, reading: Reading) -> MatchColumns:
    """Reads the rows as matches. Skips those that were not played, and rejects those that are invalid."""
    sides = checker.rows.layout.sides
    checker.skip(checker.numbers("status", results.status, None) == UNPLAYED, "unplayed")
    one, other, venues = _sides(checker, reading)
    if lineup_separator(reading) or has_brackets(one) or has_brackets(other):
        first, second = lineups_of(checker, (one, other), reading)
        one, other = (pc.utf8_trim_whitespace(pc.utf8_ltrim(side, NOT_TEXT)) for side in (one, other))
    else:
        one, other = names_of(checker, sides[0], reading, one), names_of(checker, sides[-1], reading, other)
        first, second = renamed(one, reading), renamed(other, reading)
    same_team = f"{' and '.join(sides)} are the same; expected two teams"
    checker.reject(as_mask(pc.equal(first, second)), "invalid_result", None, lambda _: (same_team, ""))
    margins = _margins(checker)
    if sides == WINNER_LOSER:
        drawn = checker.numbers("draw", _flag, "invalid_result") == 1
        outcomes = np.where(margins == UNPLAYED, UNPLAYED, ~drawn & (margins != 0))
        margins = np.abs(margins) * ~drawn
    else:
        outcomes = _outcomes(checker, one, other, reading) if {"result", "winner"} & checker.fields.keys() else margins
    checker.skip(~np.isfinite(outcomes), "unplayed")
    swapped = venues == AWAY
    if sides in (TEAM_OPPONENT, MATCHUP):
        # On neutral ground the sides are ordered by name, so that a game's two rows come out the same.
        swapped |= (venues == NEUTRAL) & as_mask(pc.greater(first, second))
    if swapped.any():
        first, second = pc.if_else(swapped, second, first), pc.if_else(swapped, first, second)
    sign, home = np.where(swapped, -1, 1), (venues != NEUTRAL) & (not reading.ignore_home)
    outcomes = (sign * np.sign(np.nan_to_num(outcomes))).astype(np.int8)
    margins = np.where(np.isfinite(margins), sign * margins.clip(-1e15, 1e15), np.nan).astype(np.float32)
    return MatchColumns(first, second, outcomes, home.astype(np.int8), margins, swapped)


def _flag(text: str) -> float:
    return float(adapter(wire.Flag).validate_python(text))


def _sides(checker: RowChecker, reading: Reading) -> tuple[pa.StringArray, pa.StringArray, Array]:
    """Returns the two sides' cells, and the first side's venue."""
    sides, venues = checker.rows.layout.sides, checker.numbers("venue", results.venue, "invalid_result")
    one, other = checker.text(sides[0]), checker.text(sides[-1])
    if sides in (TEAM_OPPONENT, MATCHUP):
        parts, codes = checker.distinct("", other, results.matchup, None)
        lefts, rights, marks = zip(*parts, strict=True)
        venues = np.where(np.isnan(venues), np.array(marks)[codes], venues)
        one, other = pa.array(lefts).take(codes) if sides == MATCHUP else one, pa.array(rights).take(codes)
    if sides == HOME_AWAY:
        venues = np.where(venues == NEUTRAL, NEUTRAL, HOME)
    else:
        # A column that marks games away with @ leaves those at home blank.
        venues = np.where(np.isnan(venues), HOME if checker.rows.layout.blank_is_home else NEUTRAL, venues)
    venues = np.where(checker.numbers("neutral", _flag, "invalid_result") == 1, NEUTRAL, venues)
    return one, other, venues


def _margins(checker: RowChecker) -> Array:
    """Returns the first side's score less the second's: NaN without scores, or UNPLAYED."""
    fields = SCORES[checker.rows.layout.sides]
    if fields[0] not in checker.fields:
        return checker.numbers("score", results.scoreline, "invalid_score")
    ours, theirs = (checker.numbers(field, results.score, "invalid_score") for field in fields)
    # Brackets and ladders write a forfeit as -1.
    forfeited = (np.minimum(ours, theirs) == -1) & (np.maximum(ours, theirs) <= 0)
    unplayed = (np.fmax(ours, theirs) == UNPLAYED) | forfeited
    if fields[0] not in checker.rows.layout.guessed:
        one_sided = (np.isnan(ours) != np.isnan(theirs)) & ~unplayed
        checker.reject(one_sided, "invalid_score", None, lambda _: ("only one side has a score", ""))
    return np.where(unplayed, UNPLAYED, np.where(unplayed, 0, ours) - theirs)


def _outcomes(checker: RowChecker, one: pa.StringArray, other: pa.StringArray, reading: Reading) -> Array:
    """Returns each outcome from the result column or, where that is not understood, from the winner column."""
    # Below, "\1" and "\2" replace a cell that names the first or the second side.
    words = {"\1": 1, "\2": -1} | dict(reading.results)
    outcomes = np.full(checker.count, np.nan)
    fields = [field for field in ("result", "winner") if field in checker.fields]
    for field in fields:
        text = pc.utf8_trim_whitespace(pc.utf8_ltrim(checker.text(field), NOT_TEXT))
        text = pc.if_else(pc.equal(text, one), "\1", pc.if_else(pc.equal(text, other), "\2", text))
        text = pc.if_else(np.isnan(outcomes), text, "")
        reason = "invalid_result" if field == fields[-1] else None
        own = checker.numbers(field, partial(results.result, words=words), reason, text)
        outcomes = np.where(np.isnan(outcomes), own, outcomes)
    return outcomes
