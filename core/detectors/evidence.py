"""The parts that exhibits are made of. They read only events before the alert, so batches do not matter."""

import numpy as np

from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.native.arrays import Array, Floats, Ints

POINTS = 48
_EXAMPLES = PARTIES = 5
_SHOWN = ("times", "first", "second", "outcomes", "margins")


def bounds_around(buffer: EventBuffer, start: int, now: int, least: int, points: int = POINTS) -> Ints:
    """Stretches of equal length until now, from well before `start`, which is a bound if the ledger has it."""
    begin = max(start - max(2 * (now - start), least), buffer.oldest_index(now))
    start, width = min(max(start, begin), now), max((now - begin) // points, 1)
    parts = max((now - start) // width, 1)
    later = start + np.arange(now == start, parts + 1) * (now - start) // parts
    return np.concatenate([np.arange(start - (start - begin) // width * width, start, width), later])


def means(values: Array, bounds: Ints) -> Floats:
    """`values` start at the first bound."""
    return np.asarray(np.add.reduceat(values, bounds[:-1] - bounds[0], dtype=np.float64) / (bounds[1:] - bounds[:-1]))


def times_at(buffer: EventBuffer, indices: Ints, now: int) -> Ints:
    oldest = buffer.oldest_index(now)
    return np.asarray(buffer.get("times", oldest, now)[np.minimum(indices, now - 1) - oldest])


def examples(buffer: EventBuffer, places: Ints, now: int) -> dict[str, list[float]]:
    """A few of these events, from the first to the last."""
    oldest, count = buffer.oldest_index(now), min(len(places), _EXAMPLES)
    chosen = places[[k * (len(places) - 1) // max(count - 1, 1) for k in range(count)]] - oldest
    return {name: buffer.get(name, oldest, now)[chosen].tolist() for name in _SHOWN if name in buffer.storage.columns}
