"""Finds a table's dates by their look, where no column has a known name for them."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from shiftwatch.connectors.reading.aliases import name_key
from shiftwatch.connectors.wire.events import ABSENT
from shiftwatch.connectors.wire.times import parse_time, serial_date
from shiftwatch.core.units import SECOND

Samples = Mapping[str, Sequence[str]]
"""The first cells of each column. JSON has none."""
NUMBER = re.compile(r"[+-]?[\d.]+")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)? ?([ap]m?)?", re.IGNORECASE)
PLAUSIBLE_TIMES = range(631_152_000 * SECOND, 2_208_988_800 * SECOND)
"""A number is taken for a Unix time only in this range, 1990 to 2040, in microseconds."""
_TIME_WORDS = re.compile("time|date|day|hour|utc|creat|stamp|when|start|kick|sent|posted|played|epoch")
"""A column of large numbers is taken for times only if its name matches this, since ids look the same."""
_OTHER_DATES = re.compile("birth|born|dob|updat|modif|retriev|scrap|fetch|edit|delet|join|regist|user|author|expir")
"""Matches the names of date columns that are not the event's time, such as a date of birth."""
_MIN_MATCHING_SHARE = 0.8
"""A column holds a kind of value if at least this share of its cells do."""
_MAX_TESTED_VALUES = 40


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


def holds(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    """Whether most of a column's values pass `test`."""
    values = [cell for cell in cells if cell.lower() not in ABSENT][:_MAX_TESTED_VALUES]
    return bool(values) and sum(bool(test(value)) for value in values) >= _MIN_MATCHING_SHARE * len(values)


def dated_columns(columns: Sequence[str], samples: Samples) -> list[str]:
    """Those of the columns that hold the events' dates, the likeliest first."""
    found = []
    for column in columns:
        cells = samples.get(column, ())
        is_named = _TIME_WORDS.search(name_key(column))
        may_be_dates = not _OTHER_DATES.search(name_key(column)) and (is_named or not holds(cells, NUMBER.fullmatch))
        if may_be_dates and holds(cells, is_time):
            found.append(column)
    return sorted(found, key=lambda column: not _TIME_WORDS.search(name_key(column)))


def dates_races(cells: Sequence[str], races: Sequence[str]) -> bool:
    """Whether a column called time holds when races were run. It more often holds how long each starter took."""
    is_one_per_race = len(set(zip(races, cells, strict=False))) == len(set(races)) <= len(races) / 2
    return holds(cells, is_time) or (holds(cells, serial_date) and is_one_per_race)
