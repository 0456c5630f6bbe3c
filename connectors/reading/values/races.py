"""Converts rows of race results to a row for each starter."""

import re
from dataclasses import dataclass
from functools import partial
from math import nan

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.rows import RowChecker
from shiftwatch.connectors.reading.values.lists import parsed_list
from shiftwatch.connectors.reading.values.names import checked_name, names_of, renamed
from shiftwatch.connectors.wire.batch import LAST_RANKED, RANKED, STARTER
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Reading
from shiftwatch.core.event_kind import MAX_STARTERS
from shiftwatch.core.native.arrays import Array, Ints

_POSITION = re.compile(r"(?:[tp=]-?)? ?(\d{1,7}(?:[.,]\d{1,6})?)(?:\.|st|nd|rd|th)? ?[t=]?")
"""Matches a position such as 3, 3rd, P3, or T3 and 3= for a tie."""
_NOT_PLACED = re.compile(r"\\n|-1(?:\.0)?|[a-z][a-z /.]{0,19}")
"""Matches a word in place of a position, such as DNF, Ret or DSQ, and also -1."""
_FINISHED = re.compile(r"finished|finish|fin|classified|running|completed?|ok|true|yes|1|lapped|\+ ?\d+ laps?")


@dataclass(frozen=True)
class Starters:
    """A row for each starter, in the terms of `batch.SCHEMA`. `rows` are the input rows that they came from."""

    rows: Ints
    competitors: pa.StringArray
    teams: pa.StringArray
    codes: Array
    finished: Array
    positions: Array


def starters_of(checker: RowChecker, reading: Reading) -> Starters:
    """Reads the rows as starters, or as whole rankings, and rejects those that are invalid."""
    if "ranking" in checker.fields:
        return _rankings(checker, reading)
    competitors, teams = renamed(names_of(checker, "competitor", reading), reading), pa.repeat("", checker.count)
    if "team" in checker.fields:
        teams = renamed(names_of(checker, "team", reading, optional=True), reading)
    positions, stated = (
        checker.numbers("position", position, "invalid_result"),
        checker.numbers("status", _finished, None),
    )
    finished, codes = np.isfinite(positions) & (stated != 0), np.full(checker.count, STARTER, np.int8)
    return Starters(
        np.arange(checker.count), competitors, teams, codes, finished.astype(np.int8), positions.astype(np.float32)
    )


def position(text: str) -> float:
    """Parses a finishing position. An empty cell or a word gives NaN, for a starter who did not finish."""
    if found := _POSITION.fullmatch(word := text.strip().lower()):
        return float(found[1].replace(",", "."))
    if word in ABSENT or _NOT_PLACED.fullmatch(word):
        return nan
    raise ValueError("expected a position such as 3, or a word such as DNF")


def _finished(text: str) -> float:
    """Returns 1 or 0 for a starter's status, or NaN for an empty cell."""
    return nan if (word := text.strip().lower()) in ABSENT else float(bool(_FINISHED.fullmatch(word.rstrip("."))))


def _rankings(checker: RowChecker, reading: Reading) -> Starters:
    parse = partial(_ranking, reading=reading)
    rankings, codes = checker.distinct(checker.fields["ranking"], checker.text("ranking"), parse, "invalid_result")
    own = [rankings[code] or {} for code in codes.tolist()]
    rows = np.repeat(np.arange(checker.count), list(map(len, own)))
    names = pa.array([name for ranking in own for name in ranking], pa.string())
    positions = np.array([place for ranking in own for place in ranking.values()], np.float32)
    kinds = np.where(np.diff(rows, append=-1) == 0, RANKED, LAST_RANKED).astype(np.int8)
    return Starters(rows, names, pa.repeat("", len(rows)), kinds, np.ones(len(rows), np.int8), positions)


def _ranking(cell: str, reading: Reading) -> dict[str, int]:
    """Parses a list of names, in which an inner list is a tie. Returns each name's position."""
    items, separator = parsed_list(cell), dict(reading.split).get("ranking")
    if items is None and separator and not cell.startswith(NOT_TEXT):
        items = [name for name in cell.split(separator) if name.strip()]
    ties = [item if isinstance(item, list | tuple) else [item] for item in items or ()]
    if not 2 <= (count := sum(map(len, ties))) <= MAX_STARTERS:
        raise ValueError(f"expected a list of 2 to {MAX_STARTERS:,} names, which is the limit, with the winner first")
    positions = {checked_name(name, reading): place for place, tie in enumerate(ties, 1) for name in tie}
    if len(positions) < count:
        raise ValueError("it has a name twice")
    return positions
