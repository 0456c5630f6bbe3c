"""Expands cells that hold several names, such as mentions, recipients or hashtags, into one row per name."""

import ast
import json
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import LISTS
from shiftwatch.connectors.reading.rows import Rows
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.native.arrays import Ints

EMPTY_LIST = NOT_TEXT + "[]"
"""The cell that stands for an empty list after expansion."""
NO_TARGET = NOT_TEXT + "?"
"""The cell that stands for the target of a repost, a quote or a reply, when the export does not hold it."""
_MAX_CODE_CHARS = 2**16
"""Python's parser takes hundreds of bytes for each token, so a longer cell reaches it only if it is a plain list."""
_LITERALS = re.compile(r"""\[(?:[\[(]?(?:'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+"|-?\d++)[\])]?(?:, ?|\]?$))*+""")


def expand_lists(rows: Rows, reading: Reading) -> Rows:
    """Returns a row for each combination of the names in a row's lists. Returns `rows` itself if none can be a list."""
    separators = dict(reading.split)
    for field, column in rows.layout.fields:
        if field not in LISTS or not (field in separators or has_brackets(rows.column(column))):
            continue
        encoded = rows.column(column).dictionary_encode()
        distinct = [members_of(cell, separators.get(field)) for cell in encoded.dictionary.to_pylist()]
        lists = pa.array(distinct).take(encoded.indices)
        sizes = pc.list_value_length(lists).to_numpy()
        rows = take_rows(rows, np.repeat(np.arange(len(sizes)), sizes), {column: lists.flatten()})
    return rows


def take_rows(rows: Rows, chosen: Ints, given: dict[str, pa.StringArray]) -> Rows:
    """Returns the rows at the indices `chosen`, with the columns in `given` replaced."""
    column = cache(lambda name: given[name] if name in given else rows.column(name).take(chosen))
    items = None if rows.items is None else rows.items[chosen]
    return replace(rows, column=column, data=lambda k: rows.data(chosen[k]), places=rows.places[chosen], items=items)


def has_brackets(text: pa.StringArray) -> bool:
    data = text.buffers()[2]
    return bool(data) and b"[" in data.to_pybytes()


def parsed_list(cell: str) -> list[Any] | None:
    """Parses a cell as a JSON array or a Python list, which pandas writes. Other text in brackets gives None."""
    text = cell.lstrip(NOT_TEXT).strip()
    parsers = (
        (json.loads, ast.literal_eval) if len(text) <= _MAX_CODE_CHARS or _LITERALS.fullmatch(text) else (json.loads,)
    )
    for parse in parsers if text.startswith("[") and text.endswith("]") else ():
        with (
            suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError),
            warnings.catch_warnings(action="ignore"),
        ):
            return list(parse(text))
    return None


def members_of(cell: str, separator: str | None) -> list[str]:
    """Splits a cell into distinct names, as a list and by `separator`. Text such as [deleted] is a name."""
    if (items := parsed_list(cell)) is None and not (separator and cell):
        return [cell]
    members = [cell] if items is None else [str(i) if type(i) in (str, int) else NOT_TEXT + ascii(i) for i in items]
    parts = [part for member in members for part in (member.split(separator) if separator else [member])]
    kept = [part.encode(errors="replace").decode() for part in dict.fromkeys(map(str.strip, parts)) if part]
    return kept or [EMPTY_LIST]
