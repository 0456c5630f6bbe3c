"""Judges the kind of values in each column of a table, from its first rows."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations

from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.wire.events import ABSENT
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.units import SECOND

NUMBER = re.compile(r"[+-]?[\d.]+")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)? ?([ap]m?)?", re.IGNORECASE)
_FLAGS = {"0", "1", "true", "false", "yes", "no", "y", "n", "0.0", "1.0"}
_MIN_MATCHING_SHARE = 0.8
"""A column holds a kind of value if at least this share of its cells do."""
_MIN_OVERLAP = 0.5
"""Two columns can be the sides if at least this share of the smaller set of names is in both."""
_MAX_TESTED_VALUES = 40
"""The most values of a column that `Profile.holds` tests."""
_MAX_COLUMNS = 200
"""The most columns that are profiled."""
PLAUSIBLE_TIMES = range(631_152_000 * SECOND, 2_208_988_800 * SECOND)
"""A number is taken for a Unix time only in this range, 1990 to 2040, in microseconds."""


def is_time(cell: str) -> bool:
    """Whether a cell is a time. A number must be a plausible date, since small numbers may be weights or scores."""
    if not any(map(str.isdigit, cell)):
        return False
    for day_first in (True, False):
        with suppress(ValueError):
            time = parse_time(cell, day_first)
            is_number = NUMBER.fullmatch(cell) and cell.count(".") < 2
            return not is_number or time in PLAUSIBLE_TIMES or (len(cell) == 8 and abs(time) > 10**14)
    return False


def _accepted_by(parse: Callable[[str], object]) -> Callable[[str], bool]:
    """Turns a parser into a test of whether a cell parses."""

    def accepts(cell: str) -> bool:
        try:
            parse(cell)
        except ValueError:
            return False
        return True

    return accepts


class Profile:
    """A sample of each column's cells. Methods such as `times` and `scores` test whether a column holds that kind.

    With no cells, as for JSON, no column is known to hold anything.
    """

    def __init__(self, cells: Mapping[str, list[str]] | None = None) -> None:
        self.cells = dict(list((cells or {}).items())[:_MAX_COLUMNS])

    def values(self, column: str) -> list[str]:
        """Returns the column's cells that are not missing."""
        return [cell for cell in self.cells.get(column, ()) if cell.lower() not in ABSENT]

    def holds(self, column: str, test: Callable[[str], object]) -> bool:
        """Whether most of the column's values pass `test`."""
        values = self.values(column)[:_MAX_TESTED_VALUES]
        return bool(values) and sum(bool(test(value)) for value in values) >= _MIN_MATCHING_SHARE * len(values)

    def lacks(self, column: str, test: Callable[[str], object]) -> bool:
        """Whether the column has values, and too few of them pass `test`."""
        return bool(self.values(column)) and not self.holds(column, test)

    def times(self, column: str) -> bool:
        return self.holds(column, is_time)

    def clocks(self, column: str) -> bool:
        return self.holds(column, _CLOCK.fullmatch)

    def numbers(self, column: str) -> bool:
        return self.holds(column, NUMBER.fullmatch)

    def flags(self, column: str) -> bool:
        return bool(values := self.values(column)) and {value.lower() for value in values} <= _FLAGS

    def scores(self, column: str) -> bool:
        is_score = _accepted_by(results.score)
        return self.holds(column, lambda cell: len(cell) <= 12 and is_score(cell)) and not self.times(column)

    def scorelines(self, column: str) -> bool:
        is_scoreline = _accepted_by(results.scoreline)
        return self.holds(column, is_scoreline) and any(map(str.isdigit, "".join(self.values(column))))

    def results(self, column: str) -> bool:
        """Whether the column could hold results: it has at most three distinct words, or one that is a known result."""
        words = set(self.values(column))
        return len(words) <= 3 or any(map(_accepted_by(lambda cell: results.result(cell, {})), words))

    def venues(self, column: str) -> bool:
        return self.holds(column, lambda cell: cell.lower() in results.VENUES)

    def goes_with(self, column: str, key: str) -> bool:
        """Whether the column has one value for each of `key`'s, which repeat."""
        keys, cells = self.cells.get(key, []), self.cells.get(column, [])
        return len(set(zip(keys, cells, strict=False))) == len(set(keys)) <= len(keys) / 2

    def varies(self, column: str) -> bool:
        return len(set(self.values(column))) > 1

    def overlap(self, one: str, other: str) -> float:
        """Returns the share of the smaller column's distinct values that the other column has too."""
        ours, theirs = set(self.values(one)), set(self.values(other))
        return len(ours & theirs) / max(min(len(ours), len(theirs)), 1)

    def sides(self) -> tuple[str, str] | None:
        """Returns the two columns that look most like an event's sides, if any do. Words are preferred to numbers."""

        def fit(pair: tuple[str, str]) -> tuple[bool, bool]:
            rows = list(zip(*(self.cells[column] for column in pair), strict=True))
            apart = sum(a != b for a, b in rows) >= _MIN_MATCHING_SHARE * len(rows)
            return apart and self.overlap(*pair) >= _MIN_OVERLAP, not self.numbers(pair[0])

        kinds = (self.times, self.clocks, self.flags, self.scorelines, self.venues)
        names = [column for column in self.cells if self.varies(column) and not any(kind(column) for kind in kinds)]
        best = max(combinations(names[:30], 2), key=fit, default=None)
        return best if best and fit(best)[0] else None

    def winner(self, sides: tuple[str, str]) -> str | None:
        """Returns a column that names the winner: it mostly repeats one of the sides, and not always the same one."""
        for column, cells in self.cells.items():
            hits = [sum(map(str.__eq__, cells, self.cells[side])) for side in sides]
            if column not in sides and min(hits) and 2 * sum(hits) > len(cells):
                return column
        return None
