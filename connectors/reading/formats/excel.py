"""Decodes Excel workbooks. A sheet is read as the CSV that it would be saved as."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime, time
from itertools import chain, islice
from typing import Any, BinaryIO

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.formats.csv.reader import table_chunks
from shiftwatch.connectors.reading.formats.text import PIECE_BYTES, lines, too_large
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.events import Reading

_RECORD_END = re.compile(rb"</(\w+:)?(row|si)>")
"""Matches the end of a sheet's row, or of a shared text."""
_UNREAD_PARTS = re.compile("media/|pivotCache/|calcChain|embeddings/|drawings/|vbaProject|model/")
"""Matches the parts of a workbook that are not read."""
_MAX_UNPACKED_BYTES = 2**31
"""A workbook that unzips to more than this is refused."""
_EXACT_BELOW = 10**15
"""Excel keeps 15 digits. A number from this size up is written in scientific notation, so that its rounding shows."""


def is_workbook(file: BinaryIO) -> bool:
    with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def workbook_chunks(file: BinaryIO, name: str, reading: Reading) -> Iterator[Chunk]:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{name} unpacks to more than the limit of 2 GB; save it as CSV")
    try:
        _check_records(file, name, reading.max_record_bytes)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            yield from _chunks(_choose_sheet(book.worksheets, name, reading), name, reading)
    except InputError:
        raise
    except Exception as error:
        # The library raises whatever its parsers do.
        raise InputError(
            f"{name}: the workbook is damaged ({str(error) or type(error).__name__}); save it as CSV"
        ) from None


def _check_records(file: BinaryIO, name: str, limit: int) -> None:
    """Refuses a workbook in which one row, one text or a part that is read whole unpacks to more than the limit."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.file_size <= limit or _UNREAD_PARTS.search(member.filename):
                continue
            with archive.open(member) as part:
                length = 0
                while piece := part.read(min(PIECE_BYTES, limit)):
                    length = 0 if _RECORD_END.search(piece) else length + len(piece)
                    if length >= limit:
                        raise InputError(f"{name}: in {member.filename}, {too_large(limit)}")


def _choose_sheet(sheets: list[Any], name: str, reading: Reading) -> Any:
    """Returns the sheet that --sheet names, or else the only one with events, or the first if none has any."""
    options = {sheet.title: sheet for sheet in sheets}
    if reading.sheet is None and len(sheets) > 1:
        with_events = {title: sheet for title, sheet in options.items() if _has_events(sheet, name, reading)}
        options = with_events or dict(islice(options.items(), 1))
    if reading.sheet in options or (reading.sheet is None and len(options) == 1):
        return options[reading.sheet or next(iter(options))]
    fault = "several sheets of events" if reading.sheet is None else f"no sheet {reading.sheet}"
    choices = " or ".join(shell_option("--sheet", title) for title in options)
    raise InputError(f"{name} has {fault}; choose with {choices}")


def _has_events(sheet: Any, name: str, reading: Reading) -> bool:
    with suppress(InputError):
        chunk = next(_chunks(sheet, name, reading))
        return any(len(rows.places) > 1 or rows.places[0] > 1 for rows in chunk.rows if len(rows.places))
    return False


def _chunks(sheet: Any, name: str, reading: Reading) -> Iterator[Chunk]:
    return table_chunks(lines(_as_csv(sheet, reading.max_record_bytes), name, reading), name, reading)


def _as_csv(sheet: Any, limit: int) -> Iterator[bytes]:
    # Some programs write the wrong size, and rows beyond it would be lost.
    sheet.reset_dimensions()
    rows, size, width = list[list[str]](), 0, 0
    for row in chain(sheet.iter_rows(values_only=True), [None]):
        if row is not None:
            # Many cells can share one long text. Enough of such a row is kept for it to be rejected as too long.
            cells = []
            length = 0
            for value in row:
                cells.append(_cell(value))
                length += len(value) if isinstance(value, str) else 0
                if length > limit:
                    cells = ["".join(cells).ljust(limit + 1)]
                    break
            rows.append(cells)
            size, width = size + length + 8 * max(width, len(row), 1), max(width, len(row))
        if rows and (row is None or size >= PIECE_BYTES):
            csv.writer(text := io.StringIO(), delimiter="\t").writerows(own + [""] * (width - len(own)) for own in rows)
            yield text.getvalue().encode(errors="replace")
            rows, size = [], 0


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return str(value.date() if value.time() == time() else value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.14E}" if not abs(value) < _EXACT_BELOW else str(int(value) if value == int(value) else value)
    return "" if value is None else " ".join(str(value).splitlines())
