"""Cells that name several: mentions, recipients, hashtags. A row becomes one row for each."""

import ast
import json
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import LISTS
from shiftwatch.connectors.reading.rows import Rows
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.native.arrays import Ints

NOBODY = NOT_TEXT + "[]"
"""What is left in the cell of an empty list."""
MOST_PER_ROW = 100_000


def spread_lists(rows: Rows, reading: Reading) -> Rows:
    separators, each = dict(reading.split), np.ones(len(rows.places), np.int64)
    for field, column in rows.layout.fields:
        if field not in LISTS or not (field in separators or _bracketed(rows.column(column))):
            continue
        encoded = rows.column(column).dictionary_encode()
        lists = pa.array([_members(cell, separators.get(field)) for cell in encoded.dictionary.to_pylist()]).take(
            encoded.indices
        )
        sizes = pc.list_value_length(lists).to_numpy()
        # Two long lists in one row would multiply.
        if (over := each * sizes > MOST_PER_ROW).any():
            too_many = pa.scalar([f"{NOT_TEXT}more than {MOST_PER_ROW:,} events in one row"])
            lists, sizes = pc.if_else(over, too_many, lists), np.where(over, 1, sizes)
        chosen = np.repeat(np.arange(len(sizes)), sizes)
        rows, each = taken(rows, chosen, {column: lists.flatten()}), (each * sizes)[chosen]
    return rows


def taken(rows: Rows, chosen: Ints, given: dict[str, pa.StringArray]) -> Rows:
    column = cache(lambda name: given[name] if name in given else rows.column(name).take(chosen))
    items = None if rows.items is None else rows.items[chosen]
    return replace(rows, column=column, data=lambda k: rows.data(chosen[k]), places=rows.places[chosen], items=items)


def _bracketed(text: pa.StringArray) -> bool:
    data = text.buffers()[2]
    return bool(data) and b"[" in data.to_pybytes()


def _members(cell: str, separator: str | None) -> list[str]:
    """JSON's arrays and Python's, which pandas writes. Anything else in brackets, such as [deleted], is a name."""
    text, members = cell.lstrip(NOT_TEXT).strip(), None
    if text.startswith("[") and text.endswith("]"):
        for parse in (json.loads, ast.literal_eval):
            with (
                suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError),
                warnings.catch_warnings(action="ignore"),
            ):
                members = [str(item) if type(item) in (str, int) else NOT_TEXT + ascii(item) for item in parse(text)]
                break
    if members is None and not (separator and cell):
        return [cell]
    parts = [
        part
        for member in ([cell] if members is None else members)
        for part in (member.split(separator) if separator else [member])
    ]
    kept = [part.encode(errors="replace").decode() for part in dict.fromkeys(map(str.strip, parts)) if part]
    return kept or [NOBODY]
