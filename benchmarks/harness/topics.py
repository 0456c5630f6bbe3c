"""Filling and reading topics, for benchmarks and tests."""

import json
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError

from benchmarks.harness.broker import Broker
from benchmarks.harness.processes import wait_for


def create(broker: Broker, topic: str, partitions: int = 1, **settings: str) -> None:
    configs = {name.replace("_", "."): value for name, value in settings.items()}
    with closing(KafkaAdminClient(bootstrap_servers=broker.address.split(","))) as admin:
        wanted = {topic: {"num_partitions": partitions, "replication_factor": broker.replicas, "configs": configs}}
        admin.create_topics(wanted, wait_for_metadata=True)


def produce(broker: Broker, topic: str, records: Iterable[bytes | dict[str, Any] | None], **options: Any) -> None:
    """A record is its value, or the arguments of `send`."""
    with closing(
        KafkaProducer(bootstrap_servers=broker.address.split(","), linger_ms=20, batch_size=2**18, **options)
    ) as producer:
        for record in records:
            last = producer.send(topic, **(record if isinstance(record, dict) else {"value": record, "key": b"k"}))
        producer.flush()
        last.get()


def read(broker: Broker, topic: str, patience: float = 40) -> list[Any]:
    """Every committed record that the topic holds now."""
    with closing(KafkaAdminClient(bootstrap_servers=broker.address.split(","))) as admin:
        partitions = [
            TopicPartition(topic, p["partition_index"]) for p in admin.describe_topics([topic])[0]["partitions"]
        ]
    if not partitions:
        return []
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
    with closing(KafkaConsumer(bootstrap_servers=broker.address.split(","), **options)) as consumer:
        consumer.assign(partitions)
        ends, records, deadline = consumer.end_offsets(partitions), [], time.monotonic() + patience
        while any(consumer.position(at) < end for at, end in ends.items()) and time.monotonic() < deadline:
            records += [record for found in consumer.poll(100, 5000).values() for record in found]
    return records


def values(broker: Broker, topic: str) -> list[dict[str, Any]]:
    return [json.loads(record.value) for record in read(broker, topic)]


def lag(broker: Broker, topic: str, group: str) -> int:
    """The records whose offsets the group has not committed."""
    return sum(end - done for done, end in progress(broker, topic, group).values())


def progress(broker: Broker, topic: str, group: str) -> dict[int, tuple[int, int]]:
    """Each partition's committed offset, and its end."""
    with closing(KafkaAdminClient(bootstrap_servers=broker.address.split(","))) as admin:
        partitions = [
            TopicPartition(topic, p["partition_index"]) for p in admin.describe_topics([topic])[0]["partitions"]
        ]
        done = wait_for(lambda: _offsets(admin, group), "the group coordinator")[group]
    with closing(KafkaConsumer(bootstrap_servers=broker.address.split(","))) as consumer:
        ends = consumer.end_offsets(partitions)
    return {at.partition: (max(done[at].offset, 0) if at in done else 0, end) for at, end in ends.items()}


def _offsets(admin: KafkaAdminClient, group: str) -> Any:
    with suppress(KafkaError):
        return admin.list_group_offsets(group)
    return None
