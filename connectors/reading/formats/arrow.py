"""Decodes Parquet files, and Arrow tables that are already in memory."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from math import inf
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.columns.recognition import recognise
from shiftwatch.connectors.reading.formats.csv.dialect import unique
from shiftwatch.connectors.reading.formats.text import too_large
from shiftwatch.connectors.reading.layout import Layout, check_width
from shiftwatch.connectors.reading.presets.rows import with_preset
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.batch import Reject, starts_of_runs
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Ints

MAGIC = b"PAR1"
"""The first bytes of a Parquet file."""
_CHUNK_ROWS = 2**16
"""The most rows of a Parquet file that are decoded at once."""
_BATCH_BYTES = 2**26
"""The size of the rows that are read at once, by their average."""
_CHUNK_BYTES = 2**24
"""A chunk ends with the row that takes its cells past this size."""
_MAX_RATIO = 200
_MAX_UNPACKED_BYTES = 2**28
"""A row group's column may be a single page, which is unpacked whole. It is refused if it is larger than this and
also packed by more than `_MAX_RATIO`."""
_VALUE_BYTES = 8
"""The size of a number, and of a text or a list without its content."""
_PROFILED_ROWS = 300
"""The number of rows from which a table's layout is recognised."""


def parquet_chunks(file: BinaryIO, name: str, reading: Reading) -> Iterator[Chunk]:
    """Folders in the file's `name` such as stream=likes give further columns, as Hive and Spark write them."""
    import pyarrow.parquet

    first = 1
    layout = None
    limit = reading.max_record_bytes
    try:
        metadata = pyarrow.parquet.read_metadata(file)
        _check_sizes(metadata, name, limit)
        for batch in _batches(file, metadata):
            table = flat_table(pa.table(batch))
            for column, value in re.findall(r"([^/=]+)=([^/]*)/", name):
                if column not in table.column_names:
                    cell = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                    table = table.append_column(unquote(column), pa.repeat(cell, len(table)))
            if layout is None:
                sizes = _row_bytes(table[:_PROFILED_ROWS])
                fitting = np.flatnonzero(sizes <= limit)
                sample = fitting[np.cumsum(sizes[fitting]) <= limit + _CHUNK_BYTES]
                layout = arrow_chunk(table.take(sample), name, first, reading).rows[0].layout
            table = table.select(layout.columns)
            sizes = _row_bytes(table)
            is_over = sizes > limit
            starts = starts_of_runs(np.cumsum(np.where(is_over, 0, sizes)) // _CHUNK_BYTES, is_over)
            for start, end in pairwise([*starts.tolist(), len(table)]):
                if is_over[start]:
                    places = range(first + start, first + end)
                    yield Chunk(
                        rejects=[Reject(f"{name} row", k, 0, "too_large", too_large(limit), b"") for k in places]
                    )
                else:
                    yield arrow_chunk(table[start:end], name, first + start, reading, layout)
            first += len(table)
    except (MemoryError, pa.ArrowCapacityError):
        raise InputError(f"{name}: the rows from {first:,} on unpack to more than fits in memory") from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet file is damaged or cut short ({error})") from None


def _batches(file: BinaryIO, metadata: Any) -> Iterator[pa.RecordBatch]:
    """Reads each row group by itself, since each has its own dictionaries. Wide rows are read fewer at a time."""
    from pyarrow.parquet import ParquetFile

    for number, group in enumerate(map(metadata.row_group, range(metadata.num_row_groups))):
        size = sum(_unpacked_bytes(group.column(k), group.num_rows) for k in range(group.num_columns))
        rows = min(max(_BATCH_BYTES * group.num_rows // max(size, 1), 1), _CHUNK_ROWS, group.num_rows)
        if rows:
            parquet = ParquetFile(file, metadata=metadata, read_dictionary=_dictionary_columns(group))
            # Keeping the dictionaries is slow, so it is done only where decoding them could take too much memory.
            head = flat_table(pa.table(next(parquet.iter_batches(1, row_groups=[number]))))
            if rows * sum(_most_decoded_bytes(column.chunk(0)) for column in head.columns) <= _BATCH_BYTES:
                parquet = ParquetFile(file, metadata=metadata)
            yield from parquet.iter_batches(rows, row_groups=[number])


def _most_decoded_bytes(values: pa.Array) -> float:
    """Returns the most that decoding dictionaries can add to one cell of a column, which for lists is not known."""
    if pa.types.is_dictionary(values.type):
        return float(_cell_bytes(values.dictionary).max()) if len(values.dictionary) else inf
    return inf if pa.types.is_nested(values.type) else 0


def _unpacked_bytes(column: Any, rows: int) -> int:
    """The size of a row group's column. Equal items of lists take no room in the file, even before it is packed."""
    return int(column.total_uncompressed_size + _VALUE_BYTES * max(column.num_values - rows, 0))


def _dictionary_columns(group: Any) -> list[str]:
    """Returns the columns of text that have dictionaries. Read as such, a text that many rows share is held once."""
    paths = []
    for column in map(group.column, range(group.num_columns)):
        encodings = " ".join(column.encodings)
        if column.physical_type == "BYTE_ARRAY" and "DICTIONARY" in encodings and "DELTA" not in encodings:
            paths.append(column.path_in_schema)
    return paths


def _check_sizes(metadata: Any, name: str, limit: int) -> None:
    """Refuses a Parquet file with too many columns, or with a column that cannot be unpacked in bounded memory."""
    try:
        check_width(metadata.num_columns)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for number, group in enumerate(map(metadata.row_group, range(metadata.num_row_groups)), 1):
        for column in map(group.column, range(group.num_columns)):
            size = _unpacked_bytes(column, group.num_rows)
            most = max(_MAX_UNPACKED_BYTES, 4 * limit, _MAX_RATIO * column.total_compressed_size)
            if size > limit * max(group.num_rows, 1):
                raise InputError(f"{name}: in the column {column.path_in_schema}, {too_large(limit)}")
            if size > most:
                place = f"{name}: in row group {number}, the column {column.path_in_schema}"
                raise InputError(f"{place} unpacks to {size:,} bytes, past the limit of {most:,}; write smaller groups")


def _row_bytes(table: pa.Table) -> Ints:
    return sum((_cell_bytes(column.combine_chunks()) for column in table.columns), np.zeros(len(table), np.int64))


def _cell_bytes(values: pa.Array) -> Ints:
    """Returns the size of each cell once its dictionaries are decoded, without decoding them."""
    kind = values.type
    sizes = np.zeros(len(values), np.int64)
    if pa.types.is_dictionary(kind):
        entries = np.append(_cell_bytes(values.dictionary), _VALUE_BYTES)
        return np.asarray(entries[values.indices.fill_null(-1).to_numpy()])
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        sizes += pc.binary_length(values).fill_null(0).to_numpy()
    elif pa.types.is_list(kind) or pa.types.is_large_list(kind):
        sizes += np.diff(np.append(0, np.cumsum(_cell_bytes(values.values)))[values.offsets.to_numpy()])
    elif pa.types.is_struct(kind):
        sizes += sum(map(_cell_bytes, values.flatten()))
    return sizes + _VALUE_BYTES


def arrow_chunk(table: pa.Table, name: str, first: int, reading: Reading, layout: Layout | None = None) -> Chunk:
    """Decodes a table whose rows are numbered from `first`. `layout` is that of the table's earlier parts, if any."""
    table = flat_table(table)
    try:
        check_width(table.num_columns)
        layout = layout or recognise(table.column_names, reading, text_table(table[:_PROFILED_ROWS]).to_pydict())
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


def _float_text(values: pa.Array, exact: float) -> pa.StringArray:
    """From `exact` on, floats are written in scientific notation, so that their rounding shows."""
    if not pc.any(pc.greater_equal(pc.abs(values), exact)).as_py():
        return values.cast(pa.string())
    numbers = values.to_pylist()
    return pa.array([None if own is None else f"{own:.16e}" if abs(own) >= exact else str(own) for own in numbers])


def _text(values: pa.Array) -> pa.StringArray:
    """Converts a column to text: lists as JSON, whole floats without a fraction, and nulls as empty cells."""
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        return pa.array([json.dumps(members or [], default=str) for members in values.to_pylist()], pa.string())
    if pa.types.is_timestamp(values.type):
        # Without its zone an Arrow time is in UTC.
        values = values.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_finite(values), values, None)
        exact = 2.0 ** (24 if values.type == pa.float32() else 53)
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), exact))
        values = pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(pa.string()), _float_text(values, exact))
    return values.cast(pa.string()).fill_null("")
