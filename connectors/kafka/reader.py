"""Reads a topic's partitions, from the offsets that the state gives."""

import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from kafka import TopicPartition, errors

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.merge import LOOK_AHEAD, Queue, merged_order
from shiftwatch.connectors.kafka.progress import STALL_SECONDS, StallDetector
from shiftwatch.connectors.kafka.ticks import TopicTicks
from shiftwatch.connectors.reading.formats.json.envelopes import with_headers
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.values.expansion import bounded_parts
from shiftwatch.connectors.reading.values.validate import validate_part
from shiftwatch.connectors.ticker import TICK_SECONDS, wall_time
from shiftwatch.connectors.wire.batch import Batch, Reject, by_stream, joined, numbers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.rejects import refusals
from shiftwatch.connectors.wire.times import LATEST
from shiftwatch.core.units import NO_TIME

if TYPE_CHECKING:
    from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.15
"""How long records are gathered into one batch, since a batch has a fixed cost however small it is."""
_MAX_POLL_RECORDS = 2000
"""The most records that one poll returns."""
_MAX_GATHER_BYTES = 2**22
"""Gathering stops at this size, which bounds a batch's memory and the work between two commits."""
_MAX_QUEUE_BYTES = 2**24
"""A partition is paused while more than this waits to be merged."""
_MAX_EXPANDED_BYTES = 2**26
"""Once the lists and weights of gathered records expand to this, the records after them are fetched again later."""
_OVERHEAD_BYTES = 400
"""An estimate of the memory that a record takes besides its value."""
_SAMPLE_SECONDS = 5
"""The longest time spent sampling the start of a topic."""
_INSPECTED_RECORDS = 100_000
"""Roughly the most records that `sample_chunks` reads, over all partitions."""
_TIMEOUT_MS = 5000
"""The wait for the broker to answer a query about offsets."""
_OTHERS_TIMEOUT_MS = 1000
"""The wait for the end offsets of other workers' partitions. Without them there is no tick, but reading goes on."""
_value, _offset, _key, _timestamp, _headers = map(attrgetter, ("value", "offset", "key", "timestamp", "headers"))


def offset_key(partition: int) -> str:
    """Returns the key under which a source position stores the partition's next offset."""
    return f"partition {partition}"


def newest_key(partition: int) -> str:
    """Returns the key under which a source position stores the latest timestamp read from the partition."""
    return f"newest {partition}"


def checksum_key(partition: int) -> str:
    """Returns the key under which a source position stores the checksum of the partition's last record."""
    return f"checksum {partition}"


def position_in(position: Mapping[str, Any], partitions: Iterable[int]) -> dict[str, Any]:
    """Returns the part of a source position that is about these partitions."""
    keys = (key(partition) for partition in partitions for key in (offset_key, newest_key, checksum_key))
    return {key: position[key] for key in keys if key in position}


def _size(records: list[Any]) -> int:
    return len(records) + sum(map(len, filter(None, map(_value, records))))


def _checksum(record: Any) -> int:
    return zlib.crc32(record.value or b"", record.timestamp % 2**32)


