"""Checkpoints in a compacted topic, written in the same transaction as alerts and offsets.

A key is UNIT/GENERATION/CHECKPOINT/CHUNK, and a checkpoint exists once its chunk 0 does. The other chunks of a large
one go ahead in small transactions, so that no quota can make one of them outlast its timeout.

A generation's checkpoint 0 is whole, and is written between the changes that follow it. Until it exists, the state
is the generation before and then those changes. Once it does, the earlier generations are deleted.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import cache
from typing import Any, TypeVar

from kafka import TopicPartition, errors

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import Message, Writer

log = logging.getLogger(__name__)

CHUNK_BYTES, _CHUNKS_AT_ONCE, _DELETED_AT_ONCE = 2**19, 4, 500
# Small segments are compacted sooner, but some clusters forbid choosing them.
_NEEDED = {"cleanup.policy": "compact"}
_SETTINGS = [_NEEDED | {"segment.ms": "600000", "segment.bytes": str(2**27)}, _NEEDED]
# Longer than another worker's abandoned transaction can hold up the reading.
_PATIENCE_SECONDS = 60
_Chunk = tuple[bytes, memoryview | None]
_Item = TypeVar("_Item")
_warn_once = cache(log.warning)


def prepare(topic: Topic, admin: Any, partitions: int) -> tuple[int, int]:
    """Makes sure of the state topic. Returns its number of partitions, and the size of a chunk that it takes."""
    partitions = topic.ensure(admin, partitions, _SETTINGS)
    settings = topic.settings(admin)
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
        self._generation = self._count = self._written = self._generation_start = 0
        self._keys, self._stale, self._whole = set[bytes](), list[bytes](), list[_Chunk]()

    def load(self) -> list[bytes]:
        """The latest whole checkpoint, and those after it."""
        chunks = self._read(self.start)
        if self.start and not chunks:
            chunks = self._read(0)
        found: dict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)
        for key, value in chunks.items():
            generation, number, chunk = map(int, key.split(b"/")[-3:])
            found[generation, number][chunk] = value
        self._generation, self._keys = max(found, default=(0, 0))[0], set(chunks)
        kept = sorted(checkpoint for checkpoint, parts in found.items() if 0 in parts)
        base = max((generation for generation, number in kept if not number), default=0)
        kept = [checkpoint for checkpoint in kept if checkpoint >= (base, 0)]
        for before, (generation, number) in zip([(base, -1), *kept], kept, strict=False):
            if before != (generation, number - 1) and not (number == 1 and before[0] < generation and before[1] >= 0):
                raise RunError(
                    f"the topic {self.topic.name} has lost part of the state; start again with a new --group"
                )
        self._count = max((n + 1 for g, n in kept if g == self._generation), default=min(self._generation, 1))
        chunks.clear()
        return [b"".join(value for _, value in sorted(found.pop(checkpoint).items())) for checkpoint in kept]

    def commit(
        self, changes: bytes | None, outputs: Sequence[Message], offsets: Mapping[tuple[str, int], int], note: str
    ) -> list[int]:
        """Returns the offset of each output."""
        chunks = self._chunks(self._count, changes) if changes else []
        # An attempt that was cut short may have left more chunks than this one has.
        prefix = self._key(self._count, "")
        left = sorted({key for key in self._keys if changes and key.startswith(prefix)} - {key for key, _ in chunks})
        while len(chunks) > _CHUNKS_AT_ONCE:
            self._write(_popped(chunks, _CHUNKS_AT_ONCE))
        written = self._write([*chunks, *((key, None) for key in left)], outputs, offsets, note)
        self._count += bool(changes)
        return written

    def begin_generation(self) -> None:
        """Its whole checkpoint is of what has been committed so far, and may be given later."""
        self._generation, self._count, self._generation_start = self._generation + 1, 1, self._written

    def begin_whole(self, checkpoint: bytes) -> None:
        self._whole = self._chunks(0, checkpoint)

    @property
    def busy(self) -> bool:
        return bool(self._whole or self._stale)

    def carry_on(self) -> None:
        """One small transaction towards writing the whole checkpoint, and then deleting what it replaces."""
        if self._whole:
            self._write(_popped(self._whole, _CHUNKS_AT_ONCE))
            if not self._whole:
                self._stale = [key for key in self._keys if int(key.split(b"/")[-3]) < self._generation]
        else:
            self._write([(key, None) for key in _popped(self._stale, _DELETED_AT_ONCE)])
        self.start = self.start if self.busy else self._generation_start

    def _key(self, number: int, chunk: object) -> bytes:
        return f"{self.unit}/{self._generation}/{number}/{chunk}".encode()

    def _chunks(self, number: int, checkpoint: bytes) -> list[_Chunk]:
        starts, data = range(0, len(checkpoint), self.chunk_bytes), memoryview(checkpoint)
        return [(self._key(number, k), data[at : at + self.chunk_bytes]) for k, at in enumerate(starts)]

    def _write(
        self,
        chunks: Sequence[_Chunk],
        outputs: Sequence[Message] = (),
        offsets: Mapping[tuple[str, int], int] | None = None,
        note: str = "",
    ) -> list[int]:
        state = [
            (self.topic.name, self.partition, key, None if value is None else bytes(value)) for key, value in chunks
        ]
        written = [each.offset for each in self.writer.commit([*state, *outputs], self.group, offsets or {}, note)]
        self._written = max([self._written, *written[: len(state)]])
        for key, value in chunks:
            (self._keys.discard if value is None else self._keys.add)(key)
        return written[len(state) :]

    def _read(self, start: int) -> dict[bytes, bytes]:
        """Up to a marker of our own: everything that the earlier owner committed comes before it."""
        at, prefix = TopicPartition(self.topic.name, self.partition), f"{self.unit}/".encode()
        marker, chunks = (prefix + b"marker", b"1"), dict[bytes, bytes]()
        (written,) = self.writer.commit([(at.topic, at.partition, *marker)], self.group, {}, "")
        self._written = written.offset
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


def _popped(items: list[_Item], most: int) -> list[_Item]:
    taken, items[-most:] = items[-most:], []
    return taken
