"""Detects a table's separator, header and layout from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.aliases import ALIASES, KNOWN_NAMES, name_key
from shiftwatch.connectors.reading.columns.dates import Samples, holds, is_time
from shiftwatch.connectors.reading.columns.questions import with_examples
from shiftwatch.connectors.reading.columns.recognition import Unrecognised, recognise, table_preset
from shiftwatch.connectors.reading.layout import MAX_COLUMNS, Layout, check_width
from shiftwatch.connectors.wire.events import Condition, Reading
from shiftwatch.core.event_kind import EDGES

WHITESPACE = " "
"""The separator that stands for any run of spaces and tabs."""
COMMENTS = ("#", "%")
csv.field_size_limit(2**31 - 1)
_SEPARATORS = ("\t", ",", ";", "|", WHITESPACE)
"""The separators that are tried, in order of preference."""
_MAX_PREAMBLE_LINES = 30
"""How far past any leading comments the header is searched for."""
_MAX_LINE_CHARS = 2**20
"""The most characters of a line that detection looks at."""
_NUMBER = re.compile(r"-?[\d.]+")
_JSON_MEMBER = re.compile(r'([\w. ]+=)?[\[{ ]*"[^",;\t]*" *:')
"""The start of a line of JSON that has a key, perhaps as the value of a variable."""
_MAX_SAMPLED_COLUMNS = 200
_HEADING = re.compile(r"user|node|name|team|player|account|author|opponent|^col|id$|^[a-z]$", re.IGNORECASE)
"""Matches a cell that looks like a column's name."""


@dataclass(frozen=True)
class Dialect:
    """How a delimited table is written.

    `preamble` counts the lines before the first row of data. `header` is the header's cells, if any, so that a repeated
    header can be skipped.
    """

    separator: str
    columns: list[str]
    layout: Layout
    preamble: int
    header: list[str]
    has_unnamed_columns: bool = False
    """Whether rows may go on beyond the last column. Otherwise a further cell shows that a row is misread."""


