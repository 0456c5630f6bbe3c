"""A table's separator, header and layout, from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import Layout, Unrecognised, listed, recognise
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import parse_time

WHITESPACE = " "
COMMENTS = ("#", "%")
_SEPARATORS = ("\t", ",", ";", "|", WHITESPACE)
_LONGEST_PREAMBLE = 30
_LONGEST_LINE = 2**16
_NUMBER = re.compile(r"-?[\d.]+")
_HEADING = re.compile(r"user|node|name|team|player|account|author|opponent|^col|id$|^[a-z]$", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """`preamble` counts the lines before the first row of data."""

    separator: str
    columns: list[str]
    layout: Layout
    preamble: int
    header: list[str]


def split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _cells(line: str, separator: str) -> list[str]:
    cells = [cell.strip() for cell in split(line[:_LONGEST_LINE], separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sniff(lines: list[str], reading: Reading) -> Dialect:
    """Raises InputError where a guess could be wrong."""
    body = [line for line in lines if line.strip(" \t,;|") and not line.lstrip().startswith(COMMENTS)]
    separator, width = _separator(body or lines, len(reading.columns))
    start = lines.index(body[0]) if body else len(lines)
    if reading.columns:
        if body and width != len(reading.columns):
            raise InputError(f"--columns names {len(reading.columns)} columns, but the rows have {width}")
        columns, header = unique(list(reading.columns)), _cells(body[0], separator) if body else []
        named = [cell.lower() for cell in header] == [name.lower() for name in columns] or _is_header(header)
        return Dialect(separator, columns, recognise(columns, reading), start + named, header * named)
    if found := _header(lines[: start + _LONGEST_PREAMBLE], separator, width, reading):
        return found
    rows = [cells for line in body if len(cells := _cells(line, separator)) == width]
    if not rows:
        raise InputError("it holds no rows")
    if _could_be_header(rows):
        try:
            recognise(unique(rows[0]), reading)
        except Unrecognised as error:
            raise InputError(f"{error}, or name the columns of a file that has no header with --columns") from None
    plain = _plain_columns(rows, konect=any(line.startswith("%") for line in lines[:start]))
    if plain is None or reading.kind == "matches":
        example = ",".join([*["source", "target", "time"], *(f"extra{k}" for k in range(1, width))][: max(width, 2)])
        raise InputError(
            f"there is no header, and it is not plain what {listed(rows[0])} are; name them, as in --columns {example}"
        )
    return Dialect(separator, plain, recognise(plain, reading), start, [])


def unique(names: list[str]) -> list[str]:
    """Duplicates become name#1 and name#2."""
    names = [name or "unnamed" for name in names]
    total, seen = Counter(names), Counter[str]()
    for k, name in enumerate(names):
        seen[name] += 1
        names[k] = f"{name}#{seen[name]}" if total[name] > 1 else name
    return names


def _separator(lines: list[str], expected: int) -> tuple[str, int]:
    """The first separator that gives most rows one width, and that width."""
    ranked = []
    for separator in _SEPARATORS:
        widths = Counter(len(_cells(line, separator)) for line in lines)
        width = max(widths, key=lambda width: (width > 1, widths[width], width), default=0)
        share = sum(count for cells, count in widths.items() if cells > 1) / max(len(lines), 1)
        ranked.append(((share > 0.5, share > 0.5 and width == expected, share <= 0.5 and share), separator, width))
    _, separator, width = max(ranked, key=lambda entry: entry[0])
    if separator == "\t" and all(_NUMBER.fullmatch(word) for line in lines for word in line.split()):
        return ranked[-1][1:]
    return separator, width


def _header(lines: list[str], likely: str, width: int, reading: Reading) -> Dialect | None:
    """The first line that names an event's fields. Prose in a title or comment can do so by chance."""
    for number, line in enumerate(lines):
        commented = line.startswith(COMMENTS)
        for separator in dict.fromkeys([likely, *_SEPARATORS[:-1]]):
            cells = _cells(line, separator)
            if commented and cells and len(cells[0]) > 1:
                cells[0] = cells[0][1:].strip()
            elif commented and separator == WHITESPACE:
                cells = cells[1:]
            if len(cells) < 2 or ((commented or separator == WHITESPACE) and len(cells) != width):
                continue
            try:
                return Dialect(separator, unique(cells), recognise(unique(cells), reading), number + 1, cells)
            except Unrecognised:
                if _is_header(cells):
                    raise
    return None


def _is_header(cells: list[str]) -> bool:
    try:
        recognise(cells, Reading())
    except InputError as error:
        return not isinstance(error, Unrecognised)
    return True


def _could_be_header(rows: list[list[str]]) -> bool:
    first, rest = rows[0], rows[1:]
    others = {cell for row in rest for cell in row}
    if any(_NUMBER.fullmatch(cell) or _is_time(cell) or cell in others for cell in first):
        return False

    def has_digit(cells: list[str]) -> bool:
        return any(character.isdigit() for cell in cells for character in cell)

    if rest and all(_NUMBER.fullmatch(cell) for cell in rest[0]):
        return True
    unlike = len(rest) >= 20 or has_digit(rest[0] if rest else []) or any(map(_HEADING.search, first))
    return len(first) > 2 or (unlike and not has_digit(first))


def _is_time(cell: str) -> bool:
    """Small numbers may be weights or scores."""
    try:
        parse_time(cell, day_first=True)
    except ValueError:
        return False
    return not _NUMBER.fullmatch(cell) or len(cell.split(".")[0]) >= 9


def _plain_columns(rows: list[list[str]], konect: bool) -> list[str] | None:
    timed = [sum(map(_is_time, column[:50])) > 0.8 * len(column[:50]) for column in zip(*rows, strict=True)]
    if konect and 2 < len(timed) <= 4:
        return ["source", "target", "weight", "time"][: len(timed)]
    if len(timed) == 2 or (len(timed) == 3 and timed[2]):
        return ["source", "target", "time"][: len(timed)]
    return None
