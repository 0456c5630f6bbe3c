"""Parses the time of each row."""

from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import TypeAdapter

from shiftwatch.connectors.reading.rows import RowChecker, Rows
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import EARLIEST, LATEST, UNIT_LIMITS
from shiftwatch.connectors.wire.zones import SECONDS, zone_table
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.units import NO_TIME, SECOND


@cache
def adapter(kind: Any) -> TypeAdapter[Any]:
    """Returns a cached pydantic validator for the type `kind`."""
    return TypeAdapter(kind)


def time_text(rows: Rows) -> pa.StringArray | None:
    """Returns each row's time as text, or None if the rows have none. A time of day is joined to the date column."""
    fields = dict(rows.layout.fields)
    date, time = (rows.column(fields[name]) if name in fields else None for name in ("date", "time"))
    if date is None or time is None:
        return time if date is None else date
    is_clock = pc.match_substring_regex(time, r"^\s*(\d\d?:\d\d[^/]*)?$")
    return pc.if_else(is_clock, pc.binary_join_element_wise(date, pc.utf8_trim_whitespace(time), " "), time)


def times_of(checker: RowChecker, reading: Reading) -> Ints:
    """Returns each row's time in microseconds, or NO_TIME. A bad time rejects its row."""
    text = time_text(checker.rows)
    if text is None or not checker.count:
        return np.full(checker.count, NO_TIME)
    field, kind = ("time", wire.Time) if "time" in checker.fields else ("date", wire.Date)
    if (times := plain_times(text, field == "time" and not reading.serial_times, reading.timezone)) is not None:
        return times
    parse = partial(adapter(kind).validate_python, context=reading)
    values, codes = checker.distinct(checker.fields.get("date", checker.fields[field]), text, parse, "invalid_time")
    return np.array([NO_TIME if value is None else value for value in values], np.int64)[codes]


def plain_times(text: pa.StringArray, numbers_too: bool, timezone: str | None = None) -> Ints | None:
    """The fast path: converts a column that is all ISO 8601 or, with `numbers_too`, all Unix times in one unit.

    Returns None for any other column.
    """
    sample = text[0].as_py()
    if numbers_too and sample.isdigit() and pc.all(pc.ascii_is_decimal(text)).as_py():
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(pa.int64()).to_numpy()
            low = int(numbers.min())
            high = int(numbers.max())
            unit = sum(high >= limit for limit in UNIT_LIMITS)
            may_be_dates = low < 22_000_000 and high >= 18_000_000
            if unit == sum(low >= limit for limit in UNIT_LIMITS) and not may_be_dates:
                times = numbers // 1000 if unit == 3 else numbers * (SECOND // 1000**unit)
                return np.asarray(times) if times.max() <= LATEST else None
    elif numbers_too and sample.replace(".", "", 1).isdigit():
        return _fractional_times(text)
    elif sample[4:5] == "-":
        zone = "UTC" if sample.endswith("Z") or sample[-6:-5] == "+" else None
        for precision, per_microsecond in (("us", 1), ("ns", 1000)):
            with suppress(pa.ArrowInvalid):
                times = text.cast(pa.timestamp(precision, zone)).cast(pa.int64()).to_numpy() // per_microsecond
                if timezone and not zone:
                    covered = times.min() >= SECONDS[0] * SECOND and times.max() <= SECONDS[-2] * SECOND
                    return zone_table(timezone).to_utc(times) if covered else None
                return np.asarray(times) if times.min() >= EARLIEST and times.max() <= LATEST else None
    return None


def _fractional_times(text: pa.StringArray) -> Ints | None:
    """Converts Unix times with a fraction, in seconds or milliseconds of about this century, or returns None.

    Only the first sixteen digits count, which a double can hold.
    """
    for digits, unit in ((10, SECOND), (13, SECOND // 1000)):
        if pc.all(pc.match_substring_regex(text, rf"^[12]\d{{{digits - 1}}}(\.\d{{0,15}})?$")).as_py():
            cut = pc.binary_slice(text.cast(pa.binary()), 0, 17).cast(pa.float64())
            return np.asarray(np.rint(cut.to_numpy() * unit).astype(np.int64))
    return None
