"""What a column of dates means, where one value alone does not say."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.validate import Chunk, Rows, time_text
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import COMPACT_DATE, DAY_AND_MONTH

# One order of day and month must have this many times the other's evidence; the rest are then slips.
_CLEAR_MAJORITY = 20


def settle_dates(chunks: Iterator[Chunk], name: str, reading: Reading) -> Reading:
    """Decides from the whole column whether days come first, and from its start whether 20230102 is a date."""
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
    text = time_text(rows)
    return [] if text is None else pc.unique(pc.utf8_trim_whitespace(text if every else text[:1000])).to_pylist()
