"""Finds the streams of a shard that have been idle for longer than --forget-after, or that must make room for others.

A stream that has stopped has no time of its own, so the shard's watermark is used. One stream can move that alone, with
wrong or merely later dates. So the time counts only as far as two streams have reached, or as far as a tick shows.
"""

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.event_kind import KINDS
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.expiry import period_of
from shiftwatch.core.stream.stream_table import StreamTable
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.monitor.engine import room

MIN_STREAMS = 3
"""The fewest streams among which events can expire one: itself, and two that agree on the time."""


class StreamExpiry:
    """Checks for idle streams whenever the shard's watermark enters a new period. It has no state."""

    def __init__(self, seconds: float) -> None:
        self.span = int(seconds * SECOND)
        self.period = period_of(self.span)

    def checks(self, before: int, fronts: Ints) -> Ints:
        """The rows of a batch at which the watermark, which was at `before`, enters a later period."""
        return np.flatnonzero(np.diff(fronts // self.period, prepend=before // self.period) > 0)

    def next_check(self, table: StreamTable, checks: Ints, fronts: Ints, start: int) -> int | None:
        """The first of `checks`, from the row `start` on, at which any stream could be idle."""
        checks = checks[checks.searchsorted(start) :]
        oldest = min(self._oldest(table), int(fronts[start:].min()))
        possible = checks[fronts[checks] > oldest + self.span]
        return int(possible[0]) if len(possible) else None

    def due_time(self, table: StreamTable, front: int) -> int:
        """The earliest timestamp with which an event could expire one of the present streams."""
        if table.names.remembered < MIN_STREAMS:
            return NEVER
        return max(self._oldest(table) + self.span, (front // self.period + 1) * self.period)

    def agreed_time(self, table: StreamTable, front: int) -> int:
        """The watermark's front, but no later than two streams have reached. `NO_TIME` if there are too few."""
        latest = table.rows["latest"][~table.names.gone]
        return min(front, int(np.partition(latest, -2)[-2])) if len(latest) >= MIN_STREAMS else NO_TIME

    def idle(self, table: StreamTable, now: int) -> Ints:
        """The numbers of the streams that are idle at `now`. One without timestamps counts from its first check."""
        if now == NO_TIME:
            return np.zeros(0, np.int64)
        heard = table.rows["heard"]
        heard[heard == NO_TIME] = now
        return np.flatnonzero((heard < now - self.span) & ~table.names.gone)

    def _oldest(self, table: StreamTable) -> int:
        return int(table.rows["heard"][~table.names.gone].min(initial=NEVER))


def rows_with_room(table: StreamTable, events: pa.RecordBatch, times: Ints, count: int, limit: int) -> int:
    """How many of these events to route before making room. It is 0 if the first needs room, and some can be made.

    `times` is the time at each event, and `count` the number of events that the shard has routed so far.
    """
    streams = events["stream"].dictionary
    free = limit - table.names.remembered
    if len(streams) <= free or np.count_nonzero(table.numbers(text_buffers(streams), 0) == UNKNOWN) <= max(free, 0):
        return len(events)
    events = events[: room.LOOK_AHEAD_EVENTS]
    rows = room.rows_without_room(table.names, events["stream"].dictionary_decode(), np.arange(len(events)), limit)
    if len(rows) and rows[0] == 0:
        remembered = ~table.names.gone
        by_count = count + rows - room.MIN_IDLE_EVENTS > table.rows["used"][remembered].min()
        rows = rows[by_count | (times[rows] > _idle_from(table)[remembered].min())]
    return int(rows[0]) if len(rows) else len(events)


def idlest_streams(table: StreamTable, count: int, now: int, most: int) -> Ints:
    """The numbers of at most `most` streams that are not in use, by the count of events or by the time `now`."""
    is_idle = (table.rows["used"] < count - room.MIN_IDLE_EVENTS) | (_idle_from(table) < now)
    return room.idlest(table.rows["used"], is_idle & ~table.names.gone, most)


def _idle_from(table: StreamTable) -> Ints:
    """For each stream, the time after which it is idle however few events the others have had."""
    waits = np.array([kind.near_time for kind in KINDS])[table.rows["kind"]]
    return np.where(table.rows["heard"] == NO_TIME, NEVER, table.rows["heard"] + waits)
