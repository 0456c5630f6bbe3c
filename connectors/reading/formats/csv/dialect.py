"""A table's separator, header and layout, from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.columns.aliases import ALIASES, plain
from shiftwatch.connectors.reading.columns.profile import Profile, is_time
from shiftwatch.connectors.reading.columns.recognition import Unrecognised, recognise
from shiftwatch.connectors.reading.columns.suggestions import for_no_header, listed
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.wire.events import Condition, Reading
from shiftwatch.core.event_kind import MATCHES

WHITESPACE = " "
COMMENTS = ("#", "%")
_SEPARATORS = ("\t", ",", ";", "|", WHITESPACE)
_LONGEST_PREAMBLE = 30
_LONGEST_LINE = 2**16
_NUMBER = re.compile(r"-?[\d.]+")
_PLAIN = (["source", "target"], ["source", "target", "time"], ["source", "target", "weight", "time"])
_WORDS = {word for tiers in ALIASES.values() for tier in tiers for word in tier}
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
        return _named(lines, start, separator, width if body else len(reading.columns), reading)
    if found := _header(lines, start + _LONGEST_PREAMBLE, separator, width, reading):
        return found
    rows = [cells for line in body if len(cells := _cells(line, separator)) == width]
    if not rows:
        raise InputError("it holds no rows")
    if _could_be_header(rows):
        try:
            recognise(unique(rows[0]), reading, _profile(unique(rows[0]), rows[1:]))
        except Unrecognised as error:
            headless = (
                ""
                if len(rows) > 2 and any(map(_NUMBER.fullmatch, rows[1]))
                else "; or name the columns of a file that has no header with --columns"
            )
            raise InputError(f"{error}{headless}") from None
    return _headless(rows, lines[:start], separator, reading)


def _named(lines: list[str], start: int, separator: str, width: int, reading: Reading) -> Dialect:
    """The last columns need no names."""
    rows = _rows(lines[start:], separator)
    if max([width, *map(len, rows)]) < len(reading.columns):
        raise InputError(f"--columns names {len(reading.columns)} columns, but the rows have {width}")
    columns = unique([*reading.columns, *(f"column{k + 1}" for k in range(len(reading.columns), width))])
    header = _cells(lines[start], separator) if rows else []
    named = [cell.lower() for cell in header[: len(reading.columns)]] == [
        name.lower() for name in reading.columns
    ] or _is_header(header)
    layout = recognise(
        columns,
        reading,
        _profile(list(reading.columns) if len(set(reading.columns)) == len(reading.columns) else columns, rows[named:]),
    )
    if width > len(reading.columns):
        layout = replace(
            layout,
            doubts=(
                *layout.doubts,
                f"--columns names {len(reading.columns)} of {width} columns, and the rest are not used",
            ),
        )
    return Dialect(separator, columns, layout, start + named, header * named)


def _headless(rows: list[list[str]], comments: list[str], separator: str, reading: Reading) -> Dialect:
    konect = any(line.startswith("%") for line in comments) and 2 < len(rows[0]) <= 4
    options = for_no_header(_profile([str(k) for k in range(len(rows[0]))], rows), reading.kind)
    if len(rows[0]) == 3 and all(len(row[2].partition(".")[0]) >= 9 and _NUMBER.fullmatch(row[2]) for row in rows[:50]):
        options = [_PLAIN[1]]
    columns = _PLAIN[2][: len(rows[0])] if konect else _PLAIN[0] if len(rows[0]) == 2 else next(iter(options), [])
    if not (konect or columns in _PLAIN) or reading.kind is MATCHES:
        advice = " or ".join(f"--columns {','.join(option)}" for option in options) or "--columns"
        raise InputError(
            f"there is no header, and it is not plain what {listed(rows[0])} are; name them, as in {advice}"
        )
    # In KONECT's dynamic networks, a weight of -1 takes an edge away.
    if konect and "dynamic" in "".join(comments[:1]):
        reading = replace(reading, where=(*reading.where, Condition("weight", "!=", "-1")))
    return Dialect(separator, columns, recognise(columns, reading, _profile(columns, rows)), len(comments), [])


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    kept = (
        line[:_LONGEST_LINE] for line in lines if line.strip(" \t,;|") and not line.lstrip().startswith(("# ", "% "))
    )
    kept = (" ".join(line.split()) for line in kept) if separator == WHITESPACE else kept
    return [[cell.strip() for cell in row] for row in csv.reader(kept, delimiter=separator, skipinitialspace=True)]


def _profile(columns: list[str], rows: list[list[str]]) -> Profile:
    return Profile({name: [row[k] if k < len(row) else "" for row in rows] for k, name in enumerate(columns[:200])})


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


def _header(lines: list[str], reach: int, likely: str, width: int, reading: Reading) -> Dialect | None:
    """The first line that names an event's fields. Prose in a title or comment can do so by chance."""
    for number, line in enumerate(lines[:reach]):
        commented = line.startswith(COMMENTS)
        for separator in dict.fromkeys([likely, *_SEPARATORS[:-1]]):
            cells = _cells(line, separator)
            if commented and cells and len(cells[0]) > 1:
                cells[0] = cells[0][1:].strip()
            elif commented and separator == WHITESPACE:
                cells = cells[1:]
            if len(cells) < 2 or ((commented or separator == WHITESPACE) and len(cells) != width):
                continue
            if not any(
                plain(cell) in _WORDS or plain(cell) in map(plain, dict(reading.mapping).values()) for cell in cells
            ):
                continue
            rows = _rows(lines[number + 1 :], separator)
            # R leaves the column of row numbers out of the header.
            numbered = width == len(cells) + 1 and [row[0] for row in rows[:3]] == ["1", "2", "3"][: len(rows)]
            columns = unique([""] * numbered + cells)
            try:
                return Dialect(
                    separator,
                    columns,
                    recognise(columns, reading, _profile(columns, rows)),
                    number + 1,
                    cells * (not numbered),
                )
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
    if any(_NUMBER.fullmatch(cell) or is_time(cell) or cell in others for cell in first):
        return False

    def has_digit(cells: list[str]) -> bool:
        return any(character.isdigit() for cell in cells for character in cell)

    if rest and all(_NUMBER.fullmatch(cell) for cell in rest[0]):
        return True
    unlike = len(rest) >= 20 or has_digit(rest[0] if rest else []) or any(map(_HEADING.search, first))
    return len(first) > 2 or (unlike and not has_digit(first))
