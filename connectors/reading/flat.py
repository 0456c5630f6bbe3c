"""The usual JSON Lines, read by Arrow: flat objects that all have the same keys and types."""

from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.json
from pydantic_core import from_json

from shiftwatch.connectors.reading import bluesky
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.objects import layout_of
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.arrays import Ints

_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_()}
# Below this, starting Arrow's reader costs more than it saves.
FEWEST_LINES = 200


def flat_chunk(data: bytes, lengths: Ints, origin: str, places: Ints, reading: Reading) -> Chunk | None:
    """`data` is messages of these `lengths`, each followed by a line feed. None if anything is unusual."""
    text = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(text == ord("\n"))
    if len(ends) < FEWEST_LINES or lengths.max() > reading.max_record_bytes:
        return None
    starts = np.append(0, ends[:-1] + 1)
    one_object_each = (text[starts] == ord("{")).all() and (text[ends - 1] == ord("}")).all()
    if not (one_object_each and np.count_nonzero(text == ord("{")) == len(ends)):
        return None
    with suppress(ValueError, KeyError, pa.ArrowException):
        first = from_json(data[: ends[0]])
        layout = layout_of(tuple(first), reading)
        if not isinstance(layout, Layout) or bluesky.KEYS.issubset(first):
            return None
        schema = pa.schema({key: _TYPES[type(value)] for key, value in first.items()})
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
        )
        if not data.isascii() or b"\\u" in data:
            table.validate(full=True)
        meant = [column for field, column in layout.fields if field in ("neutral", "draw")]
        flags = [name for name in layout.columns if table[name].type == pa.bool_() and name not in meant]
        if flags or len(table) != len(ends) or any(column.null_count for column in table.columns):
            return None
        counts = np.diff(np.searchsorted(ends, np.cumsum(lengths + 1)), prepend=0)
        in_message = np.arange(1, len(ends) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
        items = np.where(np.repeat(counts > 1, counts), in_message, 0)
        column = cache(lambda name: table[name].combine_chunks().cast(pa.string()))
        place = (origin, np.repeat(places, counts), items.astype(np.int32))
        return Chunk([Rows(layout, column, lambda k: data[starts[k] : ends[k]], *place, open_ended=True)])
    return None
