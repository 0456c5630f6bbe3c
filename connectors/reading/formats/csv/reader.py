"""Decodes CSV and whitespace-separated tables. Arrow parses a regular block; any other is read line by line."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, compress, repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats.csv.dialect import COMMENTS, WHITESPACE, Dialect, sniff
from shiftwatch.connectors.reading.formats.text import Lines, is_blank, joined_records
from shiftwatch.connectors.reading.presets.rows import with_preset
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import Reading

_SNIFFED_LINES = 300
"""The number of lines from which the dialect is detected."""
_SNIFFED_BYTES = 2**22
"""Fewer lines are used if they take more than this."""
_MAX_QUOTED_LINES = 2000
"""A quote is a stray one if it stays open for more lines than this, or closes in the middle of a cell on another line.
Only its own line is then rejected."""

csv.field_size_limit(2**31 - 1)


def table_chunks(blocks: Iterator[Lines], name: str, reading: Reading) -> Iterator[Chunk]:
    """Detects the dialect from the first lines, and then yields a chunk for each block."""
    head = Lines(b"", 1, 0, [])
    for more in blocks:
        head = Lines(head.data + more.data, 1, head.count + more.count, head.rejects + more.rejects)
        if head.count >= _SNIFFED_LINES or (head.count > 1 and (not more.count or len(head.data) > _SNIFFED_BYTES)):
            break
    try:
        records = joined_records(head.data[: head.data.find(b"\n", _SNIFFED_BYTES) + 1 or None], _SNIFFED_LINES)
        dialect = sniff([record.decode().replace("\n", " ") for record in records], reading)
    except InputError as error:
        raise InputError(str(head.rejects[0]) if head.rejects else f"{name}: {error}") from None
    if dialect.header:
        dialect = replace(dialect, preamble=dialect.preamble + records[dialect.preamble - 1].count(b"\n"))
    data = head.data.split(b"\n", dialect.preamble)[-1]
    first, origin, held = dialect.preamble + 1, f"{name} line", b""
    for block in chain([Lines(data, first, head.count - dialect.preamble, head.rejects)], blocks, [None]):
        data = held + (block.data if block else b"")
        count = held.count(b"\n") + (block.count if block else 0)
        chunk: Chunk | None = Chunk(skipped=Counter(blank=count))
        used = count
        if not is_blank(data):
            data = _single_spaced(data) if dialect.separator == WHITESPACE else data
            chunk = _parse_regular(data, count, dialect, origin, first)
        if chunk is None:
            chunk, used = _parse_by_line(data.decode().split("\n")[:-1], dialect, origin, first, last=block is None)
        held, first = data.split(b"\n", used)[-1] if used < count else b"", first + used
        if block and block.rejects:
            chunk.rejects.extend(block.rejects)
            chunk.skipped["blank"] -= len(block.rejects)
        yield chunk


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    if data.startswith(b" ") or b"  " in data or b" \n" in data or b"\n " in data:
        return re.sub(rb" +", b" ", data).replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
    return data


def _parse_regular(data: bytes, count: int, dialect: Dialect, origin: str, first: int) -> Chunk | None:
    """Parses a block with Arrow. Returns None unless every line is one row of data."""
    if not count:
        return Chunk()
    separator, starts = dialect.separator.encode(), [mark.encode() for mark in COMMENTS]
    if dialect.separator != WHITESPACE:
        starts = [mark + b" " for mark in starts]
    if any(mark[:1] in data and (data.startswith(mark) or b"\n" + mark in data) for mark in starts):
        return None
    if b'"' in data and (separator + b' "' in data or b'\n "' in b"\n" + data or data.count(b'"') % 2):
        return None
    spare = max(data[: data.find(b"\n")].count(separator) + 1 - len(dialect.columns), 0) * (b'"' not in data)
    extra, wanted = [f"\0{k}" for k in range(spare)], dialect.layout.columns
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=dialect.columns + extra, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.separator),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted + extra, pa.string()),
                include_columns=wanted + extra,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = {name: table[name].chunk(0) for name in wanted} if table[0].num_chunks == 1 else {}
    if len(table) != count or not columns or any(pc.any(pc.not_equal(table[name], "")).as_py() for name in extra):
        return None
    # An empty first name may be a blank row, and the header's may be the header again.
    lead = wanted[0]
    suspects = ["", " ", *dialect.header[dialect.columns.index(lead) :][:1]]
    if any(pc.any(pc.equal(columns[lead], suspect)).as_py() for suspect in suspects):
        return None
    lines = cache(lambda: data.split(b"\n"))
    rows = Rows(dialect.layout, columns.__getitem__, lambda k: lines()[k], origin, first + np.arange(count))
    return Chunk([with_preset(rows)])


def _parse_by_line(lines: list[str], dialect: Dialect, origin: str, first: int, last: bool) -> tuple[Chunk, int]:
    """Parses a block line by line. Returns the chunk and the number of lines used.

    Unless the block is the `last`, a record whose quote is still open at the end is left for the next block.
    """
    wanted = {name: dialect.columns.index(name) for name in dialect.layout.columns}
    width, needed = len(dialect.columns), max(wanted.values()) + 1
    rows, spans, rejects, skipped = [], [], [], Counter[str]()
    used = 0
    end = len(lines)
    for k in compress(range(len(lines)), map(str.strip, lines, repeat(f" \t{dialect.separator}"))):
        if k < used:
            continue
        if k > used:
            skipped["blank"] += k - used
        line = lines[k]
        cells, length = _record(lines, k, dialect.separator) if '"' in line else (line.split(dialect.separator), 1)
        fits = cells is not None and len(cells) >= needed and not "".join(cells[width:]).strip()
        if line.startswith(COMMENTS) and (dialect.separator == WHITESPACE or line[1:2] == " " or not fits):
            skipped["comment"], length = skipped["comment"] + 1, 1
        elif cells is None and not last and len(lines) - k < _MAX_QUOTED_LINES:
            end = used = k
            break
        elif cells and not "".join(cells).strip(" \t\xa0\x1a"):
            skipped["blank"] += 1
        elif cells is None or not fits:
            fault = f"it has {len(cells or ())} fields; expected {width}"
            fault = "a quote is not closed" if cells is None or length > 1 else fault
            rejects.append(Reject(origin, first + k, 0, "malformed_row", fault, line.encode()))
            length = 1
        elif dialect.header and [cell.strip(" \ufeff") for cell in cells[:width]] == dialect.header:
            skipped["header"] += 1
        else:
            rows.append(cells)
            spans.append(slice(k, k + length))
        used = k + length
    skipped["blank"] += end - used
    columns = {name: pa.array([cells[at] for cells in rows], pa.string()) for name, at in wanted.items()}
    places = first + np.array([span.start for span in spans], np.int64)
    table = Rows(dialect.layout, columns.__getitem__, lambda row: "\n".join(lines[spans[row]]).encode(), origin, places)
    return Chunk([with_preset(table)], rejects, skipped), end


def _record(lines: list[str], k: int, separator: str) -> tuple[list[str] | None, int]:
    """Returns the cells of the record that starts at line `k`, and its number of lines. None if it does not end,
    and no cells if its quotes do not pair up."""
    available = min(len(lines) - k, _MAX_QUOTED_LINES)
    text = chain((lines[j] + "\n" for j in range(k, k + available)), [""])
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    cells = next(reader)
    if reader.line_num > available:
        return None, 1
    if reader.line_num > 1:
        try:
            next(csv.reader(lines[k : k + reader.line_num], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            return [], reader.line_num
    return cells, reader.line_num
