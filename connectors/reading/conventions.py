"""Learns the conventions that a single value does not reveal: the form of dates, and result codes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.aliases import name_key
from shiftwatch.connectors.reading.columns.dates import PLAUSIBLE_TIMES
from shiftwatch.connectors.reading.diagnostics.checks import check_event_ids
from shiftwatch.connectors.reading.layout import MATCHUP, PARTY_IDS, RACE_SIDES, SCORES, WINNER_LOSER
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.reading.values.timestamps import time_text
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Reading
from shiftwatch.connectors.wire.times import COMPACT_DATE, DAY_AND_MONTH, serial_date

_CLEAR_MAJORITY = 20
"""One order of day and month wins with more than this multiple of the other's votes. The others count as typos."""


def learn_conventions(chunks: Iterator[Chunk], name: str, reading: Reading) -> Reading:
    """Returns `reading` with the conventions of this input filled in."""
    head = next((chunk for chunk in chunks if any(len(rows.places) for rows in chunk.rows)), None)
    if not head:
        return reading
    reading = learn_dates(chain([head], chunks), name, reading)
    rows = max(head.rows, key=lambda rows: len(rows.places))
    if not reading.asks:
        try:
            check_event_ids(rows)
        except InputError:
            reading = replace(reading, mapping=(*reading.mapping, ("id", "")))
    if not reading.results and (coded := result_words(rows)):
        reading = replace(reading, results=result_codes(*coded, name))
    return replace(reading, serial_times="date" not in dict(rows.layout.fields) and _are_serial_dates(rows))


def _are_serial_dates(rows: Rows) -> bool:
    """Whether the times are all a spreadsheet's dates: from 1990 to 2040, or for races of any year."""
    any_year = rows.layout.sides in RACE_SIDES
    # The first rows nearly always show that they are not.
    for every in (False, True):
        values = [value for value in _time_values(rows, every) if value.lower() not in ABSENT]
        if not all(
            serial is not None and (any_year or serial in PLAUSIBLE_TIMES) for serial in map(serial_date, values)
        ):
            return False
    return bool(values)


def result_words(rows: Rows) -> tuple[str, set[str]] | None:
    """Returns the result column's name and its distinct words. None unless one such column holds codes, not names."""
    fields = dict(rows.layout.fields)
    sides = rows.layout.sides
    columns = [fields[field] for field in ("result", "winner") if field in fields]
    if len(columns) != 1 or sides == WINNER_LOSER or (rows.layout.preset and rows.layout.preset.results):
        return None
    # Beside scores, a code that could mean either side is not used.
    if set(SCORES[sides]) <= fields.keys():
        return None
    cells = pc.utf8_trim_whitespace(pc.utf8_ltrim(rows.column(columns[0]), NOT_TEXT))
    naming = [fields[field] for side in sides for field in (side, PARTY_IDS.get(side)) if field in fields]
    if sides != MATCHUP and any(pc.any(pc.equal(cells, rows.column(column))).as_py() for column in naming):
        return None
    return columns[0], {word.lower().removesuffix(".0") for word in pc.unique(cells).to_pylist()}


def result_codes(column: str, words: set[str], name: str) -> tuple[tuple[str, int | None], ...]:
    """Infers the outcome of each ambiguous word in a result column from the others: beside 1 and 2, 0 is a draw.

    A word that would have given the others another meaning maps to None, so that a later row with it is rejected.
    """
    if "b" in words and "h" not in words:
        return ("a", 1), ("b", -1), ("h", None)
    if {"true", "false"} & words and "winner" not in name_key(column):
        return ("true", 1), ("false", -1)
    if "0" not in words:
        return ()
    if "3" in words and words <= {"3", "1", "0", ""}:
        return ("3", 1), ("1", 0), ("0", -1)
    drawn = bool({"2", "-1"} & words)
    if not (drawn or {"0.5", "0,5", ".5"} & words) and "winner" in name_key(column):
        options = " or ".join(f"--results first={a},second={b}" for a, b in ("01", "10"))
        raise InputError(
            f"{name}: {column} holds 0 and 1, and either could be the first side; say which with {options}"
        )
    if drawn:
        return ("0", 0), ("0.0", 0)
    return ("0", -1), ("0.0", -1), ("2", None), ("2.0", None), ("-1", None)


def learn_dates(chunks: Iterator[Chunk], name: str, reading: Reading) -> Reading:
    """Learns from the whole time column whether days come first, and from its start whether 20230102 is a date."""
    votes = Counter[str]()
    example = ""
    for number, rows in enumerate(rows for chunk in chunks for rows in chunk.rows if len(rows.places)):
        values = _time_values(rows, every=number > 0)
        if not number:
            digits = [value for value in values if value[:1].isdigit()]
            dates = sum(bool(COMPACT_DATE.fullmatch(value)) for value in digits)
            reading = replace(reading, compact_dates=2 * dates >= len(digits) or not digits[0].isdigit())
            if reading.day_first is not None or not any(map(DAY_AND_MONTH.match, values)):
                return reading
            values = _time_values(rows, every=True)
        for found in filter(None, map(DAY_AND_MONTH.match, values)):
            first, second = map(int, found.group(1, 2))
            votes["day" if first > 12 else "month" if second > 12 else "either" if first != second else ""] += 1
            example = example or (found[0] if first != second and max(first, second) <= 12 else "")
    fewer, more = sorted((votes["day"], votes["month"]))
    if votes["either"] and more <= _CLEAR_MAJORITY * fewer:
        raise InputError(
            f'{name}: dates such as "{example}" could be day-first or month-first, and the column does not settle it; '
            "say which with --date-order day-first or --date-order month-first"
        )
    return replace(reading, day_first=votes["day"] > votes["month"] if more > _CLEAR_MAJORITY * fewer else None)


def _time_values(rows: Rows, every: bool) -> list[str]:
    """Returns the distinct cells of the time column: from every row, or else from the first 1,000."""
    text = time_text(rows)
    return [] if text is None else pc.unique(pc.utf8_trim_whitespace(text if every else text[:1000])).to_pylist()
