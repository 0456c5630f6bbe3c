"""Looks at the start of a topic, to show its records or to learn how it is keyed."""

import time
from collections import defaultdict
from contextlib import closing
from typing import TYPE_CHECKING, Any

from kafka import errors

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.reader import Reader
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import by_stream
from shiftwatch.connectors.wire.events import Reading

if TYPE_CHECKING:
    from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry

_SAMPLE_SECONDS = 5
"""The longest time spent sampling the start of a topic."""
_INSPECTED_RECORDS = 100_000
"""Roughly the most records that `sample_chunks` reads, over all partitions."""


def sample_chunks(topic: Topic, reading: Reading, registry: "SchemaRegistry | None") -> list[Chunk]:
    """Decodes the first records of each partition, without joining a group."""
    try:
        with closing(topic.admin()) as admin:
            described = topic.describe(admin)
        if not described:
            raise InputError(f"the topic {topic.name} does not exist")
        with closing(Reader(topic, reading, registry)) as reader:
            by_partition = _first_records(reader, described[0], _INSPECTED_RECORDS // described[0] + 1)
            return [reader.chunk(records) for records in by_partition.values()]
    except (errors.KafkaError, OSError) as error:
        raise RunError(topic.trouble(error)) from None


def _first_records(reader: Reader, partitions: int, each: int) -> dict[int, list[Any]]:
    """Returns up to `each` records from the start of every partition."""
    reader.resume({}, range(partitions))
    found = defaultdict[int, list[Any]](list)
    deadline = time.monotonic() + _SAMPLE_SECONDS
    while time.monotonic() < deadline and any(len(found.get(p, ())) < each for p in reader.partitions.unfinished()):
        for partition, records in reader.partitions.poll().items():
            found[partition] += records[: each - len(found[partition])]
            if len(found[partition]) == each:
                reader.partitions.consumer.pause(reader.partitions.assigned[partition])
    reader.resume({}, ())
    return dict(sorted(found.items()))


def keyed_by_stream(reader: Reader, partitions: int) -> bool | None:
    """Whether the first events are keyed by stream, with each stream in one partition. None if there are none."""
    reader.resume({}, range(partitions))
    deadline = time.monotonic() + _SAMPLE_SECONDS
    good = 0
    bad = 0
    unseen = set(reader.partitions.assigned)
    partitions_of = defaultdict[str, set[int]](set)
    fault = None
    while time.monotonic() < deadline and (unseen or not good + bad):
        for partition, records in reader.partitions.poll().items():
            _, batch = reader.decode(records, keyed=True)
            good += len(batch.events)
            bad += sum(r.reason == "wrong_key" for r in batch.rejects)
            fault = fault or next(iter(batch.rejects), None)
            for name, _, _ in by_stream(batch.events):
                partitions_of[name].add(partition)
            unseen.discard(partition)
        unseen &= reader.partitions.unfinished()
    reader.resume({}, ())
    reader.unreadable = None if good + bad else fault
    # A stream in two partitions can be kept whole only by merging them.
    return good > 9 * bad and all(len(own) == 1 for own in partitions_of.values()) if good + bad else None
