"""Checkpoints in a compacted topic, written in the same transaction as alerts and offsets.

A key is UNIT/GENERATION/CHECKPOINT/CHUNK. A generation starts with a whole checkpoint, numbered 0, whose
transaction also deletes the generation before. A checkpoint exists once its chunk 0 does. The other chunks of a large
one go ahead in small transactions, so that no quota can make one of them outlast its timeout.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from typing import Any

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import Message, Writer

log = logging.getLogger(__name__)

CHUNK_BYTES, _CHUNKS_AT_ONCE = 2**19, 4
# Small segments are compacted sooner, but some clusters forbid choosing them.
_NEEDED = {"cleanup.policy": "compact"}
_SETTINGS = [_NEEDED | {"segment.ms": "600000", "segment.bytes": str(2**27)}, _NEEDED]
# Longer than another worker's abandoned transaction can hold up the reading.
_PATIENCE_SECONDS = 60
_warn_once = cache(log.warning)


def prepare(topic: Topic, admin: Any, partitions: int) -> tuple[int, int]:
    """Makes sure of the state topic. Returns its number of partitions, and the size of a chunk that it takes."""
    partitions, settings = topic.ensure(admin, partitions, _SETTINGS), dict[str, Any]()
    with suppress(errors.AuthorizationError, errors.UnsupportedVersionError, errors.PolicyViolationError, KeyError):
        described = admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic.name)], config_filter="all")
        settings = {name: entry.get("value") for name, entry in described["topic"][topic.name].items()}
    if not (policy := settings.get("cleanup.policy")):
        _warn_once(
            f"The settings of the topic {topic.name} cannot be read. "
            "Unless its cleanup.policy is compact, the state will expire."
        )
    elif policy != "compact":
        raise RunError(f"the topic {topic.name} has cleanup.policy={policy}, which would expire the state; set compact")
    if any(len(each["replica_nodes"]) < 2 for each in admin.describe_topics([topic.name])[0]["partitions"]):
        _warn_once(f"The topic {topic.name} is not replicated, so losing one broker's disk loses the state.")
    return partitions, min(CHUNK_BYTES, int(settings.get("max.message.bytes") or 2 * CHUNK_BYTES) // 2)


class StateLog:
    """One unit's checkpoints. Opening it fences the unit's earlier owner."""

    def __init__(self, topic: Topic, partition: int, group: str, unit: str, chunk_bytes: int = CHUNK_BYTES) -> None:
        self.chunk_bytes = chunk_bytes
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
        found = {checkpoint: parts for checkpoint, parts in found.items() if 0 in parts}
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
        prefix, starts = f"{self.unit}/{generation}/{number}/".encode(), range(0, len(checkpoint), self.chunk_bytes)
        chunks = {prefix + b"%d" % k: checkpoint[at : at + self.chunk_bytes] for k, at in enumerate(starts)}
        # An attempt that was cut short may have left more chunks than this one has.
        stale = {key for key in self._keys if key not in chunks and (whole or key.startswith(prefix))}
        state: list[Message] = [(self.topic.name, self.partition, key, value) for key, value in chunks.items()]
        written = []
        while len(state) > _CHUNKS_AT_ONCE:
            written += self.writer.commit(state[-_CHUNKS_AT_ONCE:], self.group, {}, "")
            del state[-_CHUNKS_AT_ONCE:]
        state += [(self.topic.name, self.partition, key, None) for key in sorted(stale)]
        written += self.writer.commit([*state, *outputs], self.group, offsets, note)
        self.start = written[0].offset if whole else self.start
        self._generation, self._count = generation, number + 1
        self._keys = [*(key for key in self._keys if key not in stale and key not in chunks), *chunks]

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
