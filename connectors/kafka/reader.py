"""Reading a topic's partitions from offsets that the state dictates."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from kafka import TopicPartition, errors

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.merge import Merge
from shiftwatch.connectors.reading.json import message_chunk
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.validate import validate
from shiftwatch.connectors.wire.batch import Batch, joined, numbers, refusals
from shiftwatch.connectors.wire.events import Reading

log = logging.getLogger(__name__)

# Records are gathered for this long, since a batch costs the same however small it is.
_GATHER_SECONDS, _POLL_RECORDS, _GATHER_BYTES = 0.15, 2000, 2**24
_RECORD_OVERHEAD = 400
_SAMPLE_SECONDS, _INSPECTED = 5, 100_000
_TIMEOUT_MS = 5000
_value, _offset, _key, _partition = map(attrgetter, ("value", "offset", "key", "partition"))


def offset_key(partition: int) -> str:
    """Where a source position keeps a partition's next offset."""
    return f"partition {partition}"


def first_values(topic: Topic, reading: Reading) -> list[Chunk]:
    """The start of each partition, read without joining a group."""
    try:
        with closing(topic.admin()) as admin:
            described = topic.describe(admin)
        if not described:
            raise InputError(f"the topic {topic.name} does not exist")
        with closing(Reader(topic, reading)) as reader:
            return [
                reader.chunk(records)
                for records in reader.first_records(described[0], _INSPECTED // described[0] + 1).values()
            ]
    except (errors.KafkaError, OSError) as error:
        raise RunError(topic.trouble(error)) from None


class Reader:
    def __init__(self, topic: Topic, reading: Reading) -> None:
        self.topic, self.reading = topic, reading
        self.consumer = topic.consumer(auto_offset_reset="none")
        self.lags: dict[int, int] = {}
        self._partitions: dict[int, Any] = {}
        self._ends: dict[Any, int] = {}
        self._merge, self._gaps = Merge(), defaultdict[int, int](int)

    def close(self) -> None:
        self.consumer.close(timeout_ms=500)

    def assign(self, offsets: Mapping[int, int | None]) -> None:
        """None starts at the earliest offset."""
        self._partitions = {partition: TopicPartition(self.topic.name, partition) for partition in offsets}
        self._merge, self.lags = Merge(), {}
        self.consumer.unsubscribe()
        if offsets:
            self.consumer.assign(assigned := list(self._partitions.values()))
            earliest = self.consumer.beginning_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            # A fetch session reports a partition's end only when it moves, and may be older than this assignment.
            self._ends = self.consumer.end_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            for partition, at in self._partitions.items():
                offset = offsets[partition]
                self.consumer.seek(at, earliest[at] if offset is None else offset)

    def first_records(self, partitions: int, each: int) -> dict[int, list[Any]]:
        self.assign(dict.fromkeys(range(partitions)))
        found, deadline = defaultdict[int, list[Any]](list), time.monotonic() + _SAMPLE_SECONDS
        while time.monotonic() < deadline and any(len(found.get(p, ())) < each for p in self._unfinished()):
            for partition, records in self._poll().items():
                found[partition] += records[: each - len(found[partition])]
                if len(found[partition]) == each:
                    self.consumer.pause(self._partitions[partition])
        self.assign({})
        return dict(sorted(found.items()))

    def keyed_by_stream(self, partitions: int) -> bool | None:
        """Whether each partition's first events are keyed by their streams. None while there are no events."""
        self.assign(dict.fromkeys(range(partitions)))
        deadline, good, bad = time.monotonic() + _SAMPLE_SECONDS, 0, 0
        unseen = set(self._partitions)
        while time.monotonic() < deadline and (unseen or not good + bad):
            for partition, records in self._poll().items():
                batch = self._decode(records[:200], keyed=True)
                good, bad = good + len(batch.events), bad + sum(r.reason == "wrong_key" for r in batch.rejects)
                unseen.discard(partition)
            unseen &= self._unfinished()
        self.assign({})
        return good > 9 * bad if good + bad else None

    def chunk(self, records: list[Any]) -> Chunk:
        """Records of one partition."""
        origin = f"{self.topic.name} partition {records[0].partition} offset"
        return message_chunk(list(map(_value, records)), origin, list(map(_offset, records)), self.reading)

    def keyed(self) -> dict[int, Batch]:
        """A batch for each partition that had records."""
        found = self._gather()
        return {partition: self._batch(records, keyed=True) for partition, records in found.items()}

    def merged(self) -> dict[int, Batch]:
        """One batch, under partition 0, if there were records."""
        found = self._gather()
        if len(self._partitions) == 1:
            records = next(iter(found.values()), [])
        else:
            self._merge.add(found, time.monotonic())
            records = self._merge.take(self._partitions, self._unfinished(), time.monotonic())
            for partition, waiting in self._merge.waiting.items():
                size = len(waiting) * (_RECORD_OVERHEAD + len(waiting[-1].value or b"")) if waiting else 0
                throttle = self.consumer.pause if size > _GATHER_BYTES else self.consumer.resume
                throttle(self._partitions[partition])
                self.lags[partition] = self.lags.get(partition, 0) + len(waiting)
        return {0: self._batch(records, keyed=False)} if records else {}

    def _gather(self) -> dict[int, list[Any]]:
        found, size, deadline = defaultdict[int, list[Any]](list), 0, time.monotonic() + _GATHER_SECONDS
        while time.monotonic() < deadline and size < _GATHER_BYTES:
            for partition, records in self._poll().items():
                found[partition] += records
                size += len(records) * len(records[0].value or b"")
        self._unfinished()
        return found

    def _poll(self) -> dict[int, list[Any]]:
        if not self._partitions:
            time.sleep(_GATHER_SECONDS)
            return {}
        try:
            return {at.partition: records for at, records in self.consumer.poll(50, _POLL_RECORDS).items()}
        except errors.OffsetOutOfRangeError as error:
            for at, offset in error.args[0].items():
                earliest = self.consumer.beginning_offsets([at], timeout_ms=_TIMEOUT_MS)[at]
                cause = f"{earliest - offset:,} records expired unread" if earliest > offset else "the log was cut back"
                log.warning(
                    f"{at.topic} partition {at.partition}: offset {offset} is gone; {cause}. Going on from {earliest}."
                )
                self.consumer.seek(at, earliest)
                self._gaps[at.partition] += 1
            return {}

    def _unfinished(self) -> set[int]:
        """The partitions that have more on the broker, or may have."""
        unknown = set()
        for partition, at in self._partitions.items():
            end, position = self.consumer.highwater(at) or self._ends[at], self.consumer.position(at, timeout_ms=50)
            if position is None:
                unknown.add(partition)
            else:
                self.lags[partition] = max(end - position, 0)
        return unknown | {partition for partition, lag in self.lags.items() if lag}

    def _batch(self, records: list[Any], keyed: bool) -> Batch:
        partitions = np.array(list(map(_partition, records)))
        if partitions.min() == partitions.max():
            batch = self._decode(records, keyed)
        else:
            batches, turns = [], []
            for partition in np.unique(partitions):
                rows = np.flatnonzero(partitions == partition)
                own = [records[row] for row in rows.tolist()]
                batches.append(self._decode(own, keyed))
                turns.append(rows[np.searchsorted(list(map(_offset, own)), numbers(batches[-1].events, "place"))])
            batch = joined(batches)
            batch.events = batch.events.take(np.argsort(np.concatenate(turns), kind="stable"))
        batch.gaps = sum(self._gaps.pop(partition, 0) for partition in np.unique(partitions).tolist())
        return batch

    def _decode(self, records: list[Any], keyed: bool) -> Batch:
        """Records of one partition."""
        partition, offsets = records[0].partition, list(map(_offset, records))
        batch = validate(self.chunk(records), self.reading)
        batch.position = {offset_key(partition): offsets[-1] + 1}
        if keyed and len(batch.events):
            keys = pa.array(list(map(_key, records)), pa.binary())
            keys = keys.take(np.searchsorted(offsets, numbers(batch.events, "place")))
            right = pc.equal(keys, batch.events["stream"].dictionary_decode().cast(pa.binary())).fill_null(False)
            if right.false_count:
                fault = "its key is not its stream, in a topic that is keyed by stream"
                batch.rejects += refusals(batch.events.filter(pc.invert(right)), "wrong_key", fault)
                batch.events = batch.events.filter(right)
        return batch
