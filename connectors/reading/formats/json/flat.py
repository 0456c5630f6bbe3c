"""The fast path for JSON Lines of flat objects that all have the same keys and types. Arrow parses them."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json
from pydantic_core import from_json

from shiftwatch.connectors.reading.formats.json.envelopes import is_envelope
from shiftwatch.connectors.reading.formats.json.exports import presets_for
from shiftwatch.connectors.reading.formats.json.objects import layout_of
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Ints

_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_()}
_FLAGS = ("neutral", "draw", "finished", "unplayed", "shootout", "operation")
MIN_LINES = 200
"""With fewer lines than this, the fast path's setup costs more than it saves."""
_BLOCK_BYTES = 2**18
"""Arrow's threads parse blocks of this size side by side."""
_Column = Callable[[str], pa.StringArray]


def flat_chunk(data: bytes, lengths: Ints | None, origin: str, places: Ints, reading: Reading) -> Chunk | None:
    """Decodes `data` by the fast path, or returns None if that does not apply.

    `data` holds messages, each followed by a line feed. `lengths` gives their sizes, or is None if each is one line.
    """
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    if len(ends) < MIN_LINES:
        return None
    starts = np.append(0, ends[:-1] + 1)
    items = None
    if (ends - starts if lengths is None else lengths).max() > reading.max_record_bytes or not data.startswith(b"{"):
        return None
    with suppress(ValueError, KeyError, pa.ArrowException):
        first = from_json(data[: ends[0]])
        layout = layout_of(tuple(first), reading)
        if not isinstance(layout, Layout) or is_envelope(tuple(first), reading) or presets_for(tuple(first), reading):
            return None
        if not (column := _by_arrow(data, first, layout, starts, ends)):
            return None
        if lengths is not None:
            counts = np.diff(np.searchsorted(ends, np.cumsum(lengths + 1)), prepend=0)
            in_message = np.arange(1, len(ends) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
            places = np.repeat(places, counts)
            items = (np.repeat(counts > 1, counts) * in_message).astype(np.int32)
        rows = Rows(layout, cache(column), lambda k: data[starts[k] : ends[k]], origin, places, items, open_ended=True)
        return Chunk([rows])
    return None


def _by_arrow(data: bytes, first: dict[str, Any], layout: Layout, starts: Ints, ends: Ints) -> _Column | None:
    """Parses the lines with Arrow. None unless each is one flat object with a value for every key of the first."""
    text = np.frombuffer(data, np.uint8)
    one_object_each = (text[starts] == ord("{")).all() and (text[ends - 1] == ord("}")).all()
    if not (one_object_each and np.count_nonzero(text == ord("{")) == len(ends)):
        return None
    schema = pa.schema({key: _TYPES[type(value)] for key, value in first.items()})
    table = pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(block_size=max(_BLOCK_BYTES, 2 * int((ends - starts).max()))),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
    )
    if not data.isascii() or b"\\" in data:
        table.validate(full=True)
    flag_columns = [column for field, column in layout.fields if field in _FLAGS]
    stray_flags = [name for name in layout.columns if table[name].type == pa.bool_() and name not in flag_columns]
    if stray_flags or len(table) != len(ends) or any(column.null_count for column in table.columns):
        return None
    return lambda name: table[name].combine_chunks().cast(pa.string())
