"""What a table's columns hold, judged from its first rows."""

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
# A column holds a kind of thing if this much of it does. Half of a side's names turn up on the other side.
_MOST, _SHARED = 0.8, 0.5
_JUDGED, _MOST_COLUMNS = 40, 200
# A number is taken for a Unix time only between 1990 and 2040.
_PLAUSIBLE = range(631_152_000 * SECOND, 2_208_988_800 * SECOND)


def is_time(cell: str) -> bool:
    """Small numbers may be weights or scores."""
    if not any(map(str.isdigit, cell)):
        return False
    for day_first in (True, False):
        with suppress(ValueError):
            time = parse_time(cell, day_first)
            return not NUMBER.fullmatch(cell) or time in _PLAUSIBLE or (len(cell) == 8 and abs(time) > 10**14)
    return False


def _reads(parse: Callable[[str], object]) -> Callable[[str], bool]:
    def reads(cell: str) -> bool:
        try:
            parse(cell)
        except ValueError:
            return False
        return True

    return reads


class Profile:
    """With no cells, as for JSON, no column is known to hold anything."""

    def __init__(self, cells: Mapping[str, list[str]] | None = None) -> None:
        self.cells = dict(list((cells or {}).items())[:_MOST_COLUMNS])

    def values(self, column: str) -> list[str]:
        return [cell for cell in self.cells.get(column, ()) if cell.lower() not in ABSENT]

    def holds(self, column: str, test: Callable[[str], object]) -> bool:
        values = self.values(column)[:_JUDGED]
        return bool(values) and sum(bool(test(value)) for value in values) >= _MOST * len(values)

    def lacks(self, column: str, test: Callable[[str], object]) -> bool:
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
        return self.holds(column, lambda cell: len(cell) <= 12 and _reads(results.score)(cell)) and not self.times(
            column
        )

    def scorelines(self, column: str) -> bool:
        return self.holds(column, _reads(results.scoreline)) and any(map(str.isdigit, "".join(self.values(column))))

    def results(self, column: str) -> bool:
        words = set(self.values(column))
        return len(words) <= 3 or any(map(_reads(lambda cell: results.result(cell, {})), words))

    def venues(self, column: str) -> bool:
        return self.holds(column, lambda cell: cell.lower() in results.VENUES)

    def varies(self, column: str) -> bool:
        return len(set(self.values(column))) > 1

    def overlap(self, one: str, other: str) -> float:
        """The part of the smaller set of names that the other column has too."""
        ours, theirs = set(self.values(one)), set(self.values(other))
        return len(ours & theirs) / max(min(len(ours), len(theirs)), 1)

    def sides(self) -> tuple[str, str] | None:
        """The two columns that are most like the sides of one set of names. Words come before numbers."""

        def fit(pair: tuple[str, str]) -> tuple[bool, bool]:
            rows = list(zip(*(self.cells[column] for column in pair), strict=True))
            apart = sum(a != b for a, b in rows) >= _MOST * len(rows)
            return apart and self.overlap(*pair) >= _SHARED, not self.numbers(pair[0])

        kinds = (self.times, self.clocks, self.flags, self.scorelines, self.venues)
        names = [column for column in self.cells if self.varies(column) and not any(kind(column) for kind in kinds)]
        best = max(combinations(names[:30], 2), key=fit, default=None)
        return best if best and fit(best)[0] else None

    def winner(self, sides: tuple[str, str]) -> str | None:
        """A column that mostly repeats one side or the other, and not always the same."""
        for column, cells in self.cells.items():
            hits = [sum(map(str.__eq__, cells, self.cells[side])) for side in sides]
            if column not in sides and min(hits) and 2 * sum(hits) > len(cells):
                return column
        return None
