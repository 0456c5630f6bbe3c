"""Pairs the two rows of a game in which neither row names the opponent."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.rows import RowChecker

_MAX_WAITING = 10_000
"""The most first rows that wait for their second. The oldest are dropped."""


def pair_rows(checker: RowChecker, key_field: str, waiting: dict[str, str] | None) -> None:
    """Gives each game's second row the team of its first as `opponent`, and skips the first.

    `waiting` holds the first rows so far, and carries over between chunks. Without it, both rows must be in one
    message.
    """
    rows, known, opponents = checker.rows, {} if waiting is None else waiting, [""] * checker.count
    keys, teams = checker.text(key_field).to_pylist(), checker.text("team").to_pylist()
    first = np.zeros(checker.count, np.bool_)
    for row in np.flatnonzero(checker.usable).tolist():
        key = keys[row] if waiting is not None or rows.origin == "event" else f"{rows.places[row]} {keys[row]}"
        if key in known:
            opponents[row] = known.pop(key)
        else:
            known[key], first[row] = teams[row], True
            if len(known) > _MAX_WAITING:
                del known[next(iter(known))]
    checker.skip(first, "first_of_two")
    column, paired = checker.fields["opponent"], pa.array(opponents, pa.string())
    checker.rows = replace(rows, column=lambda name: paired if name == column else rows.column(name))
