"""A partition task: the work for one partition of a keyed topic, or for the whole of a merged topic.

One Kafka transaction holds a task's checkpoint, its alerts, its offsets and its messages for the view topic.
"""

import json
import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from itertools import compress

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.partitions import offset_key
from shiftwatch.connectors.kafka.state import StateLog
from shiftwatch.connectors.kafka.topic_limit import TopicLimit
from shiftwatch.connectors.kafka.transaction import Message, Offsets, keyed_message
from shiftwatch.connectors.sinks.route import Route
from shiftwatch.connectors.wire.batch import IngestResult
from shiftwatch.connectors.wire.records import Line, parse_head
from shiftwatch.monitor.cluster.backlog import Backlog, Backlogs
from shiftwatch.monitor.cluster.layout import Division, Layout, layout_in, note_in
from shiftwatch.monitor.cluster.view_publisher import ViewPublisher
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.records.alert_events import parts_in
from shiftwatch.monitor.records.event_store import store_parts
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.state.serialization import Damaged

log = logging.getLogger(__name__)

_KEPT_WITHOUT_TOPIC = ("sent", "incidents", "sinks", "moved", "emptied", "placed_by")
"""The keys of a shard's position that still hold after the topic has been made again."""
_MAX_UNWANTED_SHARE = 0.125
"""Records that no sink waits for may stay pending behind one that waits, up to this share of --max-outbox-bytes."""


class Topics:
    """The topics that a task reads and writes. `alerts` and `dead` name outputs in the source's own cluster."""

    def __init__(self, source: Topic, view: Topic, alerts: Mapping[str, Route], dead: str | None) -> None:
        self.source = source
        self.view = view
        self.alerts = alerts
        self.dead = [dead] if dead else []
        self.limits = {name: TopicLimit(replace(source, name=name)) for name in (*alerts, *self.dead, view.name)}

    def destinations(self, line: Line) -> Sequence[str]:
        if line.type == "reject":
            return self.dead
        return [
            name for name, route in self.alerts.items() if route.matches_all or route.matches(parse_head(line.text))
        ]


