"""Decodes CSV and whitespace-separated tables, with Arrow's parser."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, reduce
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats.csv.dialect import WHITESPACE, Dialect, sniff
from shiftwatch.connectors.reading.formats.csv.records import split_records
from shiftwatch.connectors.reading.formats.text import Lines, is_blank
from shiftwatch.connectors.reading.layout import MAX_COLUMNS
from shiftwatch.connectors.reading.presets.rows import with_preset
from shiftwatch.connectors.reading.rows import Chunk, Rows, as_mask
from shiftwatch.connectors.wire.batch import Reject, text_buffers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Flags, Ints

_SNIFFED_LINES = 300
"""The number of lines from which the dialect is detected."""
_SNIFFED_BYTES = 2**22
"""Fewer lines are used if they take more than this."""
_MAX_QUOTED_LINES = 2000
"""At the end of a block, a quote that has been open for more lines than this is a stray one."""
_COMMENT = r"^[#%]( |$)"
"""A line is also a comment if it begins with one of these marks and does not have the table's columns."""


def table_chunks(blocks: Iterator[Lines], name: str, reading: Reading) -> Iterator[Chunk]:
    """Detects the dialect from the first lines, and then yields a chunk for each block."""
    head = Lines(b"", 1, 0, [])
    for more in blocks:
        head = Lines(head.data + more.data, 1, head.count + more.count, head.rejects + more.rejects)
        if head.count >= _SNIFFED_LINES or (head.count > 1 and (not more.count or len(head.data) > _SNIFFED_BYTES)):
            break
    dialect = _dialect(head, name, reading)
    first = dialect.preamble + 1
    body = Lines(head.data.split(b"\n", dialect.preamble)[-1], first, head.count - dialect.preamble, head.rejects)
    origin = f"{name} line"
    held = b""
    for block in chain([body], blocks, [None]):
        data = held + (block.data if block else b"")
        count = held.count(b"\n") + (block.count if block else 0)
        held = b""
        if not data or is_blank(data):
            chunk = Chunk(skipped=Counter(blank=count))
        elif regular := _regular_chunk(data := _evenly_spaced(data, dialect.separator), count, dialect, origin, first):
            chunk = regular
        else:
            chunk, held = _irregular_chunk(data, dialect, origin, first, is_last=block is None)
        first += count - held.count(b"\n")
        if block and block.rejects:
            chunk.rejects.extend(block.rejects)
            chunk.skipped["blank"] -= len(block.rejects)
        yield chunk


def _dialect(head: Lines, name: str, reading: Reading) -> Dialect:
    sample = head.data[: head.data.find(b"\n", _SNIFFED_BYTES) + 1 or None]
    records = [record.text for record in islice(split_records(sample, b",;\t| "), _SNIFFED_LINES)]
    try:
        dialect = sniff([record.decode().replace("\n", " ") for record in records], reading)
    except InputError as error:
        raise InputError(str(head.rejects[0]) if head.rejects else f"{name}: {error}") from None
    return replace(dialect, preamble=sum(record.count(b"\n") + 1 for record in records[: dialect.preamble]))


def _evenly_spaced(data: bytes, separator: str) -> bytes:
    """Removes the spaces that Arrow would misread: those before a quote, and runs of them where they separate."""
    if separator != WHITESPACE:
        if b'"' not in data or b' "' not in data:
            return data
        # A pattern that begins with a literal is many times quicker to search for.
        return re.sub(rb' (?<![^%s\n] ) *"(?!")' % re.escape(separator.encode()), b'"', data)
    data = data.replace(b"\t", b" ")
    if data.startswith(b" ") or b"  " in data or b" \n" in data or b"\n " in data:
        return re.sub(rb" +", b" ", data).replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
    return data


def _parsed(data: Any, width: int, dialect: Dialect, on_misfit: Callable[[Any], str] | None = None) -> pa.Table:
    """Parses rows of `width` cells. The result has the columns that are read, and any beyond the table's own."""
    extra = [f"\0{k}" for k in range(len(dialect.columns), width)]
    wanted = dialect.layout.columns + ([] if dialect.has_unnamed_columns else extra)
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=dialect.columns[:width] + extra, use_threads=False, block_size=len(data) + 1
        ),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=on_misfit,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
        ),
    ).combine_chunks()


def _regular_chunk(data: bytes, count: int, dialect: Dialect, origin: str, first: int) -> Chunk | None:
    """Parses a block in one step. Returns None unless every line is one row of data."""
    has_quotes = b'"' in data
    if (has_quotes and data.count(b'"') % 2) or ((b"#" in data or b"%" in data) and _has_comment(data)):
        return None
    width = len(dialect.columns) if has_quotes else data.count(dialect.separator.encode(), 0, data.find(b"\n")) + 1
    try:
        table = _parsed(data, min(max(width, len(dialect.columns)), MAX_COLUMNS), dialect)
    except pa.ArrowInvalid:
        return None
    if len(table) != count or _has_extra_cells(table, dialect).any():
        return None
    # An empty first name may be a blank row, and the header's may be the header again.
    lead = dialect.layout.columns[0]
    heading = dialect.header[dialect.columns.index(lead) :][:1]
    if pc.any(pc.is_in(table[lead], pa.array(["", " ", *heading, *("\ufeff" + own for own in heading)]))).as_py():
        return None
    lines = cache(lambda: data.split(b"\n"))
    rows = Rows(
        dialect.layout, lambda name: table[name].chunk(0), lambda k: lines()[k], origin, first + np.arange(count)
    )
    return Chunk([with_preset(rows)])


