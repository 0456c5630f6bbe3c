"""Helpers that build an alert's evidence: its chart and its example events.

They read only events before the alert, so the result does not depend on how the events were batched.
"""

from typing import Any

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints
from shiftwatch.core.stream.event_buffer import EventBuffer

CHART_POINTS = 48
"""The number of bins that a chart aims for."""
MIN_EDGES_BEFORE = 600
"""The fewest edges that a chart shows before a change, if the buffer holds them."""
SHARE_TITLES = {
    "target": ("Share of edges that went to {name}", "Sent it most"),
    "source": ("Share of edges that {name} sent", "Got most from it"),
}
"""By an account's role: the titles of its chart and of its list of parties."""
MAX_EXAMPLES = 5
"""The most example events in an alert's evidence."""
MAX_PARTIES = 5
"""The most accounts listed in an alert's evidence."""
_EXAMPLE_COLUMNS = ("first", "second", "lineups", "outcomes", "margins")
"""The buffer's columns that an example event shows besides its date, where the buffer has them."""


def bounds_around(buffer: EventBuffer, start: int, now: int, min_before: int, points: int = CHART_POINTS) -> Ints:
    """The boundaries of about `points` bins of nearly equal length, from well before `start` until `now`.

    At least `min_before` events precede `start`, and `start` is a boundary, as far as the buffer reaches back.
    """
    begin = max(start - max(2 * (now - start), min_before), buffer.oldest_index(now))
    start = min(max(start, begin), now)
    width = max((now - begin) // points, 1)
    parts = max((now - start) // width, 1)
    later = start + np.arange(now == start, parts + 1) * (now - start) // parts
    return np.concatenate([np.arange(start - (start - begin) // width * width, start, width), later])


def means(values: Array, bounds: Ints) -> Floats:
    """The mean of `values` in each bin. `values[0]` belongs to the event at `bounds[0]`."""
    return np.asarray(np.add.reduceat(values, bounds[:-1] - bounds[0], dtype=np.float64) / (bounds[1:] - bounds[:-1]))


def times_at(buffer: EventBuffer, indices: Ints, now: int) -> Ints:
    """The dates of buffered events. An index of `now` gives the last event's."""
    return buffer.dates(np.minimum(indices, now - 1), now)


def matching_examples(matching: Flags, cut: int) -> Ints:
    """The positions of the matching edges since `cut`. If there are none, as in a silence, the last ones before."""
    since = cut + matching[cut:].nonzero()[0]
    return since if len(since) else matching.nonzero()[0][-MIN_EDGES_BEFORE:]


def examples(buffer: EventBuffer, indices: Ints, now: int) -> dict[str, list[Any]]:
    """The columns of a few of the events at `indices`, evenly spaced from the first to the last."""
    oldest = buffer.oldest_index(now)
    count = min(len(indices), MAX_EXAMPLES)
    chosen = indices[[k * (len(indices) - 1) // max(count - 1, 1) for k in range(count)]] - oldest
    columns = [name for name in _EXAMPLE_COLUMNS if name in buffer.storage.columns]
    dates = {"times": buffer.dates(chosen + oldest, now).tolist()}
    return dates | {name: buffer.get(name, oldest, now)[chosen].tolist() for name in columns}
