"""Makes room at a limit on streams or names, by choosing those that have been idle longest.

The choice is made at the event that finds no room, so it does not depend on where batches end.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.name_table import UNKNOWN, NameTable

MIN_IDLE_EVENTS = 10_000
"""What has had an event more recently than this is in use. It is better to reject a newcomer than to forget that."""
LOOK_AHEAD_EVENTS = 4096
"""Near a limit, this number of events are checked at a time."""


def min_forgotten(limit: int) -> int:
    """The fewest streams or names that are forgotten at once, since doing so costs as much as many events."""
    return limit // 100 + 1


def rows_without_room(known: NameTable, names: pa.Array, rows: Ints, limit: int) -> Ints:
    """The rows that have a new name, from the first whose name is past the limit. `rows` has each name's row."""
    new = np.flatnonzero(known.ids(text_buffers(names), 0) == UNKNOWN)
    # Codes go by order of appearance, as ids do.
    is_past = pc.dictionary_encode(names.take(new)).indices.to_numpy() >= limit - known.remembered
    return np.unique(rows[new[np.logical_or.accumulate(is_past)]])


def idlest(last_used: Array, may_go: Flags, most: int) -> Ints:
    """The numbers of at most `most` of those that may go, longest idle first."""
    numbers = np.flatnonzero(may_go)
    return numbers[np.argsort(last_used[numbers], kind="stable")[:most]]


def kth_smallest(values: Array, k: int, default: int) -> int:
    """The `k`th smallest value, counted from 1, but no more than `default`."""
    return min(int(np.partition(values, k - 1)[k - 1]), default) if len(values) >= k else default