def split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _cells(line: str, separator: str) -> list[str]:
    """Splits a line into trimmed cells, without any empty ones at the end."""
    cells = [cell.strip() for cell in split(line[:_MAX_LINE_CHARS], separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sniff(lines: list[str], reading: Reading) -> Dialect:
    """Returns the dialect of a table that starts with `lines`. Raises InputError where a guess could be wrong."""
    body = [line for line in lines if line.strip(" \t,;|") and not line.lstrip().startswith(("# ", "% ", "#\t"))]
    body = [line for line in body if not line.startswith(COMMENTS)] or body
    for separator in _SEPARATORS[:-1]:
        if body and body[0].count(separator) >= MAX_COLUMNS:
            check_width(len(split(body[0], separator)))
    separator, width = _separator(body or lines, len(reading.columns))
    start = lines.index(body[0]) if body else len(lines)
    # A name may begin with the mark of a comment, as a hashtag does.
    while start and re.match(r"[#%]\S", lines[start - 1]) and len(_cells(lines[start - 1], separator)) == width:
        start -= 1
    if reading.columns:
        return _with_given_columns(lines, start, separator, width if body else len(reading.columns), reading)
    if found := _find_header(lines, start + _MAX_PREAMBLE_LINES, separator, width, reading):
        return found
    if any(map(_JSON_MEMBER.match, body[:_MAX_PREAMBLE_LINES])):
        raise InputError("it looks like JSON, but its first line does not begin JSON. Remove the text around it")
    rows = [cells for line in body if len(cells := _cells(line, separator)) == width]
    if not rows:
        raise InputError("it holds no rows")
    if _could_be_header(rows):
        try:
            recognise(unique(rows[0]), reading, _samples(unique(rows[0]), rows[1:]))
        except Unrecognised as error:
            surely_header = len(rows) > 2 and any(map(_NUMBER.fullmatch, rows[1]))
            hint = "" if surely_header else "; or name the columns of a file that has no header with --columns"
            raise InputError(f"{error}{hint}") from None
    return _without_header(rows, lines[:start], separator, reading)


def _with_given_columns(lines: list[str], start: int, separator: str, width: int, reading: Reading) -> Dialect:
    """Returns the dialect of a table whose columns --columns names. The last columns need no names."""
    rows = _rows(lines[start:], separator)
    if max([width, *map(len, rows)]) < len(reading.columns):
        raise InputError(f"--columns names {len(reading.columns)} columns, but the rows have {width}")
    columns = unique([*reading.columns, *(f"column{k + 1}" for k in range(len(reading.columns), width))])
    header = _cells(lines[start], separator) if rows else []
    given = list(reading.columns)
    repeats_names = [cell.lower() for cell in header[: len(given)]] == [name.lower() for name in given]
    has_header = repeats_names or _is_header(header)
    layout = recognise(columns, reading, _samples(columns, rows[has_header:]))
    return Dialect(
        separator, columns, layout, start + has_header, header if has_header else [], has_unnamed_columns=True
    )


def _without_header(rows: list[list[str]], comments: list[str], separator: str, reading: Reading) -> Dialect:
    """Returns the dialect of an edge list as SNAP and KONECT write them: two accounts, perhaps a value, perhaps a time.

    For any other table without a header, raises.
    """
    width = len(rows[0])
    last = [row[-1] for row in rows]
    is_konect = any(line.startswith("%") for line in comments)
    is_dated = width > 2 and (holds(last, is_time) or holds(last, re.compile(r"\d{9,}(\.\d*)?").fullmatch))
    has_value = width > 2 + is_dated and holds([row[2] for row in rows], re.compile(r"[-+]?[\d.]+").fullmatch)
    columns = ["source", "target"]
    if has_value and (is_dated or is_konect):
        columns.append("value")
    if is_dated or (is_konect and width == 4):
        columns.append("time")
    if len(columns) != width or reading.kind not in (None, EDGES) or holds([row[0] for row in rows], _is_date):
        examples = with_examples({str(number): cell for number, cell in enumerate(rows[0], 1)})
        remedy = "name them in order with --columns A,B,C, using fields such as source, target, home, away and time"
        raise InputError(f"there is no header to name the columns {examples}; {remedy}")
    # In KONECT's dynamic networks, a value of -1 takes an edge away.
    if "value" in columns and "dynamic" in "".join(comments[:1]):
        reading = replace(reading, where=(*reading.where, Condition("value", "!=", "-1")))
    return Dialect(separator, columns, recognise(columns, reading, _samples(columns, rows)), len(comments), [])


def _is_date(cell: str) -> bool:
    return not _NUMBER.fullmatch(cell) and is_time(cell)


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    kept = (
        line[:_MAX_LINE_CHARS] for line in lines if line.strip(" \t,;|") and not line.lstrip().startswith(("# ", "% "))
    )
    kept = (" ".join(line.split()) for line in kept) if separator == WHITESPACE else kept
    return [[cell.strip() for cell in row] for row in csv.reader(kept, delimiter=separator, skipinitialspace=True)]


def _samples(columns: list[str], rows: list[list[str]]) -> Samples:
    sampled = enumerate(columns[:_MAX_SAMPLED_COLUMNS])
    return {name: [row[k] if k < len(row) else "" for row in rows] for k, name in sampled}


def unique(names: list[str]) -> list[str]:
    """Makes column names unique: duplicates become name#1 and name#2, and an empty name becomes "unnamed"."""
    names = [name or "unnamed" for name in names]
    total = Counter(names)
    seen = Counter[str]()
    for k, name in enumerate(names):
        seen[name] += 1
        names[k] = f"{name}#{seen[name]}" if total[name] > 1 else name
    return names


def _separator(lines: list[str], expected: int) -> tuple[str, int]:
    """Returns the first separator that splits most lines, and the commonest number of cells that it gives.

    A separator that gives the `expected` number of cells is preferred.
    """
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


def _find_header(lines: list[str], max_lines: int, likely: str, width: int, reading: Reading) -> Dialect | None:
    """Returns the dialect from the first line that names an event's fields, or None.

    Prose can name fields by chance, so a comment or a line split on whitespace must also have the table's `width`.
    """
    mapped = set(map(name_key, dict(reading.mapping).values()))
    for number, line in enumerate(lines[:max_lines]):
        commented = line.startswith(COMMENTS)
        for separator in dict.fromkeys([likely, *_SEPARATORS[:-1]]):
            cells = _cells(line, separator)
            if commented and cells and len(cells[0]) > 1:
                cells[0] = cells[0][1:].strip()
            elif commented and separator == WHITESPACE:
                cells = cells[1:]
            if len(cells) < 2 or ((commented or separator == WHITESPACE) and len(cells) != width):
                continue
            if not (
                any(key in KNOWN_NAMES or key in mapped for key in map(name_key, cells)) or table_preset(cells, reading)
            ):
                continue
            rows = _rows(lines[number + 1 :], separator)
            # R leaves the column of row numbers out of the header.
            numbered = width == len(cells) + 1 and [row[0] for row in rows[:3]] == ["1", "2", "3"][: len(rows)]
            columns = unique(["", *cells] if numbered else cells)
            try:
                layout = recognise(columns, reading, _samples(columns, rows))
                return Dialect(separator, columns, layout, number + 1, [] if numbered else cells)
            except Unrecognised:
                if _is_header(cells):
                    raise
    return None


def _is_header(cells: list[str]) -> bool:
    """Whether the cells name an event's fields, even if ambiguously."""
    try:
        recognise(cells, Reading())
    except InputError as error:
        return not isinstance(error, Unrecognised)
    return True


def _could_be_header(rows: list[list[str]]) -> bool:
    """Whether the first row looks like column names rather than data."""
    first = rows[0]
    rest = rows[1:]
    others = {cell for row in rest for cell in row}
    if sum(name_key(cell) in ALIASES and cell not in others for cell in first) > 1:
        return True
    if any(_NUMBER.fullmatch(cell) or is_time(cell) or cell in others for cell in first):
        return False

    def has_digit(cells: list[str]) -> bool:
        return any(character.isdigit() for cell in cells for character in cell)

    if rest and all(_NUMBER.fullmatch(cell) for cell in rest[0]):
        return True
    if any(name_key(cell) in ALIASES for cell in first):
        return True
    unlike = len(rest) >= 20 or has_digit(rest[0] if rest else []) or any(map(_HEADING.search, first))
    return len(first) > 2 or (unlike and not has_digit(first))
