"""Parquet files, and tables that are already in memory."""

import json
from collections.abc import Iterator
from functools import cache
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.dialect import unique
from shiftwatch.connectors.reading.layout import recognise
from shiftwatch.connectors.reading.validate import Chunk, Rows
from shiftwatch.connectors.wire.events import Reading

MAGIC = b"PAR1"
_ROWS = 2**16


def parquet_chunks(file: BinaryIO, name: str, reading: Reading) -> Iterator[Chunk]:
    import pyarrow.parquet

    try:
        first = 1
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(_ROWS):
            yield arrow_chunk(pa.table(batch), name, first, reading)
            first += len(batch)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet file is damaged or cut short ({error})") from None


def arrow_chunk(table: pa.Table, name: str, first: int, reading: Reading) -> Chunk:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    table = table.rename_columns(unique(table.column_names))
    try:
        layout = recognise(table.column_names, reading)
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

    return Chunk([Rows(layout, column, data, f"{name} row", first + np.arange(len(table)))])


def _text(values: pa.Array) -> pa.StringArray:
    if pa.types.is_timestamp(values.type):
        # Without its zone an Arrow time is in UTC.
        values = values.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_finite(values), values, None)
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
        values = pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(pa.string()), values.cast(pa.string()))
    return values.cast(pa.string()).fill_null("")
