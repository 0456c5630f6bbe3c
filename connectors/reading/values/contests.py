"""Reads what matches and races share: their status, and their place in a season."""

import re
from math import nan

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.aliases import name_key
from shiftwatch.connectors.reading.rows import RowChecker
from shiftwatch.connectors.reading.values.names import checked_name
from shiftwatch.connectors.reading.values.statuses import known_status
from shiftwatch.connectors.wire.events import ABSENT, Reading, parsed_flag
from shiftwatch.core.native.arrays import Array
from shiftwatch.core.status import SCHEDULED, VOID

_STAGES = {
    r"q(\d)": -10,
    r"er|rr|round robin|group( stage| \w)?": 0,
    r"(?:r|round of |last )(16|32|64|128|256)": 1000,
    r"qf|quarter ?finals?": 992,
    r"sf|semi ?finals?": 996,
    r"br|(third|3rd) place.*|bronze.*": 997,
    r"f|(the |grand )?finals?": 998,
    r"(?:round|r|matchday|week|gameweek|spieltag)? ?(\d{1,3})(?:st|nd|rd|th)?(?: round| spieltag| \d+)?": 0,
}
"""Patterns for the names of rounds, each with its order. A number in the name adds to that, or in R16 takes from it."""
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
"""A column named completed may say when."""


def round_order(text: str) -> float:
    """A number that rises through a tournament's or a season's rounds, or NaN for a name that gives no order."""
    words = re.sub(r"[\W_]+", " ", text[:40].lower()).strip()
    for pattern, order in _STAGES.items():
        if found := re.fullmatch(pattern, words):
            number = next((int(group) for group in found.groups() if group and group.isdecimal()), 0)
            return order - number if order == 1000 else order + number
    return nan


def statuses_of(checker: RowChecker, reading: Reading) -> Array:
    """Each match's status as its row states it, or NaN. Rejects the rows whose status is unknown."""

    def question(field: str, expected: str) -> ValueError:
        keep = shell_option("--where", f"{checker.fields[field]}=VALUE")
        return ValueError(f"expected {expected}; to keep the final rows, give --map {field}= {keep}")

    def status(text: str) -> float:
        if text.strip().lower() in ABSENT:
            return nan
        if (known := known_status(text)) is None:
            raise question("status", "scheduled, in-play, final or void")
        return known

    def finished(text: str) -> float:
        if _ISO_DATE.match(text):
            return True
        try:
            return nan if text.strip().lower() in ABSENT else parsed_flag(text)
        except ValueError:
            raise question("finished", "true or false") from None

    reason = "unknown_status" if reading.asks else None
    statuses = checker.numbers("status", status, reason)
    is_unfinished = checker.numbers("finished", finished, reason) == 0
    is_unplayed = checker.numbers("unplayed", parsed_flag, None) == 1
    statuses[is_unplayed] = known_status(name_key(checker.fields.get("unplayed", "")).removeprefix("is")) or VOID
    return np.where(is_unfinished & ~(statuses > SCHEDULED), SCHEDULED, statuses)


def labels_of(checker: RowChecker, field: str, reading: Reading) -> pa.StringArray:
    """Each row's context, competition or season, or null. Unless the field is declared, what is no name is ignored."""
    if field not in checker.fields:
        return pa.nulls(checker.count, pa.string())

    def label(cell: str) -> str | None:
        return None if cell.strip().lower() in ABSENT else checked_name(cell, reading)

    reason = "invalid_name" if field in checker.rows.layout.declared else None
    values, codes = checker.distinct(checker.fields[field], checker.text(field), label, reason)
    return pa.array(values, pa.string()).take(codes)


def joined_with(checker: RowChecker, ids: pa.StringArray, field: str, before: bool = False) -> pa.StringArray:
    """Adds to each id the row's value of a field that tells apart the events which share that id."""
    if field not in checker.fields:
        return ids
    parts = (checker.words(field), ids) if before else (ids, checker.words(field))
    return pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts, " "))
