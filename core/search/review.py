"""Reviews changes that were found in any way: it keeps those at which the estimates clearly differ."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from math import inf

from shiftwatch.core.results import MIN_VISIBLE_MOVE, Estimate, Position

Estimates = Mapping[str, Estimate]
Sides = Callable[[int, int, int], tuple[Estimates, Estimates]]
"""Given a start, a cut and an end: the estimates before the cut, and after it."""


def clarity(before: Estimates, after: Estimates) -> float:
    """It is positive if some estimate moves visibly, and beyond its intervals."""
    return max(
        min(max(new.low - old.high, old.low - new.high), abs(new.value - old.value) - MIN_VISIBLE_MOVE)
        for old, new in ((before[name], after[name]) for name in before.keys() & after.keys())
    )


def clear_cuts(changes: Iterable[Position], start: int, end: int, shortest: int, sides: Sides) -> list[Position]:
    """The changes that divide a range into clearly different segments. The least clear are dropped first."""

    @cache
    def clarity_at(left: int, cut: int, right: int) -> float:
        return clarity(*sides(left, cut, right)) if min(cut - left, right - cut) >= shortest else -inf

    kept = [own for own in changes if start + shortest <= own.index <= end - shortest]
    kept.sort(key=lambda own: own.index)
    while kept:
        bounds = [start, *(own.index for own in kept), end]
        clarities = [clarity_at(*bounds[k : k + 3]) for k in range(len(kept))]
        if min(clarities) > 0:
            break
        del kept[clarities.index(min(clarities))]
    return kept