class PartitionTask:
    """One shard, with the log in the state topic that holds its checkpoints."""

    def __init__(
        self, service: Service, topics: Topics, backlogs: Backlogs, stored: StateLog, layout: Layout, number: int
    ) -> None:
        self.service, self.topics, self.backlogs, self.log, self.layout = service, topics, backlogs, stored, layout
        self.backlog, self.partitions = Backlog(number, stored), [number]
        self.view_publisher: ViewPublisher | None = None
        # --max-streams is for each partition, so a task that merges several has the room of them all.
        room = service.settings.max_streams * (layout.previous.partitions if layout.previous else 1)
        self.shard = Shard(service.settings.model_copy(update={"max_streams": room}), service.start_from, journal=True)
        self.shard.shards = len(layout.tasks)
        self._packing: Future[bytes] | None = None

    @property
    def successor(self) -> Layout | None:
        """The layout to which this task's streams have moved, or are moving. If there is one, it reads no more."""
        return layout_in(moved) if (moved := self.shard.position.get("moved")) else None

    @property
    def division(self) -> Division | None:
        """How far this merged task has been divided, if that has begun. If so, it reads no more."""
        return Division(**json.loads(self.log.division)) if self.log.division else None

    def restore(self, known: Mapping[int, tuple[int, str]], topic_id: str) -> bool:
        """Restores the shard from the state topic, and returns whether there was any state.

        `known` has the group's committed offsets and their notes.
        """
        shard, notes = self.shard, [note for p in self.partitions if p in known and (note := note_in(known[p][1]))]
        notes = [note for note in notes if note.get("epoch", 0) == self.layout.epoch]
        self.log.start = max((note.get("state", 0) for note in notes), default=0)
        marker = json.dumps(self.layout._asdict()).encode()
        if not (checkpoints := self.log.load(marker)) and self.log.start:
            # The note is wrong if the state topic is a copy, whose offsets differ.
            self.log.start = 0
            checkpoints = self.log.load(marker)
        try:
            shard.restore(checkpoints)
            if not checkpoints and (notes or (self.layout.keyed and self.layout.epoch)):
                raise Damaged
        except Damaged:
            raise self.lost_state() from None
        if unpublished := shard.position.pop("unpublished", None):
            shard.fresh, shard.dirty = [*(Line(*fields) for fields in unpublished), *shard.fresh], True
        if not checkpoints:
            shard.position = {offset_key(p): known[p][0] for p in self.partitions if p in known}
        elif shard.position.get("topic") != topic_id:
            log.warning(f"The topic {self.topics.source.name} was deleted and made again; reading it from its start.")
            self.service.stats.count(IngestResult(gaps=1))
            shard.position = {key: value for key, value in shard.position.items() if key in _KEPT_WITHOUT_TOPIC}
        shard.position["topic"], self.service.heartbeat = topic_id, time.monotonic()
        self.backlog.progress = self.backlogs.restored(self.log, shard)
        return bool(checkpoints)

    def lost_state(self) -> RunError:
        return RunError(f"the state in the topic {self.log.topic.name} is damaged or gone; use a new --group")

    def start_delivering(self) -> None:
        self.backlogs.open(self.backlog, self.shard.pending)

    def close(self) -> None:
        self.backlogs.close(self.backlog)
        self.log.writer.close()

    def checkpoint(self, share: float) -> None:
        """Persists, publishes to Kafka and commits offsets in one transaction, and then delivers to the other sinks.

        `share` is this task's part of the worker's budget for the view topic.
        """
        unnoted = dict(self.backlog.unnoted)
        delivered, progress = self.backlogs.trim(self.backlog)
        self.shard.mark_delivered(delivered)
        # Which sinks there are matters only while records wait, so an idle partition needs no checkpoint for that.
        keys = progress if self.backlog.ids else ("sent", "incidents")
        self.shard.dirty |= bool(delivered) or any(progress[key] != self.shard.position.get(key, {}) for key in keys)
        self.shard.position |= progress
        if not self.view_publisher:
            store_parts(self.service.record_store, parts_in(self.shard.fresh))
        released = self.commit(share)
        self.backlogs.noted(self.backlog, unnoted)
        if released:
            self.backlogs.add(self.backlog, released)
            if self.view_publisher:
                self.view_publisher.view_store.copy_history(wait=False)
        self._compact_pending()

    def _compact_pending(self) -> None:
        """Drops the records that have piled up behind a few which wait, as they do behind a failing Slack hook."""
        pending = self.shard.pending
        room = _MAX_UNWANTED_SHARE * self.service.settings.max_outbox_bytes
        if sum(map(len, pending)) <= 2 * self.service.record_store.waiting_size + room:
            return
        self.continue_snapshot(wait=True)
        kept, progress = self.backlogs.compact(self.backlog)
        if not all(kept):
            self.shard.inherit(list(compress(pending, kept)))
            self.shard.position |= progress
            self.replace_state(self.shard)

    def announce(self, layout: Layout) -> None:
        """Tells the other workers of the next layout, in a note with the offset of every partition, read or not."""
        starts, offsets = dict(enumerate(self.division.starts if self.division else ())), {}
        for p in self.partitions:
            note = json.dumps(layout._asdict() | {"state": starts.get(p, 0)})
            offsets[self.topics.source.name, p] = self.shard.position.get(offset_key(p), 0), note
        self.log.commit(None, [], offsets)

    def _offsets(self, note: str) -> Offsets:
        """The offsets of the partitions that the shard has read, each with this note."""
        keys = {(self.topics.source.name, partition): offset_key(partition) for partition in self.partitions}
        return {at: (self.shard.position[key], note) for at, key in keys.items() if key in self.shard.position}

    def commit(self, share: float) -> list[str]:
        """The transaction of `checkpoint`. Returns the records that may now be delivered."""
        shard, view_publisher = self.shard, self.view_publisher
        messages = []
        if view_publisher:
            messages = [*view_publisher.records(shard.fresh), *view_publisher.streams(shard.router, share)]
        if not (shard.dirty or messages):
            return []
        messages += (
            keyed_message(name, line.stream, line.text)
            for line in shard.fresh
            for name in self.topics.destinations(line)
        )
        outputs, refusals = self._screened(messages)
        note = json.dumps(self.layout._asdict() | {"state": self.log.start, "hashes": shard.position.get("hashes", [])})
        offsets = self._offsets(note) if shard.dirty else {}
        written = self.log.commit(shard.journal_entry() if shard.dirty else None, outputs, offsets)
        for (name, reason), count in refusals.items():
            self.service.outbox.health_of(f"Kafka topic {name}").pass_over(count, reason)
        if view_publisher:
            placed = zip(written, outputs, strict=True)
            view_publisher.view_store.take(
                [
                    (offset, key or b"", value)
                    for offset, (name, _, key, value) in placed
                    if name == self.topics.view.name
                ]
            )
        released = shard.saved()
        self._begin_snapshot()
        return released

    def _screened(self, messages: list[Message]) -> tuple[list[Message], Counter[tuple[str, str]]]:
        """Returns the messages that their topics take, and the number of others by topic and reason."""
        taken = []
        refusals = Counter[tuple[str, str]]()
        for message in messages:
            name = message[0]
            if reason := self.topics.limits[name].refusal(message):
                refusals[name, reason] += 1
            else:
                taken.append(message)
        return taken, refusals

    def continue_snapshot(self, wait: bool = False) -> None:
        """Writes the next part of any snapshot in progress, or with `wait`, all the rest of it."""
        if self._packing and (wait or self._packing.done()):
            self.log.begin_snapshot(self._packing.result())
            self._packing = None
        while self.log.busy:
            self.log.write_pending()
            self.service.heartbeat = time.monotonic()
            if not wait:
                break

    def replace_state(self, shard: Shard) -> None:
        """Writes a shard's snapshot in place of everything that the log holds."""
        self.log.begin_generation()
        self.log.begin_snapshot(shard.snapshot()())
        self.continue_snapshot(wait=True)

    def _begin_snapshot(self) -> None:
        """Starts a snapshot if one is due, and finishes it at once if the journal cannot be replayed."""
        if urgent := self.shard.unreplayable:
            self.continue_snapshot(wait=True)
        if self.shard.snapshot_due and not (self._packing or self.log.busy):
            self.log.begin_generation()
            self._packing = in_background(self.shard.snapshot(), "snapshot")
        if urgent:
            self.continue_snapshot(wait=True)
