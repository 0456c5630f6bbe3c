"""Finds the values of kept columns whose share of the events moved most in an alert."""

from collections import Counter
from math import sqrt

from shiftwatch.connectors.wire import kept
from shiftwatch.connectors.wire.records import Breakdown
from shiftwatch.core.native.text import Text
from shiftwatch.core.results import MIN_VISIBLE_MOVE

_MAX_LISTED = 8
_MIN_Z_SCORE = 3.0
"""Standard errors by which a share must move, so that a column with many values does not fill the list by chance."""
_MIN_EVENTS = 5
"""A value that fewer events have on both sides is not listed."""


def breakdown(before: Text, during: Text) -> list[Breakdown]:
    """Compares two samples of events. The largest move is first."""
    if not (kept.has_columns(before) and kept.has_columns(during)):
        return []
    earlier, earlier_total = _counts(before)
    later, later_total = _counts(during)
    if not (earlier and later):
        return []
    moves = []
    for key in earlier.keys() | later.keys():
        if max(earlier[key], later[key]) < _MIN_EVENTS:
            continue
        old = earlier[key] / earlier_total
        new = later[key] / later_total
        pooled = (earlier[key] + later[key]) / (earlier_total + later_total)
        error = sqrt(pooled * (1 - pooled) * (1 / earlier_total + 1 / later_total))
        if abs(new - old) >= max(MIN_VISIBLE_MOVE, _MIN_Z_SCORE * error):
            moves.append(Breakdown(field=key[0], value=key[1], before=round(old, 4), after=round(new, 4)))
    moves.sort(
        key=lambda own: (-round(abs(own["after"] - own["before"]), 3), -own["after"], own["field"], own["value"])
    )
    return moves[:_MAX_LISTED]


def _counts(texts: Text) -> tuple[Counter[tuple[str, str]], int]:
    """The number of events with each value of each column, and the number of events."""
    listed = kept.as_list(texts)
    counts = Counter[tuple[str, str]]()
    for columns, events in Counter(map(kept.without_id, listed)).items():
        for key in kept.parsed(columns)[1].items():
            counts[key] += events
    return counts, len(listed)