def sample_chunks(topic: Topic, reading: Reading, registry: "SchemaRegistry | None") -> list[Chunk]:
    """Decodes the first records of each partition, without joining a group."""
    try:
        with closing(topic.admin()) as admin:
            described = topic.describe(admin)
        if not described:
            raise InputError(f"the topic {topic.name} does not exist")
        with closing(Reader(topic, reading, registry)) as reader:
            by_partition = reader.first_records(described[0], _INSPECTED_RECORDS // described[0] + 1)
            return [reader.chunk(records) for records in by_partition.values()]
    except (errors.KafkaError, OSError) as error:
        raise RunError(topic.trouble(error)) from None


class Reader:
    """Reads assigned partitions into batches, either one batch per partition or merged into one.

    `lags` is each partition's number of unread records, and `stall` is a message while a partition is stalled.
    """

    def __init__(self, topic: Topic, reading: Reading, registry: "SchemaRegistry | None" = None) -> None:
        self.topic = topic
        self.reading = reading
        self.registry = registry
        self.stall: str | None = None
        self.unreadable: Reject | None = None
        """The first reject in a sample of the topic, if the sample held no event."""
        self.is_awaited = True
        """While no thread waits for the next batch, gathering it goes on for longer."""
        self._progress = StallDetector()
        self._checked = 0.0
        self._newest = dict[int, int]()
        self._newest_taken: dict[int, int] = {}
        """By partition: like `_newest`, the latest Kafka timestamp, but without the records that wait to be merged."""
        self.consumer = self._connect()
        self._connected_at = time.monotonic()
        self.lags: dict[int, int] = {}
        self._partitions: dict[int, Any] = {}
        self._earliest: dict[Any, int] = {}
        self._ends: dict[Any, int] = {}
        self._poll_records = 1
        """The most records in the next poll. It follows their size, since a poll cannot be bounded in bytes."""
        self._queues: dict[int, Queue] = {}
        self._gaps = defaultdict[int, int](int)
        self._ticks = TopicTicks()
        self._positions = dict[int, int]()
        self._starts: dict[Any, int] = {}
        """By partition: the offset at which a new consumer would start. A stalled one may be unable to say."""
        self._last_polled: dict[int, tuple[int, int]] = {}
        """By partition: the offset and checksum of the last record polled since a seek. A new consumer checks it."""
        self._unverified: dict[int, tuple[int, int | None]] = {}
        """By partition: the offset and checksum of the last record that the state has read, until it is seen again."""
        self.on_streams: Callable[[int, list[str], bool], None] | None = None
        """Called for decoded events with their partition, their streams, and whether all are keyed by stream."""

    def _connect(self) -> Any:
        return self.topic.consumer(auto_offset_reset="none")

    def close(self) -> None:
        self.consumer.close(timeout_ms=500)

    def assign(self, offsets: Mapping[int, int | None], newest: Mapping[int, int] | None = None) -> None:
        """Starts reading these partitions from these offsets. An offset of None is the earliest.

        `newest` is the latest timestamp already read from each partition.
        """
        self._partitions = {partition: TopicPartition(self.topic.name, partition) for partition in offsets}
        self._queues = {partition: Queue() for partition in offsets}
        self._progress = StallDetector()
        self._newest = dict(newest or {})
        self._newest_taken = dict(self._newest)
        self.lags = {}
        self.stall = None
        self._positions = {}
        self._starts = {}
        self._last_polled = {}
        self._unverified = {}
        self.consumer.unsubscribe()
        if offsets:
            self.consumer.assign(assigned := list(self._partitions.values()))
            self._earliest = earliest = self.consumer.beginning_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            # A fetch session reports a partition's end only when it moves, and may be older than this assignment.
            self._ends = self.consumer.end_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            for partition, at in self._partitions.items():
                offset = offsets[partition]
                self._seek(at, earliest[at] if offset is None else offset)

    def resume(self, position: Mapping[str, Any], partitions: Iterable[int]) -> None:
        """Starts reading these partitions from a source position.

        Each one's last record is fetched again. If it is no longer the same, the log was cut back and has grown again.
        """
        offsets = {partition: position.get(offset_key(partition)) for partition in partitions}
        self.assign(offsets, {partition: position.get(newest_key(partition), -1) for partition in offsets})
        for partition, offset in offsets.items():
            at = self._partitions[partition]
            if offset and newest_key(partition) in position and self._earliest[at] < offset <= self._ends[at]:
                self._unverified[partition] = offset - 1, position.get(checksum_key(partition))
                self._seek(at, offset - 1)

    def first_records(self, partitions: int, each: int) -> dict[int, list[Any]]:
        """Returns up to `each` records from the start of every partition."""
        self.assign(dict.fromkeys(range(partitions)))
        found = defaultdict[int, list[Any]](list)
        deadline = time.monotonic() + _SAMPLE_SECONDS
        while time.monotonic() < deadline and any(len(found.get(p, ())) < each for p in self._unfinished()):
            for partition, records in self._poll().items():
                found[partition] += records[: each - len(found[partition])]
                if len(found[partition]) == each:
                    self.consumer.pause(self._partitions[partition])
        self.assign({})
        return dict(sorted(found.items()))

    def keyed_by_stream(self, partitions: int) -> bool | None:
        """Whether the first events are keyed by stream, with each stream in one partition. None if there are none."""
        self.assign(dict.fromkeys(range(partitions)))
        deadline = time.monotonic() + _SAMPLE_SECONDS
        good = 0
        bad = 0
        unseen = set(self._partitions)
        partitions_of = defaultdict[str, set[int]](set)
        fault = None
        while time.monotonic() < deadline and (unseen or not good + bad):
            for partition, records in self._poll().items():
                _, batch = self._decode(records, keyed=True)
                good = good + len(batch.events)
                bad = bad + sum(r.reason == "wrong_key" for r in batch.rejects)
                fault = fault or next(iter(batch.rejects), None)
                for name, _, _ in by_stream(batch.events):
                    partitions_of[name].add(partition)
                unseen.discard(partition)
            unseen &= self._unfinished()
        self.assign({})
        self.unreadable = None if good + bad else fault
        # A stream in two partitions can be kept whole only by merging them.
        return good > 9 * bad and all(len(own) == 1 for own in partitions_of.values()) if good + bad else None

    def chunk(self, records: list[Any]) -> Chunk:
        """Decodes the records of one partition into rows."""
        origin = f"{self.topic.name} partition {records[0].partition} offset"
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
        for partition in self._partitions:
            self._add_tick(batches, partition, [partition])
        return batches

    def merged(self) -> dict[int, Batch]:
        """Reads all partitions as one sequence. Returns one batch under the key 0, if there are records or a tick."""
        batches = {0: batch} if (batch := self._merged_batch()) else {}
        if self._partitions:
            self._add_tick(batches, 0, list(self._partitions))
        return batches

    def _merged_batch(self) -> Batch | None:
        if len(self._partitions) > 1:
            batch = self._take_ready(self._fill_queues())
            self._note_queues()
            return batch
        decoded = next(iter(self._decoded(keyed=False).values()), None)
        return self._finished(*decoded) if decoded else None

    def _fill_queues(self) -> float:
        """Fetches into the queues. Returns the time as of which `_unfinished` holds."""
        asked_at = time.monotonic()
        if any(queue.records for queue in self._queues.values()):
            # A partition that seems to have nothing more may have grown since it was last fetched.
            self._ends = self.consumer.end_offsets(list(self._partitions.values()), timeout_ms=4 * _TIMEOUT_MS)
        for partition, (records, batch) in self._decoded(keyed=False).items():
            self._queues[partition].add(records, batch, time.monotonic())
        return asked_at

    def _take_ready(self, now: float) -> Batch | None:
        """Takes the records that are ready from the queues, as one batch."""
        queues = list(self._queues.values())
        unfinished = self._unfinished()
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
        for partition, queue in self._queues.items():
            size = len(queue.records) * (_OVERHEAD_BYTES + len(queue.records[-1].value or b"")) if queue.records else 0
            is_full = size + queue.events.nbytes > _MAX_QUEUE_BYTES and len(queue.records) > LOOK_AHEAD
            throttle = self.consumer.pause if is_full else self.consumer.resume
            throttle(self._partitions[partition])
            self.lags[partition] = self.lags.get(partition, 0) + len(queue.records)
            if queue.records:
                self._positions[partition] = queue.records[0].offset

    def _add_tick(self, batches: dict[int, Batch], task: int, partitions: list[int]) -> None:
        if tick := self._ticks.take(task, partitions, self._positions):
            batches.setdefault(task, Batch()).tick = tick

    def _gather(self) -> dict[int, list[Any]]:
        found = defaultdict[int, list[Any]](list)
        size = 0
        began = time.monotonic()
        while size < _MAX_GATHER_BYTES and time.monotonic() - began < _GATHER_SECONDS * (1 if self.is_awaited else 5):
            for partition, records in self._poll().items():
                found[partition] += records
                size += _size(records)
        if self._partitions and time.monotonic() - self._checked > TICK_SECONDS:
            self._check_stalls()
        self._unfinished()
        return found

    def _check_stalls(self) -> None:
        """Reconnects after a stall, and prepares the ticks. It asks for the ends, since fetches may be stuck."""
        asked_at = wall_time()
        self._ends = self.consumer.end_offsets(list(self._partitions.values()), timeout_ms=4 * _TIMEOUT_MS)
        with suppress(errors.KafkaError):
            every = self.consumer.partitions_for_topic(self.topic.name) or ()
            others = [TopicPartition(self.topic.name, p) for p in every if p not in self._partitions]
            ends = self._ends | (self.consumer.end_offsets(others, timeout_ms=_OTHERS_TIMEOUT_MS) if others else {})
            self._ticks.note_ends({at.partition: end for at, end in ends.items()}, asked_at)
        self._checked = time.monotonic()
        paused = self.consumer.paused()
        wanted = {partition: at for partition, at in self._partitions.items() if at not in paused}
        positions = {partition: self.consumer.position(at, timeout_ms=50) for partition, at in wanted.items()}
        stalled = self._progress.stalled(positions, {p: self._ends[at] for p, at in wanted.items()}, self._checked)
        how = f"has records, but none was read for {STALL_SECONDS:.0f} s"
        self.stall = f"partition {stalled[0]} {how}" if stalled else None
        if stalled and self._checked - self._connected_at > STALL_SECONDS:
            log.warning(f"{self.topic.name} {self.stall}. Connecting again.")
            self._reconnect()

    def _reconnect(self) -> None:
        """Goes on with a new consumer. What has been read is kept, so a tight quota cannot undo all progress."""
        paused = self.consumer.paused()
        consumer = self._connect()
        self.close()
        self.consumer = consumer
        self._connected_at = time.monotonic()
        self._unverified |= self._last_polled
        consumer.assign(list(self._starts))
        consumer.pause(*paused)
        for at, offset in self._starts.items():
            consumer.seek(at, offset)

    def _seek(self, at: Any, offset: int) -> None:
        self.consumer.seek(at, offset)
        self._starts[at] = offset
        self._last_polled.pop(at.partition, None)

    def _poll(self) -> dict[int, list[Any]]:
        """Polls once. If a partition's records have expired or been truncated, skips ahead and counts a gap."""
        if not self._partitions:
            time.sleep(_GATHER_SECONDS)
            return {}
        try:
            polled = self.consumer.poll(50, self._poll_records).items()
            if sizes := [_size(records) / len(records) for _, records in polled if records]:
                self._poll_records = min(2 * self._poll_records, int(_MAX_GATHER_BYTES / max(sizes)) // 4 + 1)
                self._poll_records = min(self._poll_records, _MAX_POLL_RECORDS)
            for at, last in ((at, records[-1]) for at, records in polled if records):
                self._starts[at] = last.offset
                self._last_polled[at.partition] = (last.offset, _checksum(last))
            return {at.partition: new for at, records in polled if (new := self._verified(at, records))}
        except errors.OffsetOutOfRangeError as error:
            for at, offset in error.args[0].items():
                earliest = self.consumer.beginning_offsets([at], timeout_ms=_TIMEOUT_MS)[at]
                if self._unverified.pop(at.partition, None) and earliest > offset:
                    self._seek(at, offset + 1)
                elif earliest > offset:
                    self._skip_to(at, earliest, f"{earliest - offset:,} records expired unread")
                else:
                    self._skip_to(at, self._first_unread(at), "the log was cut back")
        except errors.LogTruncationError as error:
            for at, divergence in error.divergent_offsets.items():
                self._skip_to(at, divergence.offset if divergence else self._first_unread(at), "the log was cut back")
        return {}

    def _verified(self, at: Any, records: list[Any]) -> list[Any]:
        """Returns polled records without the one that was fetched again as a check. Returns none if it has changed."""
        if not (records and (known := self._unverified.pop(at.partition, None))):
            return records
        first = records[0]
        (offset, checksum) = known
        is_same = first.timestamp <= self._newest[at.partition] if checksum is None else checksum == _checksum(first)
        if first.offset == offset and is_same:
            return records[1:]
        # If the record is missing, it was either compacted away, or replaced by one that readers do not see.
        if (unread := self._first_unread(at)) > offset and first.offset != offset:
            return records
        self._skip_to(at, min(unread, offset), "the log was cut back, and has grown again")
        return []

    def _first_unread(self, at: Any) -> int:
        """Returns the offset to resume from in a truncated log.

        Only a record that is newer than all those already read is sure to be unread.
        """
        end = self.consumer.end_offsets([at], timeout_ms=_TIMEOUT_MS)[at]
        newest = self._newest.get(at.partition, -1)
        found = self.consumer.offsets_for_times({at: newest + 1}, timeout_ms=_TIMEOUT_MS)[at] if newest >= 0 else None
        return int(found.offset if found else end)

    def _skip_to(self, at: Any, offset: int, cause: str) -> None:
        log.warning(f"{at.topic} partition {at.partition}: {cause}. Going on from offset {offset}.")
        self._seek(at, offset)
        self._ends |= self.consumer.end_offsets([at], timeout_ms=_TIMEOUT_MS)
        self._gaps[at.partition] += 1
        self._progress = StallDetector()

    def _unfinished(self) -> set[int]:
        """Updates `lags`, and returns the partitions that have, or may have, more records on the broker."""
        unknown = set()
        for partition, at in self._partitions.items():
            end = max(self.consumer.highwater(at) or 0, self._ends[at])
            position = self.consumer.position(at, timeout_ms=50)
            if position is None:
                unknown.add(partition)
            else:
                self.lags[partition] = max(end - position, 0)
                self._positions[partition] = position
        return unknown | {partition for partition, lag in self.lags.items() if lag}

    def _finished(self, records: list[Any], batch: Batch) -> Batch:
        """Gives the batch of one partition's records its position, its gaps and its times of arrival."""
        partition = records[0].partition
        sent = np.array(list(map(_timestamp, records)), np.int64)
        self._newest_taken[partition] = max(self._newest_taken.get(partition, -1), int(sent.max()))
        batch.position = {
            offset_key(partition): records[-1].offset + 1,
            newest_key(partition): self._newest_taken[partition],
            checksum_key(partition): _checksum(records[-1]),
        }
        batch.gaps = self._gaps.pop(partition, 0)
        rows = np.searchsorted(list(map(_offset, records)), numbers(batch.events, "place"))
        batch.arrivals = np.where((sent > 0) & (sent <= LATEST // 1000), 1000 * sent, NO_TIME)[rows]
        return batch

    def _decoded(self, keyed: bool) -> dict[int, tuple[list[Any], Batch]]:
        found = self._gather()
        return {p: self._decode(records, keyed, _MAX_EXPANDED_BYTES // len(found)) for p, records in found.items()}

    def _decode(self, records: list[Any], keyed: bool, room: int = _MAX_EXPANDED_BYTES) -> tuple[list[Any], Batch]:
        """Validates as many records of one partition as expand to `room` bytes. Returns them, and their batch.

        If `keyed`, rejects an event whose key is not its stream.
        """
        partition = records[0].partition
        offsets = list(map(_offset, records))
        parts = bounded_parts(self.chunk(records), self.reading, room, whole_messages=True)
        part = next(parts)
        if rest := next(parts, None):
            places = [place for rows in rest.rows for place in rows.places[:1]] + [r.place for r in rest.rejects]
            self._seek(self._partitions[partition], int(min(places)))
            self._unfinished()
            return self._decode(records[: offsets.index(min(places))], keyed, room)
        batch = validate_part(part, self.reading)
        self._newest[partition] = max(self._newest.get(partition, -1), *map(_timestamp, records))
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
