"""A partition task: the work for one partition of a keyed topic, or for the whole of a merged topic.

One Kafka transaction holds a task's checkpoint, its alerts, its offsets and its messages for the view topic.
"""

import json
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka import view_topic
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.reader import offset_key
from shiftwatch.connectors.kafka.state import StateLog
from shiftwatch.connectors.kafka.transaction import keyed_message
from shiftwatch.connectors.wire.batch import IngestResult
from shiftwatch.connectors.wire.records import Line
from shiftwatch.monitor.cluster.view_publisher import ViewPublisher
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.state.serialization import Damaged

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Topics:
    """The topics that a task reads and writes. `alerts` and `dead` name outputs in the source's own cluster."""

    source: Topic
    view: Topic
    alerts: Sequence[str]
    dead: str | None

    def destinations(self, line: Line) -> Sequence[str]:
        return self.alerts if line.type != "reject" else [self.dead] if self.dead else []


class PartitionTask:
    """One shard, with the log in the state topic that holds its checkpoints."""

    def __init__(
        self,
        service: Service,
        topics: Topics,
        stored: StateLog,
        partitions: Sequence[int],
        view_publisher: ViewPublisher | None,
    ) -> None:
        self.service, self.topics, self.log = service, topics, stored
        self.partitions, self.view_publisher = partitions, view_publisher
        self.shard = Shard(service.settings, service.start_from, journal=True)
        self._undelivered = deque[tuple[int, int]]()
        """For each group of records put in the outbox: the last record number after it, and the group's size."""
        self._packing: Future[bytes] | None = None

    def restore(self, known: Mapping[int, tuple[int, str]], topic_id: str) -> None:
        """Restores the shard from the state topic. `known` has the group's committed offsets and their notes."""
        shard, notes = self.shard, [note for p in self.partitions if p in known and (note := note_in(known[p][1]))]
        self.log.start = max((note["state"] for note in notes), default=0)
        try:
            shard.restore(checkpoints := self.log.load())
            if notes and not checkpoints:
                raise Damaged
        except Damaged:
            raise RunError(
                f"the state in the topic {self.log.topic.name} is damaged or gone; use a new --group"
            ) from None
        if not checkpoints:
            shard.position = {offset_key(p): known[p][0] for p in self.partitions if p in known}
        elif shard.position.get("topic") != topic_id:
            log.warning(f"The topic {self.topics.source.name} was deleted and made again; reading it from its start.")
            self.service.stats.count(IngestResult(gaps=1))
            shard.position = {}
        shard.position["topic"] = topic_id
        self._release(shard.pending)

    def checkpoint(self, shape: str | None, share: float) -> None:
        """Persists, publishes to Kafka and commits offsets in one transaction, and then delivers to the other sinks.

        `share` is this task's part of the worker's budget for the view topic.
        """
        shard, view_publisher = self.shard, self.view_publisher
        while self._undelivered and self._undelivered[0][0] <= self.service.outbox.delivered:
            shard.mark_delivered(self._undelivered.popleft()[1])
            shard.dirty = True
        posts = []
        if view_publisher:
            posts = [*view_publisher.records(shard.fresh), *view_publisher.streams(shard.router, share)]
        if not (shard.dirty or posts):
            return
        outputs = [view_topic.message(self.topics.view, key, value) for key, value in posts]
        outputs += (
            keyed_message(name, line.stream, line.text)
            for line in shard.fresh
            for name in self.topics.destinations(line)
        )
        keys = {(self.topics.source.name, partition): offset_key(partition) for partition in self.partitions}
        offsets = {at: shard.position[key] for at, key in keys.items() if key in shard.position and shard.dirty}
        note = json.dumps({"shape": shape, "state": self.log.start, "hashes": shard.position.get("hashes", [])})
        written = self.log.commit(shard.journal_entry() if shard.dirty else None, outputs, offsets, note)
        if view_publisher:
            view_publisher.view_store.take(
                [(offset, key.encode(), value) for offset, (key, value) in zip(written, posts, strict=False)]
            )
        self._release(shard.saved())
        self._begin_snapshot()

    def continue_snapshot(self, wait: bool = False) -> None:
        """Writes the next part of any snapshot in progress, or with `wait`, all the rest of it."""
        if self._packing and (wait or self._packing.done()):
            self.log.begin_snapshot(self._packing.result())
            self._packing = None
        while self.log.busy:
            self.log.write_pending()
            if not wait:
                break

    def _begin_snapshot(self) -> None:
        """Starts a snapshot if one is due, and finishes it at once if the journal cannot be replayed."""
        if urgent := self.shard.unreplayable:
            self.continue_snapshot(wait=True)
        if self.shard.snapshot_due and not (self._packing or self.log.busy):
            self.log.begin_generation()
            self._packing = in_background(self.shard.snapshot(), "snapshot")
        if urgent:
            self.continue_snapshot(wait=True)

    def _release(self, records: list[str]) -> None:
        """Puts records in the outbox. Checkpoints keep them until delivered, as the next owner has another outbox."""
        if records:
            self.service.outbox.put(records)
            self._undelivered.append((self.service.record_store.last, len(records)))
            if self.view_publisher:
                self.view_publisher.view_store.copy_history(wait=False)


def note_in(text: str) -> dict[str, Any] | None:
    """Parses the note that Shiftwatch commits with an offset. Returns None for an offset that another program set."""
    with suppress(ValueError):
        if isinstance(note := json.loads(text), dict) and {"shape", "state"} <= note.keys():
            return note
    return None