def _has_comment(data: bytes) -> bool:
    return data.startswith((b"#", b"%")) or b"\n#" in data or b"\n%" in data


def _has_extra_cells(table: pa.Table, dialect: Dialect) -> Flags:
    extra = table.columns[len(dialect.layout.columns) :]
    filled = (as_mask(pc.not_equal(pc.utf8_trim_whitespace(own.combine_chunks()), "")) for own in extra)
    return reduce(np.logical_or, filled, np.zeros(len(table), np.bool_))


def _irregular_chunk(data: bytes, dialect: Dialect, origin: str, first: int, is_last: bool) -> tuple[Chunk, bytes]:
    """Parses a block that has more than rows of data. Also returns its end, if that may be within a quoted cell."""
    records, is_closed, held = _records(data, dialect.separator, is_last)
    lengths = pc.count_substring(records, "\n").to_numpy() + 1
    places = first + np.cumsum(lengths, dtype=np.int64) - lengths
    is_empty = as_mask(pc.match_substring_regex(records, rf'^[\s\x1a\xa0"{dialect.separator}]*$'))
    is_comment = as_mask(pc.match_substring_regex(records, _COMMENT))
    widths = np.zeros(len(records), np.int64)
    table, rows = _fitting_rows(records, np.flatnonzero(~is_empty & ~is_comment & is_closed), dialect, widths)
    is_faulty = ~is_empty
    is_faulty[rows] = False
    is_comment |= is_faulty & as_mask(pc.match_substring_regex(records, "^[#%]"))
    rejects = []
    for k in np.flatnonzero(is_faulty & ~is_comment).tolist():
        fault = (
            f"it has {widths[k]} fields; expected {len(dialect.columns)}" if is_closed[k] else "a quote is not closed"
        )
        rejects.append(Reject(origin, int(places[k]), 0, "malformed_row", fault, records[k].as_py().encode()))
    is_header = np.full(len(rows), bool(dialect.header))
    for name, heading in zip(dialect.columns, dialect.header, strict=False):
        if name in table.column_names:
            is_header &= as_mask(pc.equal(pc.utf8_trim(table[name].combine_chunks(), ' \ufeff"'), heading))
    table = table.filter(~is_header)
    rows = rows[~is_header]
    found = Rows(
        layout=dialect.layout,
        column=cache(lambda name: table[name].combine_chunks()),
        data=lambda k: records[rows[k]].as_py().encode(),
        origin=origin,
        places=places[rows],
    )
    skipped = Counter(blank=int(is_empty.sum()), comment=int(is_comment.sum()), header=int(is_header.sum()))
    return Chunk([with_preset(found)], rejects, skipped), held


def _records(data: bytes, separator: str, is_last: bool) -> tuple[pa.StringArray, Flags, bytes]:
    """Returns a block's records, whether each has its quotes closed, and the end that must wait for more lines."""
    if b'"' not in data:
        lines = pc.split_pattern(pa.array([data[:-1]]).cast(pa.string()), "\n").flatten()
        return lines, np.ones(len(lines), np.bool_), b""
    records = list(split_records(data, separator.encode()))
    end = len(records)
    for k in range(max(end - _MAX_QUOTED_LINES, 0), 0 if is_last else end):
        if not records[k].is_closed:
            rest = b"".join(record.text + b"\n" for record in records[k:])
            if next(split_records(rest + b'"\n', separator.encode())).is_closed:
                end = k
                break
    held = b"".join(record.text + b"\n" for record in records[end:])
    texts = pa.array([record.text for record in records[:end]], pa.binary()).cast(pa.string())
    return texts, np.array([record.is_closed for record in records[:end]], np.bool_), held


def _fitting_rows(records: pa.StringArray, chosen: Ints, dialect: Dialect, widths: Ints) -> tuple[pa.Table, Ints]:
    """Parses those of the chosen records that have every column that is read, and nothing beyond the table's last.

    Returns their cells and their indices. `widths` receives the number of cells in each chosen record.
    """
    by_width = defaultdict[int, list[int]](list)

    def note_misfit(row: Any) -> str:
        by_width[row.actual_columns].append(row.number - 1)
        return "skip"

    def parsed(rows: Ints, width: int) -> pa.Table:
        text, _ = text_buffers(pc.binary_join_element_wise(records.take(rows), "", "\n"))
        return _parsed(pa.py_buffer(text) if len(rows) else b"\n", width, dialect, note_misfit)

    widths[chosen] = len(dialect.columns)
    tables = [parsed(chosen, len(dialect.columns))[: len(chosen)]]
    parts = [np.delete(chosen, list(chain.from_iterable(by_width.values())))]
    needed = max(map(dialect.columns.index, dialect.layout.columns)) + 1
    for width, misfits in list(by_width.items()):
        rows = chosen[misfits]
        widths[rows] = width
        if needed <= width <= MAX_COLUMNS:
            table = parsed(rows, width)
            fits = ~_has_extra_cells(table, dialect)
            tables.append(table.select(dialect.layout.columns).filter(fits))
            parts.append(rows[fits])
    rows = np.concatenate(parts)
    order = np.argsort(rows)
    return pa.concat_tables(tables).take(order), rows[order]
