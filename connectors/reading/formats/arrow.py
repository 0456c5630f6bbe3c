"""Decodes Parquet files, and Arrow tables that are already in memory."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.columns.recognition import recognise
from shiftwatch.connectors.reading.formats.csv.dialect import unique
from shiftwatch.connectors.reading.formats.text import too_large
from shiftwatch.connectors.reading.layout import Layout, check_width
from shiftwatch.connectors.reading.presets.rows import with_preset
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.events import Reading

MAGIC = b"PAR1"
"""The first bytes of a Parquet file."""
_CHUNK_ROWS = 2**16
"""The most rows of a Parquet file that are decoded at once."""
_MAX_RATIO = 200
"""Real data does not compress by more than this factor."""
_PROFILED_ROWS = 300
"""The number of rows from which a table's layout is recognised."""


def parquet_chunks(file: BinaryIO, name: str, reading: Reading) -> Iterator[Chunk]:
    import pyarrow.parquet

    try:
        first, layout, parquet = 1, None, pyarrow.parquet.ParquetFile(file)
        _check_sizes(parquet.metadata, name, reading.max_record_bytes)
        for batch in parquet.iter_batches(_CHUNK_ROWS):
            yield (chunk := arrow_chunk(pa.table(batch), name, first, reading, layout))
            first, layout = first + len(batch), chunk.rows[0].layout
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet file is damaged or cut short ({error})") from None


def _check_sizes(metadata: Any, name: str, limit: int) -> None:
    """Refuses a Parquet file with too many columns, or with a column that unpacks as only a huge cell would."""
    try:
        check_width(metadata.num_columns)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            size = column.total_uncompressed_size
            if size > limit * max(group.num_rows, 1) or size > max(
                4 * limit, _MAX_RATIO * column.total_compressed_size
            ):
                raise InputError(f"{name}: in the column {column.path_in_schema}, {too_large(limit)}")


def arrow_chunk(table: pa.Table, name: str, first: int, reading: Reading, layout: Layout | None = None) -> Chunk:
    """Decodes a table whose rows are numbered from `first`. `layout` is that of the table's earlier parts, if any."""
    table = flat_table(table)
    try:
        check_width(table.num_columns)
        layout = layout or recognise(table.column_names, reading, _profile(table))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

    @cache
    def column(heading: str) -> pa.StringArray:
        try:
            return _text(table[heading].combine_chunks())
        except pa.ArrowException:
            raise InputError(f"{name}: {heading} holds {table[heading].type}; expected text or numbers") from None

    def data(row: int) -> bytes:
        return json.dumps({heading: column(heading)[row].as_py() for heading in layout.columns}).encode()

    return Chunk([with_preset(Rows(layout, column, data, f"{name} row", first + np.arange(len(table))))])


def flat_table(table: pa.Table) -> pa.Table:
    """Returns the table with a column for each nested field, and with unique column names."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table.rename_columns(unique(table.column_names))


def text_table(table: pa.Table) -> pa.Table:
    """Converts every column of a flat table to text. A column that cannot be converted is left empty."""
    columns = dict.fromkeys(table.column_names, pa.repeat("", len(table)))
    for name in table.column_names:
        with suppress(pa.ArrowException, UnicodeError):
            columns[name] = _text(table[name].combine_chunks())
    return pa.table(columns)


def _profile(table: pa.Table) -> Profile:
    return Profile(text_table(table[:_PROFILED_ROWS]).to_pydict())


def _text(values: pa.Array) -> pa.StringArray:
    """Converts a column to text: lists as JSON, whole floats without a fraction, and nulls as empty cells."""
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        return pa.array([json.dumps(members or [], default=str) for members in values.to_pylist()], pa.string())
    if pa.types.is_timestamp(values.type):
        # Without its zone an Arrow time is in UTC.
        values = values.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_finite(values), values, None)
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
        values = pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(pa.string()), values.cast(pa.string()))
    return values.cast(pa.string()).fill_null("")
