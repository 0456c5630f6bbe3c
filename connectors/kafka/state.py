"""Checkpoints in a compacted topic, written in the same transaction as alerts and offsets.

A key is UNIT/GENERATION/CHECKPOINT/CHUNK. A generation starts with a whole checkpoint, numbered 0, whose
transaction also deletes the generation before.
"""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import Message, Writer

CHUNK_BYTES = 2**19
_SETTINGS = {"cleanup.policy": "compact", "segment.ms": "600000", "segment.bytes": str(2**27)}
# Longer than another worker's abandoned transaction can hold up the reading.
_PATIENCE_SECONDS = 60


def prepare(topic: Topic, admin: Any, partitions: int) -> int:
    """Makes sure of the state topic. Returns its number of partitions."""
    partitions = topic.ensure(admin, partitions, _SETTINGS)
    described = admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic.name)], config_filter="all")
    policy = described["topic"][topic.name].get("cleanup.policy", {}).get("value") or "compact"
    if policy != "compact":
        raise RunError(f"the topic {topic.name} has cleanup.policy={policy}, which would expire the state; set compact")
    return partitions


class StateLog:
    """One unit's checkpoints. Opening it fences the unit's earlier owner."""

    def __init__(self, topic: Topic, partition: int, group: str, unit: str) -> None:
        self.topic, self.partition, self.group, self.unit = topic, partition, group, unit
        self.writer = Writer(topic, f"{group}/{unit}")
        self.start = 0
        """No record before this offset is needed."""
        self._generation, self._count, self._keys = 0, 0, list[bytes]()

    def load(self) -> list[bytes]:
        """The latest whole checkpoint, and those after it."""
        chunks = self._read(self.start)
        if self.start and not chunks:
            chunks = self._read(0)
        found: dict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)
        for key, value in chunks.items():
            generation, number, chunk = map(int, key.split(b"/")[-3:])
            found[generation, number][chunk] = value
        self._generation, self._keys = max(found, default=(0, 0))[0], list(chunks)
        self._count = sum(generation == self._generation for generation, _ in found)
        if any((self._generation, number) not in found for number in range(self._count)):
            raise RunError(f"the topic {self.topic.name} has lost part of the state; start again with a new --group")
        parts = (found[self._generation, number] for number in range(self._count))
        return [b"".join(value for _, value in sorted(part.items())) for part in parts]

    def commit(
        self,
        checkpoint: bytes,
        whole: bool,
        outputs: Sequence[Message],
        offsets: Mapping[tuple[str, int], int],
        note: str,
    ) -> None:
        generation, number = (self._generation + 1, 0) if whole else (self._generation, self._count)
        chunks = [checkpoint[at : at + CHUNK_BYTES] for at in range(0, len(checkpoint), CHUNK_BYTES)]
        keys = [f"{self.unit}/{generation}/{number}/{k}".encode() for k in range(len(chunks))]
        pairs = [*zip(keys, chunks, strict=True), *((key, None) for key in self._keys if whole)]
        state = [(self.topic.name, self.partition, key, value) for key, value in pairs]
        written = self.writer.commit([*state, *outputs], self.group, offsets, note)
        if whole:
            self.start, self._keys = written[0].offset, []
        self._generation, self._count = generation, number + 1
        self._keys += keys

    def _read(self, start: int) -> dict[bytes, bytes]:
        """Up to a marker of our own: everything that the earlier owner committed comes before it."""
        at, prefix = TopicPartition(self.topic.name, self.partition), f"{self.unit}/".encode()
        marker, chunks = (prefix + b"marker", b"1"), dict[bytes, bytes]()
        (written,) = self.writer.commit([(at.topic, at.partition, *marker)], self.group, {}, "")
        with closing(self.topic.consumer(auto_offset_reset="earliest")) as consumer:
            consumer.assign([at])
            consumer.seek(at, start if start <= written.offset else 0)
            heard = time.monotonic()
            while time.monotonic() - heard < _PATIENCE_SECONDS:
                for record in consumer.poll(500).get(at, ()):
                    heard = time.monotonic()
                    if record.offset >= written.offset:
                        return chunks
                    if record.value is None:
                        chunks.pop(record.key, None)
                    elif record.key and record.key.startswith(prefix) and record.key != marker[0]:
                        chunks[record.key] = record.value
        raise errors.KafkaTimeoutError("reading the state")
