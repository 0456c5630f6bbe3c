"""Gathers a topic's records, and decodes them into batches of events."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.merge import LOOK_AHEAD, Queue, merged_order
from shiftwatch.connectors.kafka.partitions import (
    Partitions,
    checksum_key,
    checksum_of,
    newest_key,
    offset_key,
    size_of,
)
from shiftwatch.connectors.reading.formats.json.envelopes import with_headers
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.values.expansion import bounded_parts
from shiftwatch.connectors.reading.values.validate import validate_part
from shiftwatch.connectors.wire.batch import Batch, Reject, joined, numbers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.rejects import refusals
from shiftwatch.connectors.wire.times import LATEST
from shiftwatch.core.units import NO_TIME

if TYPE_CHECKING:
    from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry

_GATHER_SECONDS = 0.15
"""How long records are gathered into one batch, since a batch has a fixed cost however small it is."""
_UNAWAITED_GATHER_SECONDS = 0.75
_MAX_GATHER_BYTES = 2**22
"""Gathering stops at this size, which bounds a batch's memory and the work between two commits."""
_MAX_QUEUE_BYTES = 2**24
"""A partition is paused while more than this waits to be merged."""
_MAX_EXPANDED_BYTES = 2**26
"""Once the lists and weights of gathered records expand to this, the records after them are fetched again later."""
_OVERHEAD_BYTES = 400
"""An estimate of the memory that a record takes besides its value."""
_value, _offset, _key, _timestamp, _headers = map(attrgetter, ("value", "offset", "key", "timestamp", "headers"))


