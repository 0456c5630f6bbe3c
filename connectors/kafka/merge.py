"""Merges several partitions into one sequence, in which each stream's events are in order of event time.

Each partition keeps its own order, so that an offset says what has been read. Of the partitions' next records, the one
with the earliest Kafka timestamp names a stream, and that stream's earliest event goes first. Streams are not compared
by event time, since one may be live while another loads its history.
"""

import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import NO_EVENTS, Batch, Reject, joined, numbers
from shiftwatch.core.native.arrays import Flags, Ints, Row, Table, inline, kernel, row_type, subroutine
from shiftwatch.core.units import NO_TIME

MAX_WAIT_SECONDS = 0.4
"""How long a record waits for an older one to arrive on a partition that has nothing to fetch."""
LOOK_AHEAD = 32
"""A record that is later than most of this number of the next ones has a wrong time, and holds none of them up."""
_MAX_MERGED_EVENTS = 2**19
"""A merged batch ends with the record that brings it to this number of events."""
_KEY = row_type(offset=np.int64, sent=np.int64, stream=np.int64, time=np.int64, steps_back=np.bool_, fetched=np.float64)
"""What a record is merged by.

- `sent`: its Kafka timestamp, in milliseconds.
- `stream`, `time`: a checksum of its first event's stream, and that event's time. Without a time, that of sending.
- `steps_back`: whether that is before the time of the partition's previous record, as at the start of another history.
- `fetched`: when it was fetched, by the monotonic clock.
"""


@dataclass
class Queue:
    """One partition's waiting records, with their keys and what they decoded to."""

    records: list[Any] = field(default_factory=list)
    keys: Table = field(default_factory=lambda: np.zeros(0, _KEY))
    events: pa.RecordBatch = field(default_factory=lambda: NO_EVENTS)
    rejects: list[Reject] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    presets: set[str] = field(default_factory=set)
    last_time: int = NO_TIME

    def add(self, records: list[Any], batch: Batch, now: float) -> None:
        keys = _keys(records, batch.events, now)
        keys["steps_back"] = keys["time"] < np.append(self.last_time, keys["time"][:-1])
        self.last_time = keys["time"][-1] if records else self.last_time
        self.records += records
        self.keys = np.concatenate([self.keys, keys])
        self.events = joined([Batch(self.events), batch]).events
        self.rejects += batch.rejects
        self.skipped += batch.skipped
        self.presets |= batch.presets

    def take(self, count: int) -> tuple[list[Any], Batch]:
        """Removes the first `count` records. Returns them, and their batch."""
        last = self.keys["offset"][count - 1]
        events = int(np.searchsorted(numbers(self.events, "place"), last, "right"))
        batch = Batch(self.events[:events], [reject for reject in self.rejects if reject.place <= last], self.skipped)
        batch.presets = self.presets
        records = self.records[:count]
        self.records = self.records[count:]
        self.keys = self.keys[count:]
        self.events = self.events[events:]
        self.rejects = [reject for reject in self.rejects if reject.place > last]
        self.skipped = Counter()
        self.presets = set()
        return records, batch


def merged_order(queues: list[Queue], unfinished: Collection[int], now: float) -> Ints:
    """For each record that is ready, in order, the number of its queue.

    The `unfinished` queues have more records on the broker. The others had none at the time `now`.
    """
    keys = np.concatenate([queue.keys for queue in queues])
    ends = np.cumsum([len(queue.keys) for queue in queues])
    heads = np.append(0, ends[:-1])
    has_more = np.array([number in unfinished for number in range(len(queues))])
    order = np.zeros(len(keys), np.int64)
    order = order[: _merge(keys, heads, ends, has_more, now - MAX_WAIT_SECONDS, order)]
    events = np.zeros(len(order), np.int64)
    for number in np.unique(order).tolist():
        own = np.flatnonzero(order == number)
        totals = np.searchsorted(numbers(queues[number].events, "place"), queues[number].keys["offset"], "right")
        events[own] = np.diff(totals[: len(own)], prepend=0)
    return order[: np.searchsorted(np.cumsum(events), _MAX_MERGED_EVENTS) + 1]


