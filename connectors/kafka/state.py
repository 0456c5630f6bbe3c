"""Stores checkpoints in a compacted topic, in the same transactions as alerts and offsets.

A key is TASK/GENERATION/CHECKPOINT/CHUNK, and a checkpoint exists once its chunk 0 does. The other chunks of a large
checkpoint are written first, in small transactions, so that no quota can make a transaction outlast its timeout.

A generation's checkpoint 0 is a snapshot, and the rest are its journal. The snapshot is written in between the
journal's checkpoints. Until the snapshot exists, the state is the previous generation followed by this journal. Once it
exists, the earlier generations are deleted.

TASK/marker is written whenever the task is opened. @sent/TASK/SINK holds the id of the task's last record that a sink
has had, and is written outside the transactions. @division/TASK holds how far the division of a merged task has
got. @owner/TASK is written only to test a writer, and is never read.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from kafka import TopicPartition, errors

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import Message, Offsets, Writer

log = logging.getLogger(__name__)

CHUNK_BYTES = 2**19
"""The largest chunk of a checkpoint, about half of Kafka's default limit on a message."""
_MAX_CHUNKS_PER_WRITE = 4
"""The most chunks in one transaction, which keeps each transaction short."""
_MAX_DELETES_PER_WRITE = 500
"""The most keys of earlier generations that one transaction deletes."""
_REQUIRED = {"cleanup.policy": "compact"}
_SETTINGS = [_REQUIRED | {"segment.ms": "600000", "segment.bytes": str(2**27)}, _REQUIRED]
"""Settings to try in turn for a new topic. Small segments are compacted sooner, but some clusters forbid them."""
_READ_TIMEOUT_SECONDS = 60
"""The wait for the next record of the state. It outlasts another worker's abandoned transaction, which blocks reads."""
_Chunk = tuple[bytes, memoryview | None]
"""A key and its value. A value of None deletes the key."""
_Item = TypeVar("_Item")
_warn_once = cache(log.warning)


def prepare(topic: Topic, admin: Any, partitions: int) -> tuple[int, int]:
    """Creates the state topic if needed and checks its settings. Returns its partition count and the chunk size."""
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


def markers(topic: Topic, partitions: int) -> dict[str, bytes]:
    """Reads the whole topic, and returns the latest marker of each task."""
    found, every = {}, [TopicPartition(topic.name, partition) for partition in range(partitions)]
    with closing(topic.consumer(auto_offset_reset="earliest")) as consumer:
        consumer.assign(every)
        ends, moved_at = consumer.end_offsets(every, timeout_ms=20_000), time.monotonic()
        while any((consumer.position(at, timeout_ms=500) or 0) < end for at, end in ends.items()):
            for record in chain.from_iterable(consumer.poll(100).values()):
                moved_at = time.monotonic()
                if record.value and (record.key or b"").endswith(b"/marker"):
                    found[record.key.decode().removesuffix("/marker")] = record.value
            if time.monotonic() - moved_at > _READ_TIMEOUT_SECONDS:
                raise errors.KafkaTimeoutError("reading the state")
    return found