class Reader:
    """Reads assigned partitions into batches, either one batch per partition or merged into one."""

    def __init__(self, topic: Topic, reading: Reading, registry: "SchemaRegistry | None" = None) -> None:
        self.partitions = Partitions(topic)
        self.reading = reading
        self.registry = registry
        self.unreadable: Reject | None = None
        """The first reject in a sample of the topic, if the sample held no event."""
        self.is_awaited = True
        """While no thread waits for the next batch, gathering it goes on for longer."""
        self.on_streams: Callable[[int, list[str], bool], None] | None = None
        """Called for decoded events with their partition, their streams, and whether all are keyed by stream."""
        self._newest_taken: dict[int, int] = {}
        """By partition: the latest Kafka timestamp, without the records that wait to be merged."""
        self._queues: dict[int, Queue] = {}

    def close(self) -> None:
        self.partitions.close()

    def resume(self, position: Mapping[str, Any], partitions: Iterable[int]) -> None:
        """Starts reading these partitions from a source position. One that it lacks is read from its start."""
        self.partitions.resume(position, partitions)
        self._queues = {partition: Queue() for partition in self.partitions.assigned}
        self._newest_taken = dict(self.partitions.newest)

    def chunk(self, records: list[Any]) -> Chunk:
        """Decodes the records of one partition into rows."""
        origin = f"{self.partitions.topic.name} partition {records[0].partition} offset"
        if not (self.registry or any(map(_headers, records))):
            return message_chunk(list(map(_value, records)), origin, list(map(_offset, records)), self.reading)
        values = {}
        rejects = []
        for record in records:
            try:
                value = self.registry.as_json(record.value, record.headers) if self.registry else record.value
                values[record.offset] = with_headers(value, record.headers or ())
            except ValueError as error:
                rejects.append(Reject(origin, record.offset, 0, "undecodable", str(error), record.value))
        chunk = message_chunk(list(values.values()), origin, list(values), self.reading)
        chunk.rejects.extend(rejects)
        return chunk

    def keyed(self) -> dict[int, Batch]:
        """Reads a topic that is keyed by stream. Returns a batch for each partition that had records or a tick."""
        batches = {partition: self._finished(*own) for partition, own in self._decoded(keyed=True).items()}
        for partition in self.partitions.assigned:
            self._add_tick(batches, partition, [partition])
        return batches

    def merged(self) -> dict[int, Batch]:
        """Reads all partitions as one sequence. Returns one batch under the key 0, if there are records or a tick."""
        batches = {0: batch} if (batch := self._merged_batch()) else {}
        if self.partitions.assigned:
            self._add_tick(batches, 0, list(self.partitions.assigned))
        return batches

    def _merged_batch(self) -> Batch | None:
        if len(self.partitions.assigned) > 1:
            batch = self._take_ready(self._fill_queues())
            self._note_queues()
            return batch
        decoded = next(iter(self._decoded(keyed=False).values()), None)
        return self._finished(*decoded) if decoded else None

    def _fill_queues(self) -> float:
        """Fetches into the queues. Returns the time as of which `unfinished` holds."""
        asked_at = time.monotonic()
        if any(queue.records for queue in self._queues.values()):
            # A partition that seems to have nothing more may have grown since it was last fetched.
            self.partitions.ask_for_ends()
        for partition, (records, batch) in self._decoded(keyed=False).items():
            self._queues[partition].add(records, batch, time.monotonic())
        return asked_at

    def _take_ready(self, now: float) -> Batch | None:
        """Takes the records that are ready from the queues, as one batch."""
        queues = list(self._queues.values())
        unfinished = self.partitions.unfinished()
        order = merged_order(queues, [k for k, partition in enumerate(self._queues) if partition in unfinished], now)
        parts = []
        ranks = []
        for number in np.unique(order).tolist():
            own = np.flatnonzero(order == number)
            records, part = queues[number].take(len(own))
            parts.append(self._finished(records, part))
            ranks.append(own[np.searchsorted(list(map(_offset, records)), numbers(part.events, "place"))])
        if not parts:
            return None
        batch = joined(parts)
        rows = np.argsort(np.concatenate(ranks), kind="stable")
        batch.events = batch.events.take(rows)
        batch.arrivals = np.concatenate([part.arrivals for part in parts if part.arrivals is not None])[rows]
        return batch

    def _note_queues(self) -> None:
        """Counts the waiting records as unread, and pauses the partitions that have many."""
        consumer = self.partitions.consumer
        for partition, queue in self._queues.items():
            size = len(queue.records) * (_OVERHEAD_BYTES + len(queue.records[-1].value or b"")) if queue.records else 0
            is_full = size + queue.events.nbytes > _MAX_QUEUE_BYTES and len(queue.records) > LOOK_AHEAD
            throttle = consumer.pause if is_full else consumer.resume
            throttle(self.partitions.assigned[partition])
            self.partitions.lags[partition] = self.partitions.lags.get(partition, 0) + len(queue.records)
            if queue.records:
                self.partitions.positions[partition] = queue.records[0].offset

    def _add_tick(self, batches: dict[int, Batch], task: int, partitions: list[int]) -> None:
        if tick := self.partitions.ticks.take(task, partitions, self.partitions.positions):
            batches.setdefault(task, Batch()).tick = tick

    @property
    def _gather_seconds(self) -> float:
        return _GATHER_SECONDS if self.is_awaited else _UNAWAITED_GATHER_SECONDS

    def _gather(self) -> dict[int, list[Any]]:
        found = defaultdict[int, list[Any]](list)
        size = 0
        began = time.monotonic()
        while size < _MAX_GATHER_BYTES and time.monotonic() - began < self._gather_seconds:
            for partition, records in self.partitions.poll().items():
                found[partition] += records
                size += size_of(records)
        self.partitions.check_stalls()
        self.partitions.unfinished()
        return found

    def _finished(self, records: list[Any], batch: Batch) -> Batch:
        """Gives the batch of one partition's records its position, its gaps and its times of arrival."""
        partition = records[0].partition
        sent = np.array(list(map(_timestamp, records)), np.int64)
        self._newest_taken[partition] = max(self._newest_taken.get(partition, -1), int(sent.max()))
        batch.position = {
            offset_key(partition): records[-1].offset + 1,
            newest_key(partition): self._newest_taken[partition],
            checksum_key(partition): checksum_of(records[-1]),
        }
        batch.gaps = self.partitions.gaps.pop(partition, 0)
        rows = np.searchsorted(list(map(_offset, records)), numbers(batch.events, "place"))
        batch.arrivals = np.where((sent > 0) & (sent <= LATEST // 1000), 1000 * sent, NO_TIME)[rows]
        return batch

    def _decoded(self, keyed: bool) -> dict[int, tuple[list[Any], Batch]]:
        found = self._gather()
        return {p: self.decode(records, keyed, _MAX_EXPANDED_BYTES // len(found)) for p, records in found.items()}

    def decode(self, records: list[Any], keyed: bool, room: int = _MAX_EXPANDED_BYTES) -> tuple[list[Any], Batch]:
        """Validates as many records of one partition as expand to `room` bytes. Returns them, and their batch.

        If `keyed`, rejects an event whose key is not its stream.
        """
        partition = records[0].partition
        offsets = list(map(_offset, records))
        parts = bounded_parts(self.chunk(records), self.reading, room, whole_messages=True)
        part = next(parts)
        if rest := next(parts, None):
            places = [place for rows in rest.rows for place in rows.places[:1]] + [r.place for r in rest.rejects]
            self.partitions.seek(self.partitions.assigned[partition], int(min(places)))
            self.partitions.unfinished()
            return self.decode(records[: offsets.index(min(places))], keyed, room)
        batch = validate_part(part, self.reading)
        self.partitions.newest[partition] = max(self.partitions.newest.get(partition, -1), *map(_timestamp, records))
        if (keyed or self.on_streams) and len(batch.events):
            keys = pa.array(list(map(_key, records)), pa.binary())
            keys = keys.take(np.searchsorted(offsets, numbers(batch.events, "place")))
            right = pc.equal(keys, batch.events["stream"].dictionary_decode().cast(pa.binary())).fill_null(False)
            if self.on_streams:
                streams = pc.unique(batch.events["stream"].dictionary_decode().filter(right)).to_pylist()
                self.on_streams(partition, streams, not right.false_count)
            if keyed and right.false_count:
                fault = "its key is not its stream, in a topic that is keyed by stream"
                batch.rejects += refusals(batch.events.filter(pc.invert(right)), "wrong_key", fault)
                batch.events = batch.events.filter(right)
        return records, batch
