"""Learns the conventions that a single value does not reveal: the order of dates, result codes, and what ids mean."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.columns.aliases import name_key
from shiftwatch.connectors.reading.columns.profile import PLAUSIBLE_TIMES
from shiftwatch.connectors.reading.layout import MATCHUP, RACE_SIDES, WINNER_LOSER
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.reading.values.lists import take_rows
from shiftwatch.connectors.reading.values.timestamps import time_text
from shiftwatch.connectors.reading.values.validate import validate_parts
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Reading
from shiftwatch.connectors.wire.times import COMPACT_DATE, DAY_AND_MONTH, serial_date
from shiftwatch.core.units import WEEK

_CLEAR_MAJORITY = 20
"""One order of day and month wins with more than this multiple of the other's votes. The others count as typos."""
SAMPLE_ROWS = 2000
"""The number of rows from which an id column is judged."""
_MAX_REPEATED_SHARE = 0.3
"""An id column is suspect if more than this share of events repeat an earlier event's id and parties."""
_MAX_DIFFERING_SHARE = 0.1
"""A suspect id column is ignored if more than this share of the repeated ids have events that differ."""


def learn_conventions(chunks: Iterator[Chunk], name: str, reading: Reading) -> tuple[Reading, list[str]]:
    """Returns `reading` with the conventions of this input filled in, and any warnings for the user."""
    head: list[Chunk] = []
    for chunk in chunks:
        head = [chunk]
        if any(len(rows.places) for rows in chunk.rows):
            break
    reading = learn_dates(chain(head, chunks), name, reading)
    if not head or not (rows := max(head[-1].rows, key=lambda rows: len(rows.places), default=None)):
        return reading, []
    fields, sample = dict(rows.layout.fields), take_rows(rows, np.arange(min(len(rows.places), SAMPLE_ROWS)), {})
    if coded := result_words(rows):
        reading = replace(reading, results=reading.results or result_codes(*coded, name))
    doubts = []
    if "date" not in fields and (serial := _serial_example(rows)):
        reading = replace(reading, serial_times=True)
        doubts.append(f"times such as {serial} are taken for a spreadsheet's days, and not for seconds since 1970")
    is_race = rows.layout.sides in RACE_SIDES
    if (
        "id" in fields
        and not (is_race or rows.layout.preset)
        and "id" not in dict(reading.mapping)
        and _ids_are_reused(sample, reading)
    ):
        doubt = f"different events share an {fields['id']}, so it is not taken for an event's id"
        remedy = shell_option("--map", "id=" + fields["id"])
        return replace(reading, mapping=(*reading.mapping, ("id", ""))), [*doubts, f"{doubt}; {remedy} insists"]
    return reading, doubts


def _serial_example(rows: Rows) -> str | None:
    """Returns one of the times, if they are all a spreadsheet's dates: from 1990 to 2040, or for races of any year."""
    values = [value for value in _time_values(rows, every=True) if value.lower() not in ABSENT]
    any_year, serials = rows.layout.sides in RACE_SIDES, map(serial_date, values)
    plausible = all(serial is not None and (any_year or serial in PLAUSIBLE_TIMES) for serial in serials)
    return values[0] if values and plausible else None


def result_words(rows: Rows) -> tuple[str, set[str]] | None:
    """Returns the result column's name and its distinct words. None unless one such column holds codes, not names."""
    fields, sides = dict(rows.layout.fields), rows.layout.sides
    columns = [fields[field] for field in ("result", "winner") if field in fields]
    if len(columns) != 1 or sides == WINNER_LOSER or (rows.layout.preset and rows.layout.preset.results):
        return None
    cells = pc.utf8_trim_whitespace(pc.utf8_ltrim(rows.column(columns[0]), NOT_TEXT))
    if sides != MATCHUP and any(pc.any(pc.equal(cells, rows.column(fields[side]))).as_py() for side in sides):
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


def _ids_are_reused(rows: Rows, reading: Reading) -> bool:
    """Whether many rows repeat an id and its parties without being the same event again, or an update of it."""
    events = next(validate_parts(Chunk([rows]), reading)).events
    versions = defaultdict[tuple[object, ...], list[tuple[int, int]]](list)
    for event in events.select(["stream", "id", "first", "second", "time", "outcome", "margin"]).to_pylist():
        # A score is updated while a match goes on. A vote or an edge is not.
        scored = event["margin"] == event["margin"]
        when = event["time"] // WEEK if scored else event["time"]
        versions[tuple(event.values())[:4]] += [(when, 0 if scored else event["outcome"])] * (event["id"] is not None)
    repeated = [own for own in versions.values() if len(own) > 1]
    repeats, differing = sum(len(own) - 1 for own in repeated), sum(len(set(own)) > 1 for own in repeated)
    return (
        repeats > max(_MAX_REPEATED_SHARE * len(events), 2)
        and differing > _MAX_DIFFERING_SHARE * len(repeated)
        and "status" not in dict(rows.layout.fields)
    )


def learn_dates(chunks: Iterator[Chunk], name: str, reading: Reading) -> Reading:
    """Learns from the whole time column whether days come first, and from its start whether 20230102 is a date."""
    votes, example = Counter[str](), ""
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
            first, second = int(found[1]), int(found[2])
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
