"""The parts that exhibits are made of. They read only events before the alert, so batches do not matter."""

import numpy as np

from shiftwatch.core.arrays import Array, Floats, Ids, Ints
from shiftwatch.core.live.ledger import Ledger

POINTS = 48
_EXAMPLES = _PARTIES = 5
_SHOWN = ("times", "first", "second", "outcomes", "margins")


def bounds_around(ledger: Ledger, start: int, now: int, least: int, points: int = POINTS) -> Ints:
    """Stretches of equal length until now, from well before `start`, which is a bound if the ledger has it."""
    begin = max(start - max(2 * (now - start), least), ledger.floor(now))
    start, width = min(max(start, begin), now), max((now - begin) // points, 1)
    earlier = np.arange(start, begin - 1, -width)[::-1]
    return np.unique(np.append(earlier, np.linspace(start, now, max((now - start) // width, 1) + 1).astype(np.int64)))


def means(values: Array, bounds: Ints) -> Floats:
    """`values` start at the first bound."""
    return np.asarray(np.add.reduceat(values, bounds[:-1] - bounds[0], dtype=np.float64) / np.diff(bounds))


def times_at(ledger: Ledger, indices: Ints, now: int) -> Ints:
    floor = ledger.floor(now)
    return np.asarray(ledger.get("times", floor, now)[np.minimum(indices, now - 1) - floor])


def examples(ledger: Ledger, places: Ints, now: int) -> dict[str, list[float]]:
    """A few of these events, from the first to the last."""
    floor, chosen = ledger.floor(now), places[np.linspace(0, len(places) - 1, min(len(places), _EXAMPLES)).astype(int)]
    return {
        name: ledger.get(name, floor, now)[chosen - floor].tolist() for name in _SHOWN if name in ledger.buffer.columns
    }


def busiest(ends: Ids, most: int = _PARTIES) -> tuple[tuple[int, int], ...]:
    nodes, counts = np.unique(ends, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:most]
    return tuple(zip(nodes[order].tolist(), counts[order].tolist(), strict=True))
