"""Converts rows of race results to a row for each starter."""

import re
from collections.abc import Mapping
from functools import partial
from math import nan
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.rows import RowChecker
from shiftwatch.connectors.reading.values.contests import joined_with, statuses_of
from shiftwatch.connectors.reading.values.lists import parsed_list
from shiftwatch.connectors.reading.values.names import (
    checked_name,
    ids_of,
    names_of,
    or_null,
    renamed,
    skip_placeholders,
)
from shiftwatch.connectors.reading.values.statuses import AWARDED, is_non_starter, starter_status
from shiftwatch.connectors.wire.batch import LAST_RANKED, RANKED, STARTER
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Reading, parsed_flag
from shiftwatch.core.event_kind import MAX_STARTERS
from shiftwatch.core.native.arrays import Array, Ints
from shiftwatch.core.status import FINAL, VOID

_POSITION = re.compile(r"(?:[tp=]-?)? ?(\d{1,7}(?:[.,]\d{1,6})?)(?:\.|st|nd|rd|th)? ?[t=]?")
"""Matches a position such as 3, 3rd, P3, or T3 and 3= for a tie."""
_NOT_PLACED = re.compile(r"\\n|-1(?:\.0)?|[a-z][a-z /.]{0,19}")
"""Matches a word in place of a position, such as DNF, Ret or DSQ, and also -1."""


def starters_of(checker: RowChecker, reading: Reading, shared: Mapping[str, Any]) -> tuple[Ints, dict[str, Any]]:
    """Reads the rows as starters, or as whole rankings. `shared` has the columns of any kind of event.

    Returns the row of each starter, and the further columns of a batch.
    """
    races = shared["id"]
    if "event" in checker.fields:
        races = or_null(names_of(checker, "event", reading, optional="ranking" in checker.fields))
    if not checker.rows.layout.has_time:
        races = joined_with(checker, joined_with(checker, races, "round"), "season", before=True)
    if "ranking" in checker.fields:
        statuses = np.where(shared["status"] == FINAL, statuses_of(checker, reading), shared["status"])
        rows, columns = _rankings(checker, reading)
        statuses = np.where(np.isnan(statuses) | (statuses == AWARDED), FINAL, statuses)
        return rows, columns | {"id": races.take(rows), "status": statuses[rows].astype(np.int8)}
    return np.arange(checker.count), _starters(checker, reading, shared["status"]) | {"id": races}


def _starters(checker: RowChecker, reading: Reading, operations: Array) -> dict[str, Any]:
    skip_placeholders(checker, checker.text("competitor"), reading)
    # A non-starter is void, since it may correct an earlier row.
    has_started = np.all([checker.numbers(field, is_non_starter, None) != 1 for field in ("position", "status")], 0)
    names = names_of(checker, "competitor", reading)
    teams = names_of(checker, "team", reading, optional=True) if "team" in checker.fields else pa.repeat("", len(names))
    positions = checker.numbers("position", position, "invalid_result", among=has_started)
    statuses = checker.numbers("status", lambda text: starter_status(text)[0], None)
    statuses = np.where(has_started, np.where(operations == FINAL, statuses, operations), VOID)
    is_finisher = checker.numbers("status", lambda text: starter_status(text)[1] is True, None) != 0
    is_finisher &= has_started
    is_finisher &= checker.numbers("finished", parsed_flag, None) != 0
    is_unknown = checker.numbers("status", lambda text: starter_status(text)[1] is None, None) == 1
    # There are hundreds of reasons for not finishing, but a winner has none.
    column = checker.fields.get("status", "")
    checker.reject(
        is_unknown & (positions == 1) & reading.asks,
        "unknown_status",
        column,
        lambda row: (
            f'{column} is "{checker.words("status")[row]}" for a winner; to do without it, give --map status=',
            "",
        ),
    )
    if "position" not in checker.rows.layout.declared and reading.asks:
        column = checker.fields["position"]
        insist = shell_option("--map", f"position={column}")
        leave_out = shell_option("--where", f"{column}!=0")
        fault = f"{column} is 0; give {insist} if that is the first place, or {leave_out} if it is none"
        checker.reject((positions == 0) & is_finisher, "ambiguous", column, lambda _: (fault, ""))
    return {
        "first": renamed(names, reading),
        "second": renamed(teams, reading),
        "first_id": ids_of(checker, "competitor", names, reading),
        "outcome": np.full(checker.count, STARTER, np.int8),
        "home": (np.isfinite(positions) & is_finisher).astype(np.int8),
        "margin": positions.astype(np.float32),
        "status": np.nan_to_num(statuses, nan=FINAL).astype(np.int8),
    }


def position(text: str) -> float:
    """Parses a finishing position. An empty cell or a word gives NaN, for a starter who did not finish."""
    if found := _POSITION.fullmatch(word := text.strip().lower()):
        return float(found[1].replace(",", "."))
    if word in ABSENT or _NOT_PLACED.fullmatch(word):
        return nan
    raise ValueError("expected a position such as 3, or a word such as DNF")


def _rankings(checker: RowChecker, reading: Reading) -> tuple[Ints, dict[str, Any]]:
    parse = partial(_ranking, reading=reading)
    rankings, codes = checker.distinct(checker.fields["ranking"], checker.text("ranking"), parse, "invalid_result")
    own = [rankings[code] or {} for code in codes.tolist()]
    rows = np.repeat(np.arange(checker.count), list(map(len, own)))
    names = pa.array([name for ranking in own for name in ranking], pa.string())
    positions = np.array([place for ranking in own for place in ranking.values()], np.float32)
    kinds = np.where(np.diff(rows, append=-1) == 0, RANKED, LAST_RANKED).astype(np.int8)
    finished = np.ones(len(rows), np.int8)
    return rows, {
        "first": names,
        "second": pa.repeat("", len(rows)),
        "outcome": kinds,
        "home": finished,
        "margin": positions,
    }


def _ranking(cell: str, reading: Reading) -> dict[str, int]:
    """Parses a list of names, in which an inner list is a tie. Returns each name's position."""
    items = parsed_list(cell)
    separator = dict(reading.split).get("ranking")
    if items is None and separator and not cell.startswith(NOT_TEXT):
        items = [name for name in cell.split(separator) if name.strip()]
    ties = [item if isinstance(item, list | tuple) else [item] for item in items or ()]
    if not 2 <= (count := sum(map(len, ties))) <= MAX_STARTERS:
        raise ValueError(f"expected a list of 2 to {MAX_STARTERS:,} names, which is the limit, with the winner first")
    positions = {checked_name(name, reading): place for place, tie in enumerate(ties, 1) for name in tie}
    if len(positions) < count:
        raise ValueError("it has a name twice")
    return positions