class StateLog:
    """The checkpoints of one partition task. Opening the log fences the task's previous owner."""

    def __init__(self, topic: Topic, partition: int, group: str, task: str, chunk_bytes: int = CHUNK_BYTES) -> None:
        self.chunk_bytes = chunk_bytes
        self.topic, self.partition, self.group, self.task = topic, partition, group, task
        self.writer = Writer(topic, f"{group}/{task}")
        self.start = 0
        """The offset from which `load` reads. No earlier record is needed."""
        self.sent: dict[str, str] = {}
        """By sink: the id of the last record that it has had, as far as `load` found."""
        self.division: bytes | None = None
        """The last value that was given to `note_division`, as far as `load` found."""
        self._generation = self._count = self._written = self._generation_start = 0
        self._keys, self._stale_keys, self._snapshot_chunks = set[bytes](), list[bytes](), list[_Chunk]()

    def sent_message(self, sink: str, record_id: str) -> Message:
        """The message which notes that a sink has had the task's records up to this one."""
        return self.topic.name, self.partition, f"@sent/{self.task}/{sink}".encode(), record_id.encode()

    def load(self, marker: bytes = b"1") -> list[bytes]:
        """Returns the latest snapshot and the journal's checkpoints after it. `marker` is left for `markers`."""
        chunks = self._read(self.write_marker(marker))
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
                remedy = "start again with a new --group"
                raise RunError(f"the topic {self.topic.name} has lost part of the state; {remedy}")
        self._count = max((n + 1 for g, n in kept if g == self._generation), default=min(self._generation, 1))
        chunks.clear()
        return [b"".join(value for _, value in sorted(found.pop(checkpoint).items())) for checkpoint in kept]

    def write_marker(self, label: bytes = b"1") -> int:
        """Writes the task's marker, and returns its offset. All of the previous owner's commits precede it."""
        self._written = self._put(f"{self.task}/marker", label)
        return self._written

    def commit(self, changes: bytes | None, outputs: Sequence[Message], offsets: Offsets) -> list[int]:
        """Commits a journal checkpoint, output messages and input offsets atomically. Returns each output's offset."""
        chunks = self._chunks(self._count, changes) if changes else []
        # An attempt that was cut short may have left more chunks than this one has.
        prefix = self._key(self._count, "")
        existing = {key for key in self._keys if changes and key.startswith(prefix)}
        leftover = sorted(existing - {key for key, _ in chunks})
        while len(chunks) > _MAX_CHUNKS_PER_WRITE:
            self._write(_pop_last(chunks, _MAX_CHUNKS_PER_WRITE))
        written = self._write([*chunks, *((key, None) for key in leftover)], outputs, offsets)
        self._count += bool(changes)
        return written

    def confirm(self) -> None:
        """Raises if another worker has opened this log since."""
        self._put(f"@owner/{self.task}", b"1")

    def note_division(self, division: bytes) -> None:
        """Stores how far this task's division has got. Raises if another worker has opened this log since."""
        self._put(f"@division/{self.task}", division)
        self.division = division

    def begin_generation(self) -> None:
        """Starts a generation.

        Its snapshot covers everything committed so far, and is given later to `begin_snapshot`.
        """
        self._generation, self._count, self._generation_start = self._generation + 1, 1, self._written

    def begin_snapshot(self, checkpoint: bytes) -> None:
        """Queues the generation's snapshot for `write_pending` to write."""
        self._snapshot_chunks = self._chunks(0, checkpoint)

    @property
    def busy(self) -> bool:
        """Whether `write_pending` has work left."""
        return bool(self._snapshot_chunks or self._stale_keys)

    def write_pending(self) -> None:
        """Runs one small transaction, which writes part of the snapshot or, after that, deletes earlier generations."""
        if self._snapshot_chunks:
            self._write(_pop_last(self._snapshot_chunks, _MAX_CHUNKS_PER_WRITE))
            if not self._snapshot_chunks:
                self._stale_keys = [key for key in self._keys if int(key.split(b"/")[-3]) < self._generation]
        else:
            self._write([(key, None) for key in _pop_last(self._stale_keys, _MAX_DELETES_PER_WRITE)])
        self.start = self.start if self.busy else self._generation_start

    def _key(self, number: int, chunk: object) -> bytes:
        return f"{self.task}/{self._generation}/{number}/{chunk}".encode()

    def _chunks(self, number: int, checkpoint: bytes) -> list[_Chunk]:
        starts, data = range(0, len(checkpoint), self.chunk_bytes), memoryview(checkpoint)
        return [(self._key(number, k), data[at : at + self.chunk_bytes]) for k, at in enumerate(starts)]

    def _put(self, key: str, value: bytes) -> int:
        """Writes one record in a transaction of its own, and returns its offset."""
        (written,) = self.writer.commit([(self.topic.name, self.partition, key.encode(), value)], self.group, {})
        return int(written.offset)

    def _write(
        self, chunks: Sequence[_Chunk], outputs: Sequence[Message] = (), offsets: Offsets | None = None
    ) -> list[int]:
        topic, partition = self.topic.name, self.partition
        state = [(topic, partition, key, None if value is None else bytes(value)) for key, value in chunks]
        written = [each.offset for each in self.writer.commit([*state, *outputs], self.group, offsets or {})]
        self._written = max([self._written, *written[: len(state)]])
        for key, value in chunks:
            (self._keys.discard if value is None else self._keys.add)(key)
        return written[len(state) :]

    def _read(self, end: int) -> dict[bytes, bytes]:
        """Returns the task's chunks from `start` up to the marker at the offset `end`."""
        at, prefix = TopicPartition(self.topic.name, self.partition), f"{self.task}/".encode()
        marker, sent, chunks = prefix + b"marker", b"@sent/" + prefix, dict[bytes, bytes]()
        division = f"@division/{self.task}".encode()
        with closing(self.topic.consumer(auto_offset_reset="earliest")) as consumer:
            consumer.assign([at])
            consumer.seek(at, self.start if self.start <= end else 0)
            last_record_at = time.monotonic()
            while time.monotonic() - last_record_at < _READ_TIMEOUT_SECONDS:
                for record in consumer.poll(500).get(at, ()):
                    last_record_at = time.monotonic()
                    if record.offset >= end:
                        return chunks
                    if record.value is None:
                        chunks.pop(record.key, None)
                    elif record.key and record.key.startswith(prefix) and record.key != marker:
                        chunks[record.key] = record.value
                    elif record.key and record.key.startswith(sent):
                        self.sent[record.key.removeprefix(sent).decode()] = record.value.decode()
                    elif record.key == division:
                        self.division = record.value
        raise errors.KafkaTimeoutError("reading the state")


def _pop_last(items: list[_Item], most: int) -> list[_Item]:
    taken, items[-most:] = items[-most:], []
    return taken
