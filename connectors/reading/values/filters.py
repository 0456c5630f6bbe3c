"""Parses --where conditions, and filters rows by them."""

import operator
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import PARTIES
from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values.names import given_name, renamed
from shiftwatch.connectors.reading.values.timestamps import plain_times
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Condition, Reading
from shiftwatch.connectors.wire.times import from_local, parse_time
from shiftwatch.core.native.arrays import Flags
from shiftwatch.core.units import DAY

_OPERATORS: dict[str, Callable[[Any, int], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
"""Each operator is applied to a comparison and 0. The comparison is -1, 0 or 1: below, within or above the value."""
_CONDITION = re.compile(r"([^<>=!]*[<>][^<>=!]+(?==)|.+?)([~*^$|&]*[<>=!]*[<>=]~?|!?~)(.*)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,30})?(\.\d{0,30})?([eE][+-]?\d\d?)?(?<=[\d.])")
"""Matches a number. Digits with a leading zero are a name instead."""


def condition(text: str, day_first: bool | None) -> Condition:
    """Parses the text of one --where option."""
    found, forms = _CONDITION.fullmatch(text), "COLUMN=VALUE, or one of != < <= > >= in place of ="
    if not found or not found[1].strip():
        raise InputError(f"--where {text}: expected {forms}")
    column, sign, value = found[1].strip(), found[2], found[3].strip()
    if sign == "=<" and not _number(value):
        sign, value = "=", f"<{value}"
    if sign not in _OPERATORS:
        raise InputError(f"--where {text}: there is no operator {sign}; expected {forms}")
    if sign not in ("=", "!=") and _number(value) is None and not _period(value, day_first):
        raise InputError(f"--where {text}: {sign} compares numbers and dates, such as 3 or 2024-03-31")
    return Condition(column, sign, value)


def keep_matching(checker: RowChecker, reading: Reading) -> None:
    """Skips the rows that fail the filters. A column's = conditions are alternatives, and all others must hold."""
    layout = checker.rows.layout
    name_columns = {column for field, column in layout.fields if field in {*PARTIES, "stream", "context"}}
    for column in dict.fromkeys(each.column for each in layout.where):
        text = pc.utf8_trim_whitespace(pc.utf8_ltrim(checker.rows.column(column), NOT_TEXT))
        own = [each for each in layout.where if each.column == column]
        if column in name_columns and all(each.operator in ("=", "!=") for each in own):
            text = renamed(text, reading)
            own = [each._replace(value=given_name(each.value, reading)) for each in own]
        met = [(each.operator == "=", _meets(checker, text, each, reading)) for each in own]
        alternatives = [kept for equal, kept in met if equal]
        required = [kept for equal, kept in met if not equal] + ([np.any(alternatives, axis=0)] if alternatives else [])
        checker.skip(~np.all(required, axis=0), "filtered")


def passes(cells: dict[str, str], where: Sequence[Condition], reading: Reading) -> bool:
    """Whether one row passes the filters, as in `keep_matching`. A cell that cannot be compared passes."""

    def meets(each: Condition) -> bool:
        with suppress(ValueError):
            return _cell_test(each, reading)(cells[each.column].lstrip(NOT_TEXT).strip())
        return True

    return all(
        any(meets(other) for other in where if other[:2] == each[:2]) if each.operator == "=" else meets(each)
        for each in where
    )


def _meets(checker: RowChecker, text: pa.StringArray, each: Condition, reading: Reading) -> Flags:
    """Returns the mask of rows that meet one condition, and rejects those that cannot be compared."""
    number, period = _number(each.value), _local_period(each.value, reading)
    if number is None and not period:
        forms = pa.array([unicodedata.normalize(form, each.value) for form in ("NFC", "NFD")])
        return np.asarray(as_mask(pc.is_in(text, forms)) == (each.operator == "="))
    if number is None and period and (times := plain_times(text, True, reading.timezone)) is not None:
        return np.asarray(_OPERATORS[each.operator]((times >= period.stop).astype(int) - (times < period.start), 0))
    values, codes = checker.distinct(each.column, text, _cell_test(each, reading), "invalid_filter")
    return np.array(values, np.bool_)[codes]


def _cell_test(each: Condition, reading: Reading) -> Callable[[str], bool]:
    """Returns a function that tests one cell against a condition: as a number, a time, or else text."""
    number, period, holds = _number(each.value), _local_period(each.value, reading), _OPERATORS[each.operator]
    ordering = each.operator not in ("=", "!=")

    def test(cell: str) -> bool:
        if number is not None and (own := _number(cell.lstrip("0") or cell if ordering else cell)) is not None:
            return bool(holds((own > number) - (own < number), 0))
        with suppress(ValueError):
            if period and (ordering or number is None):
                time = parse_time(cell, reading.day_first, zone=reading.timezone)
                return bool(holds((time >= period.stop) - (time < period.start), 0))
        if not ordering:
            return bool(holds(unicodedata.normalize("NFC", cell) != unicodedata.normalize("NFC", each.value), 0))
        if cell.lower() in ABSENT:
            return False
        raise ValueError(f"it cannot be compared with {each.value}")

    return test


def _number(text: str) -> Decimal | None:
    return Decimal(text) if _NUMBER.fullmatch(text) and any(map(str.isdigit, text.lower().partition("e")[0])) else None


def _local_period(text: str, reading: Reading) -> range | None:
    """Like `_period`, but in --timezone unless `text` names a zone or is a Unix time."""
    if not (period := _period(text, reading.day_first)):
        return None
    with suppress(ValueError, OverflowError):
        if len(text) <= len("2024-01") or parse_time(text, reading.day_first, zone=reading.timezone) != period.start:
            return range(from_local(period.start, reading.timezone), from_local(period.stop, reading.timezone))
    return period


def _period(text: str, day_first: bool | None) -> range | None:
    """Returns the range of times that `text` covers, or None. A year, month or day covers all of itself."""
    with suppress(ValueError):
        if found := re.fullmatch(r"([12]\d{3})(?:-(0[1-9]|1[012]))?", text):
            first = int(found[1]) * 12 + int(found[2] or 1) - 1
            months = first, first + (1 if found[2] else 12)
            return range(*(parse_time(f"{month // 12}-{month % 12 + 1:02}-01") for month in months))
        if _number(text) is None or len(text) >= 8:
            start = parse_time(text, day_first)
            return range(start, start + (DAY if ":" not in text and start % DAY == 0 else 1))
    return None
