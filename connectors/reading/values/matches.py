"""Rows of results to matches, with the home side first."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import DECIDED, HOSTED, LOGGED, MATCHUP, SCORES
from shiftwatch.connectors.reading.rows import Sieve, flags
from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.reading.values.names import names_of, renamed
from shiftwatch.connectors.reading.values.results import AWAY, HOME, NEUTRAL, UNPLAYED
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.native.arrays import Array, Flags


@dataclass(frozen=True)
class MatchColumns:
    first: pa.StringArray
    second: pa.StringArray
    outcomes: Array
    home: Array
    margins: Array
    turned: Flags
    """The rows that named the sides the other way round."""


def matches_of(sieve: Sieve, reading: Reading) -> MatchColumns:
    sides = sieve.rows.layout.sides
    sieve.skip(sieve.numbers("status", results.status, None) == UNPLAYED, "unplayed")
    one, other, venues = _sides(sieve, reading)
    first, second = renamed(one, reading), renamed(other, reading)
    sieve.reject(
        flags(pc.equal(first, second)),
        "invalid_result",
        None,
        lambda _: (f"{' and '.join(sides)} are the same; expected two teams", ""),
    )
    margins = _margins(sieve)
    if sides == DECIDED:
        drawn = sieve.numbers("draw", _flag, "invalid_result") == 1
        said, margins = np.where(margins == UNPLAYED, UNPLAYED, ~drawn & (margins != 0)), np.abs(margins) * ~drawn
    else:
        said = _said(sieve, one, other, reading) if {"result", "winner"} & sieve.fields.keys() else margins
    sieve.skip(~np.isfinite(said), "unplayed")
    turned = venues == AWAY
    if sides in (LOGGED, MATCHUP):
        # So that a game's two rows come out the same.
        turned |= (venues == NEUTRAL) & flags(pc.greater(first, second))
    if turned.any():
        first, second = pc.if_else(turned, second, first), pc.if_else(turned, first, second)
    way, home = np.where(turned, -1, 1), (venues != NEUTRAL) & (not reading.ignore_home)
    said = (way * np.sign(np.nan_to_num(said))).astype(np.int8)
    margins = np.where(np.isfinite(margins), way * margins.clip(-1e15, 1e15), np.nan).astype(np.float32)
    return MatchColumns(first, second, said, home.astype(np.int8), margins, turned)


def _flag(text: str) -> float:
    return float(adapter(wire.Flag).validate_python(text))


def _sides(sieve: Sieve, reading: Reading) -> tuple[pa.StringArray, pa.StringArray, Array]:
    """The two names, and the first's venue."""
    sides, venues = sieve.rows.layout.sides, sieve.numbers("venue", results.venue, "invalid_result")
    one = other = None
    if sides in (LOGGED, MATCHUP):
        parts, codes = sieve.distinct("", sieve.text(sides[-1]), results.matchup, None)
        lefts, rights, marks = zip(*parts, strict=True)
        venues = np.where(np.isnan(venues), np.array(marks)[codes], venues)
        one, other = pa.array(lefts).take(codes) if sides == MATCHUP else None, pa.array(rights).take(codes)
    if sides == HOSTED:
        venues = np.where(venues == NEUTRAL, NEUTRAL, HOME)
    else:
        # A column that marks games away with @ leaves those at home blank.
        venues = np.where(np.isnan(venues), HOME if sieve.rows.layout.blank_is_home else NEUTRAL, venues)
    venues = np.where(sieve.numbers("neutral", _flag, "invalid_result") == 1, NEUTRAL, venues)
    return names_of(sieve, sides[0], reading, one), names_of(sieve, sides[-1], reading, other), venues


def _margins(sieve: Sieve) -> Array:
    fields = SCORES[sieve.rows.layout.sides]
    if fields[0] not in sieve.fields:
        return sieve.numbers("score", results.scoreline, "invalid_score")
    ours, theirs = (sieve.numbers(field, results.score, "invalid_score") for field in fields)
    # Brackets and ladders write a forfeit as -1.
    unplayed = (np.fmax(ours, theirs) == UNPLAYED) | (
        (np.minimum(ours, theirs) == -1) & (np.maximum(ours, theirs) <= 0)
    )
    if fields[0] not in sieve.rows.layout.guessed:
        sieve.reject(
            (np.isnan(ours) != np.isnan(theirs)) & ~unplayed,
            "invalid_score",
            None,
            lambda _: ("only one side has a score", ""),
        )
    return np.where(unplayed, UNPLAYED, np.where(unplayed, 0, ours) - theirs)


def _said(sieve: Sieve, one: pa.StringArray, other: pa.StringArray, reading: Reading) -> Array:
    """From a result column; and where that is not understood, from a column that names the winner."""
    words = {"\1": 1, "\2": -1} | dict(reading.results)
    said, fields = np.full(sieve.count, np.nan), [field for field in ("result", "winner") if field in sieve.fields]
    for field in fields:
        text = pc.utf8_trim_whitespace(pc.utf8_ltrim(sieve.text(field), NOT_TEXT))
        text = pc.if_else(pc.equal(text, one), "\1", pc.if_else(pc.equal(text, other), "\2", text))
        text = pc.if_else(np.isnan(said), text, "")
        own = sieve.numbers(
            field, partial(results.result, words=words), "invalid_result" if field == fields[-1] else None, text
        )
        said = np.where(np.isnan(said), own, said)
    return said