def _keys(records: list[Any], events: pa.RecordBatch, now: float) -> Table:
    keys = np.zeros(len(records), _KEY)
    keys["offset"] = [record.offset for record in records]
    keys["sent"] = [record.timestamp for record in records]
    keys["time"] = NO_TIME
    keys["fetched"] = now
    places, firsts = np.unique(numbers(events, "place"), return_index=True)
    rows = np.searchsorted(keys["offset"], places)
    checksums = np.array([zlib.crc32(name.encode()) for name in events["stream"].dictionary.to_pylist()], np.int64)
    keys["stream"][rows] = checksums[events["stream"].indices.to_numpy()[firsts]]
    keys["time"][rows] = numbers(events, "time")[firsts]
    keys["time"] = np.where(keys["time"] == NO_TIME, _spread(keys["sent"]), keys["time"])
    return keys


def _spread(sent: Ints) -> Ints:
    """Kafka timestamps in microseconds. Equal ones are spread over their millisecond, so that partitions take turns."""
    starts = np.flatnonzero(np.append(True, sent[1:] != sent[:-1]))
    sizes = np.diff(starts, append=len(sent))
    ranks = np.arange(len(sent)) - np.repeat(starts, sizes)
    return np.asarray(1000 * sent + (1000 * ranks + 500) // np.repeat(sizes, sizes))


@subroutine
def _believed_time(keys: Table, row: int, end: int) -> int:
    """A record's time, or `NO_TIME` if most of its stream's next records are earlier."""
    earlier = later = 0
    for other in range(row + 1, min(row + 1 + LOOK_AHEAD, end)):
        if keys[other]["stream"] == keys[row]["stream"]:
            earlier += keys[other]["time"] < keys[row]["time"]
            later += keys[other]["time"] >= keys[row]["time"]
    return NO_TIME if earlier > later else int(keys[row]["time"])


@inline
def _is_sent_before(one: Row, other: Row) -> bool:
    """A fast producer sends many records in a millisecond, and then their events' times show the order."""
    return bool((one["sent"], one["steps_back"], one["time"]) < (other["sent"], other["steps_back"], other["time"]))


@subroutine
def _next_queue(keys: Table, heads: Ints, ends: Ints) -> int:
    """The queue whose record goes next, or -1 if all are empty."""
    first = -1
    for queue in range(len(heads)):
        if heads[queue] < ends[queue]:
            own = keys[heads[queue]]
            best = keys[heads[queue if first < 0 else first]]
            if first < 0 or _is_sent_before(own, best):
                first = queue
    chosen = first
    for queue in range(len(heads)):
        if heads[queue] < ends[queue]:
            own = keys[heads[queue]]
            if own["stream"] == keys[heads[first]]["stream"] and own["time"] < keys[heads[chosen]]["time"]:
                chosen = queue
    return chosen


@kernel
def _merge(keys: Table, heads: Ints, ends: Ints, has_more: Flags, overdue: float, order: Ints) -> int:
    """Fills `order`, and returns the number of records in it. One fetched before `overdue` has waited long enough."""
    for queue in range(len(heads)):
        for row in range(heads[queue], ends[queue]):
            keys[row]["time"] = _believed_time(keys, row, ends[queue])
    for count in range(len(order)):
        any_empty = any_overdue = False
        for queue in range(len(heads)):
            waiting = ends[queue] - heads[queue]
            if has_more[queue] and waiting <= LOOK_AHEAD:
                return count
            any_empty |= waiting == 0
            any_overdue |= waiting > 0 and keys[heads[queue]]["fetched"] <= overdue
        if any_empty and not any_overdue:
            return count
        order[count] = _next_queue(keys, heads, ends)
        heads[order[count]] += 1
    return len(order)
