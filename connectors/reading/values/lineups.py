"""Reads the sides of matches that are line-ups of several competitors."""

from functools import partial

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.layout import LINEUPS
from shiftwatch.connectors.reading.rows import RowChecker
from shiftwatch.connectors.reading.values.lists import members_of
from shiftwatch.connectors.reading.values.names import checked_name
from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.event_kind import MAX_LINEUP


def lineup_separator(reading: Reading, field: str = "") -> str | None:
    """Returns the separator that --split gives for a side. One that is given for any side serves for the others."""
    separators = {name: separator for name, separator in reading.split if name in LINEUPS}
    return separators.get(field) or next(iter(separators.values()), None)


def lineups_of(
    checker: RowChecker, texts: tuple[pa.StringArray, pa.StringArray], reading: Reading
) -> tuple[pa.StringArray, pa.StringArray]:
    """Returns each side's members, sorted and joined as in a batch. Rejects a row with anyone on both sides."""
    fields, sides = checker.rows.layout.sides, []
    for field, text in zip((fields[0], fields[-1]), texts, strict=True):
        parse = partial(_lineup, separator=lineup_separator(reading, field), reading=reading)
        lineups, codes = checker.distinct(checker.fields[field], text, parse, "invalid_name")
        sides.append([lineups[code] or [] for code in codes.tolist()])
    shared = [next((name for name in ours if name in theirs), None) for ours, theirs in zip(*sides, strict=True)]
    on_both = np.array([name is not None for name in shared], np.bool_)
    checker.reject(on_both, "invalid_result", None, lambda row: (f"{shared[row]} is on both sides", ""))
    first, second = (pa.array(map(MEMBER_SEPARATOR.join, side), pa.string()) for side in sides)
    return first, second


def _lineup(cell: str, separator: str | None, reading: Reading) -> list[str]:
    if len(names := members_of(cell, separator)) > MAX_LINEUP:
        raise ValueError(f"it has {len(names):,} members, and the limit for a side is {MAX_LINEUP}")
    return sorted({checked_name(name, reading) for name in names})
