"""The fast path for JSON Lines of flat objects that all have the same keys and types.

If every line is formatted exactly like the first, the values are sliced out. Otherwise Arrow parses the lines, which is
slower.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json
from pydantic_core import from_json

from shiftwatch.connectors.reading.formats.json import bluesky
from shiftwatch.connectors.reading.formats.json.exports import presets_for
from shiftwatch.connectors.reading.formats.json.objects import layout_of
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.native.text import gathered, match_json_template

_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_()}
_MEMBER = re.compile(rb'"[^"]*"\s*:\s*(?:"([^"]*)"|(-?\d+))')
MIN_LINES = 200
"""With fewer lines than this, the fast path's setup costs more than it saves."""
_Column = Callable[[str], pa.StringArray]


def flat_chunk(data: bytes, lengths: Ints | None, origin: str, places: Ints, reading: Reading) -> Chunk | None:
    """Decodes `data` by the fast path, or returns None if that does not apply.

    `data` holds messages, each followed by a line feed. `lengths` gives their sizes, or is None if each is one line.
    """
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    if len(ends) < MIN_LINES:
        return None
    starts, items = np.append(0, ends[:-1] + 1), None
    if (ends - starts if lengths is None else lengths).max() > reading.max_record_bytes or not data.startswith(b"{"):
        return None
    with suppress(ValueError, KeyError, pa.ArrowException):
        first = from_json(data[: ends[0]])
        layout = layout_of(tuple(first), reading)
        if not isinstance(layout, Layout) or bluesky.KEYS.issubset(first) or presets_for(tuple(first), reading):
            return None
        if not (column := _by_template(data, first, ends) or _by_arrow(data, first, layout, starts, ends)):
            return None
        if lengths is not None:
            counts = np.diff(np.searchsorted(ends, np.cumsum(lengths + 1)), prepend=0)
            in_message = np.arange(1, len(ends) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
            places, items = np.repeat(places, counts), (np.repeat(counts > 1, counts) * in_message).astype(np.int32)
        rows = Rows(layout, cache(column), lambda k: data[starts[k] : ends[k]], origin, places, items, open_ended=True)
        return Chunk([rows])
    return None


def _by_template(data: bytes, first: dict[str, Any], ends: Ints) -> _Column | None:
    """Slices the values out of lines that match the first line in all but their values. None if any does not."""
    line, kinds = data[: ends[0] + 1], [type(value) for value in first.values()]
    if b"\\" in line or not set(kinds) <= {str, int} or len(members := list(_MEMBER.finditer(line))) != len(first):
        return None
    if not data.isascii():
        data.decode()
    cuts = [0, *(at for member in members for at in member.span(member.lastindex or 0)), len(line)]
    pieces = [line[start:end] for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
    text, (starts, sizes) = np.frombuffer(data, np.uint8).copy(), np.empty((2, len(first), len(ends)), np.int64)
    template = np.frombuffer(b"".join(pieces) + bytes(8), np.uint8).copy(), np.cumsum([0, *map(len, pieces)])
    if not match_json_template(text, *template, np.array([kind is str for kind in kinds]), starts, sizes):
        return None
    rows = {name: row for row, name in enumerate(first)}
    return lambda name: text_column(*gathered(text, starts[rows[name]], sizes[rows[name]])).cast(pa.string())


def _by_arrow(data: bytes, first: dict[str, Any], layout: Layout, starts: Ints, ends: Ints) -> _Column | None:
    """Parses the lines with Arrow. None unless each is one flat object with a value for every key of the first."""
    text = np.frombuffer(data, np.uint8)
    one_object_each = (text[starts] == ord("{")).all() and (text[ends - 1] == ord("}")).all()
    if not (one_object_each and np.count_nonzero(text == ord("{")) == len(ends)):
        return None
    schema = pa.schema({key: _TYPES[type(value)] for key, value in first.items()})
    table = pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
    )
    if not data.isascii() or b"\\u" in data:
        table.validate(full=True)
    flag_columns = [column for field, column in layout.fields if field in ("neutral", "draw")]
    stray_flags = [name for name in layout.columns if table[name].type == pa.bool_() and name not in flag_columns]
    if stray_flags or len(table) != len(ends) or any(column.null_count for column in table.columns):
        return None
    return lambda name: table[name].combine_chunks().cast(pa.string())
