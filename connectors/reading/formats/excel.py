"""Decodes Excel workbooks. A sheet is read as the CSV that it would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime, time
from itertools import islice
from typing import Any, BinaryIO

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.formats.csv.reader import table_chunks
from shiftwatch.connectors.reading.formats.text import lines
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.events import Reading

_CHUNK_ROWS = 20_000
"""The most rows that are converted to text at once."""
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
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            yield from _chunks(_choose_sheet(book.worksheets, name, reading), name, reading)
    except InputError:
        raise
    except Exception as error:
        # The library raises whatever its parsers do.
        raise InputError(f"{name}: the workbook is damaged ({error}); save it as CSV") from None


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
    return table_chunks(lines(_as_csv(sheet), name, reading), name, reading)


def _as_csv(sheet: Any) -> Iterator[bytes]:
    # Some programs write the wrong size, and rows beyond it would be lost.
    sheet.reset_dimensions()
    rows, width = sheet.iter_rows(values_only=True), 0
    while part := list(islice(rows, _CHUNK_ROWS)):
        width, text = max(width, *map(len, part)), io.StringIO()
        csv.writer(text, delimiter="\t").writerows([*map(_cell, row), *[""] * (width - len(row))] for row in part)
        yield text.getvalue().encode(errors="replace")


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return str(value.date() if value.time() == time() else value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.14E}" if not abs(value) < _EXACT_BELOW else str(int(value) if value == int(value) else value)
    return "" if value is None else " ".join(str(value).splitlines())
