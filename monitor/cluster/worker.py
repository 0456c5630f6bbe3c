"""The run loop of a Kafka worker.

After a failure the worker drops its tasks and restores them from the state topic. Recovery therefore takes the same
path as every start.
"""

import logging
import time
from collections import ChainMap
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from kafka import errors

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka import state, view_topic
from shiftwatch.connectors.kafka.client import DENIED, OUTPUT_SETTINGS, KafkaError, Topic
from shiftwatch.connectors.kafka.group import Membership
from shiftwatch.connectors.kafka.partitions import Partitions, position_in
from shiftwatch.connectors.kafka.reader import Reader
from shiftwatch.connectors.kafka.sampling import keyed_by_stream
from shiftwatch.connectors.kafka.transaction import PlainWriter, committed
from shiftwatch.connectors.sinks.route import Route
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.monitor.cluster import regrouping, split_streams
from shiftwatch.monitor.cluster.action_topic import ActionTopic
from shiftwatch.monitor.cluster.backlog import Backlogs
from shiftwatch.monitor.cluster.layout import Layout, latest_layout, layout_of_state, note_in
from shiftwatch.monitor.cluster.partition_task import PartitionTask, Topics
from shiftwatch.monitor.cluster.questions import Questions
from shiftwatch.monitor.cluster.view_publisher import ViewPublisher
from shiftwatch.monitor.cluster.view_store import ClusterViewStore
from shiftwatch.monitor.runtime.service import CHECKPOINT_SECONDS, RESTORING, Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import WatchSettings

log = logging.getLogger(__name__)

_FENCED_ERRORS = (errors.ProducerFencedError, errors.InvalidProducerEpochError)
"""Kafka's errors for a producer whose partition another worker has taken over."""
_GRACE_SECONDS = 10.0
"""How long a checkpoint or a rebalance may take before the worker reports that it is not ready.

It is also the run time after which the retry delay is reset, and the time between checks for split streams.
"""
_MAX_SETTLED_LAG = 10_000
"""A merged task is divided only with at most this number of records unread, which a worker reads in under a second."""


class Rebuild(Exception):
    """Makes the worker start over, because the topic is missing or has changed."""


class _Moved(Exception):
    """Makes the worker start over at once, because the group has a later layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout


class Worker:
    """One member of a consumer group. It runs a partition task for each partition that the group assigns to it."""

    def __init__(
        self,
        service: Service,
        settings: WatchSettings,
        topic: Topic,
        reading: Reading,
        alerts: dict[str, Route],
        dead: str | None,
    ) -> None:
        """`alerts` and `dead` name the output topics in the source's own cluster."""
        self.service, self.settings, self.topic, self.reading = service, settings, topic, reading
        self.group = group_of(settings, topic)
        self.topics = Topics(topic, replace(topic, name=f"{self.group}-view"), alerts, dead)
        self.state_topic = replace(topic, name=settings.state_topic or f"{self.group}-state")
        self.action_topic = ActionTopic(
            replace(topic, name=f"{self.group}-actions"), service.outbox.actions, service.stop
        )
        self.questions = Questions(self.topics.view, service.stream_index.reply)
        self.tasks: dict[int, PartitionTask] = {}
        self.view_store: ClusterViewStore | None = None
        self.membership: Membership | None = None
        self.problem: str | None = f"not yet connected to Kafka at {topic.servers}"
        self.layout: Layout | None = None
        self.placement: regrouping.Placement | None = None
        """What has been learnt about the producers' hash, while this worker holds an interim merged task."""
        self.backlogs = Backlogs(service.outbox, PlainWriter(self.state_topic), self._settled_partitions)
        self._split_warnings: list[str] = []
        """They wait for the next checkpoint, since added partitions would explain them."""
        self._noted_epoch: int | None = None
        """The latest epoch in the notes of the group's offsets."""
        self.described = 0, ""
        """The source topic's number of partitions, and its id."""
        self.state_partitions, self.chunk_bytes = 1, state.CHUNK_BYTES
        self.has_view = True
        """False once it is known that the group cannot have the view topic."""
        self.registry = wiring.registry(settings, service.stop)
        self.stall: str | None = None
        """A message that a partition has stalled. It stays until reading resumes, even if the worker starts over."""
        self._assigned_at = self._compared_at = time.monotonic()

    def run(self) -> None:
        """Serves until the service stops, and starts over with backoff after each Kafka failure."""
        service, waits = self.service, delays()
        service.source_trouble, service.feed = self._trouble, self.group
        try:
            while not service.stop.is_set():
                began = time.monotonic()
                try:
                    self._serve()
                    continue
                except DENIED as error:
                    raise RunError(self.topic.trouble(error)) from None
                except RunError:
                    if not (service.stop.is_set() and self.registry and self.registry.trouble):
                        raise
                    return
                except _FENCED_ERRORS:
                    self.problem = "another worker has taken over; nothing uncommitted was written"
                except _Moved as moved:
                    self.layout, self.problem = moved.layout, "the streams are moving to other partitions"
                    continue
                except Rebuild as reason:
                    self.problem = str(reason)
                except (KafkaError, OSError) as error:
                    for limit in self.topics.limits.values():
                        limit.learn(error)
                    self.problem = self.topic.trouble(error)
                waits = delays() if time.monotonic() - began > _GRACE_SECONDS else waits
                wait = next(waits)
                log.warning(f"{self.problem[0].upper()}{self.problem[1:]}. Trying again in {wait:g} s.")
                service.stop.wait(wait)
                service.heartbeat = time.monotonic()
        finally:
            if self.membership:
                self.membership.close()
            self.backlogs.writer.close()
            self.action_topic.writer.close()
            self.questions.close()

    def _settled_partitions(self) -> frozenset[int] | None:
        return self.membership.partitions if self.membership and not self.membership.rebalancing else None

    def _trouble(self) -> str | None:
        if cause := (self.registry and self.registry.trouble) or self.stall:
            return cause
        if self.problem is None and self.service.checkpoint_age > _GRACE_SECONDS:
            return (
                f"Kafka at {self.topic.servers} has not confirmed a checkpoint for {self.service.checkpoint_age:.0f} s"
            )
        return self.problem

    def _serve(self) -> None:
        """Connects, and then reads, detects and checkpoints until the service stops or something fails."""
        service = self.service
        with ExitStack() as stack:
            admin = stack.enter_context(closing(self.topic.admin()))
            self._prepare(admin)
            membership = self.membership or Membership(self.topic, self.group, service.outbox.wait_for_sends)
            self.membership = membership
            reader = stack.enter_context(closing(Reader(self.topic, self.reading, self.registry)))
            stack.callback(self._drop_tasks, self.tasks)
            # The next batches are read and decoded while these are worked on.
            pool, ahead = stack.enter_context(ThreadPoolExecutor(1)), None
            while not service.stop.is_set():
                urgent = False
                if layout := self._fit_layout(admin, reader):
                    reader.is_awaited = True
                    batches: dict[int, Batch] = ahead.result() if ahead else {}
                    service.lags = dict(reader.partitions.lags)
                    self._check_progress(reader.partitions, moved=any(batch.position for batch in batches.values()))
                    if self._sync_tasks(layout, membership, admin, reader):
                        batches = {}
                    reader.is_awaited = False
                    ahead = pool.submit(reader.keyed if layout.keyed else reader.merged)
                    for number, batch in batches.items():
                        urgent |= self._apply(number, batch)
                self.problem = self._idle_reason(membership, reader)
                if urgent or service.checkpoint_age > CHECKPOINT_SECONDS:
                    self._checkpoint(admin)
                    self._follow_group(admin)
                for task in self.tasks.values():
                    task.continue_snapshot()
            self._checkpoint(admin)
            service.outbox.drain(lambda: 3.0)
            self._checkpoint(admin)

    def _apply(self, number: int, batch: Batch) -> bool:
        """Applies a batch to the task `number`. Returns whether that gave an alert."""
        applied = self.service.apply(self.tasks[number].shard, batch)
        if self.tasks[number].layout.keyed and applied.new_streams:
            with self.service.stream_cache.locked():
                split = split_streams.among_shards(self.service.shards, number, applied.new_streams, self.described[0])
            self._split_warnings += split
        return applied.urgent

    def _check_progress(self, partitions: Partitions, moved: bool) -> None:
        if partitions.stall:
            self.stall = partitions.stall
        elif moved or (partitions.lags and not any(partitions.lags.values())) or not self.tasks:
            self.stall = None

    def _idle_reason(self, membership: Membership, reader: Reader) -> str | None:
        """Returns the reason why the worker is not reading its partitions, or None."""
        if reader.unreadable and not self.layout:
            cause = f"no event can be read in the topic {self.topic.name}. The first fault: {reader.unreadable}"
            self.service.stats.doubt([cause])
            return cause
        if membership.partitions is None:
            return f"not a member of the group {self.group}"
        if self.layout and self._noted_epoch is not None and self._noted_epoch < self.layout.epoch and not self.tasks:
            return "waiting for the worker that has partition 0 to take all the streams"
        ours = membership.partitions.intersection(self.layout.tasks if self.layout else ())
        if not membership.rebalancing and ours <= self.tasks.keys():
            self._assigned_at = time.monotonic()
        waited = time.monotonic() - self._assigned_at
        return f"the group {self.group} has not settled for {waited:.0f} s" if waited > _GRACE_SECONDS else None

    def _prepare(self, admin: Any) -> None:
        """Describes the source topic, and creates the state, output and view topics if they are missing."""
        if not (described := self.topic.describe(admin)):
            raise Rebuild(f"the topic {self.topic.name} does not exist yet")
        self.described = described
        self.state_partitions, self.chunk_bytes = state.prepare(self.state_topic, admin, described[0])
        for name in (*self.topics.alerts, *self.topics.dead):
            replace(self.topic, name=name).ensure(admin, 1, OUTPUT_SETTINGS)
        self.action_topic.open(admin, self.service.fail)
        self.has_view = self.has_view and view_topic.prepare(self.topics.view, admin, self.settings.max_history_bytes)
        if self.has_view and not self.view_store:
            self._open_view_store()

    def _open_view_store(self) -> None:
        """Creates the view store, and a thread that keeps it up to date from the view topic."""
        service = self.service
        service.stream_index.view_store = self.view_store = view_store = ClusterViewStore(
            self.settings, service.record_store, lambda: service.shards
        )
        service.stream_index.ask_others = self.questions.ask

        def take(posts: list[view_topic.ViewRecord]) -> None:
            self.questions.take(posts)
            view_store.take(posts)

        def follow() -> None:
            view_store.copy_history(wait=True)
            view_topic.follow(self.topics.view, take, service.stop)

        def ended(outcome: Future[None]) -> None:
            if error := outcome.exception():
                service.fail(error)

        in_background(follow, "view").add_done_callback(ended)

    def _notes(self, admin: Any) -> list[dict[str, Any]]:
        notes = [note for _, text in committed(admin, self.group, self.topic.name).values() if (note := note_in(text))]
        self._noted_epoch = max((note.get("epoch", 0) for note in notes), default=None)
        return notes

    def _fit_layout(self, admin: Any, reader: Reader) -> Layout | None:
        """Sets and returns the layout for the topic as it is now. None if the topic does not show its shape yet."""
        if known := self.layout or self._stored_layout(admin) or self._first_layout(reader):
            self.layout = known.fitted(self.described[0], self.settings.topic_shape, self.group)
            if self.layout.epoch > known.epoch and self.layout.interim:
                change = f"went from {known.partitions} partitions to {self.described[0]}"
                log.warning(
                    f"The topic {self.topic.name} {change}. One worker reads it all until its producers settle."
                )
        return self.layout

    def _stored_layout(self, admin: Any) -> Layout | None:
        """The group's layout, from its offsets' notes, or from the state topic if those have gone with the topic."""
        if layout := latest_layout(notes := self._notes(admin)):
            return layout
        markers = state.markers(self.state_topic, self.state_partitions)
        return layout_of_state(markers, self.topic.name, notes[0]["shape"] if notes else None)

    def _first_layout(self, reader: Reader) -> Layout | None:
        """The layout of a new group."""
        partitions, shape = self.described[0], self.settings.topic_shape
        if not shape and partitions > 1:
            if (keyed := keyed_by_stream(reader, partitions)) is None:
                return None
            how = "keyed by stream, so workers share it" if keyed else "not keyed by stream, so one worker merges it"
            log.info(f"The topic {self.topic.name} is {how}.")
            shape = "keyed" if keyed else "merged"
        return Layout("keyed", partitions) if shape == "keyed" else Layout("merged", 0)

    def _sync_tasks(self, layout: Layout, membership: Membership, admin: Any, reader: Reader) -> bool:
        """Starts and drops tasks to match the group's assignment. A merged topic goes to the owner of partition 0.

        Returns whether the tasks changed. If they did, the reader has been moved back to the shards' positions.
        """
        owned = membership.partitions or frozenset()
        lost = [number for number, task in self.tasks.items() if number not in owned or task.backlog.abandoned]
        gained = [number for number in layout.tasks if number not in self.tasks and membership.may_take(number)]
        if not (lost or gained):
            return False
        began, self.problem = time.monotonic(), RESTORING
        self._drop_tasks(lost)
        known = committed(admin, self.group, self.topic.name)
        self._check_layout(layout, [note_in(note) for _, note in known.values()])
        # Each restore takes time, in which the group may move on.
        for number in filter(membership.may_take, gained):
            self._start_task(layout, number, known)
        self.service.on_restored()
        partitions = sorted(partition for task in self.tasks.values() for partition in task.partitions)
        position = ChainMap(*(position_in(task.shard.position, task.partitions) for task in self.tasks.values()))
        reader.resume(position, partitions)
        reader.on_streams = self.placement.observe if self.placement else None
        self.service.shards = {number: task.shard for number, task in self.tasks.items()}
        held = f"Reading partitions {', '.join(map(str, partitions))} of" if partitions else "Standing by for"
        log.info(f"{held} {self.topic.name}, after {time.monotonic() - began:.1f} s of restoring.")
        return True

    def _open_task(self, layout: Layout, number: int) -> PartitionTask:
        name = f"{self.topic.name}/{layout.task_name(number)}"
        stored = state.StateLog(self.state_topic, number % self.state_partitions, self.group, name, self.chunk_bytes)
        task = PartitionTask(self.service, self.topics, self.backlogs, stored, layout, number)
        task.partitions = [number] if layout.keyed else list(range(self.described[0]))
        return task

    def _start_task(self, layout: Layout, number: int, known: dict[int, tuple[int, str]]) -> None:
        """Opens the task `number`, and restores its state."""
        task = self.tasks[number] = self._open_task(layout, number)
        if not task.restore(known, self.described[1]) and layout.previous:
            regrouping.merge(task, self._open_task, known)
        if successor := task.successor:
            if successor.keyed:
                task.announce(successor)
            raise _Moved(successor)
        if division := task.division:
            raise _Moved(regrouping.finish_division(task, self._open_task, division))
        if layout.interim and self.described[0] > 1:
            earlier = task.shard.position.get("placed_by", ())
            self.placement = regrouping.Placement(self.described[0], earlier, self.settings.settle_time)
        if self.view_store and self.has_view:
            cache, alone = self.service.stream_cache, not layout.keyed
            task.view_publisher = ViewPublisher(
                number, self.view_store, cache, limit=self.topics.limits[self.topics.view.name], alone=alone
            )
        task.start_delivering()

    def _drop_tasks(self, numbers: Iterable[int]) -> None:
        for number in list(numbers):
            self.tasks.pop(number).close()
            self.placement = None
        self.service.shards, self.service.lags = {number: task.shard for number, task in self.tasks.items()}, {}

    def _checkpoint(self, admin: Any) -> None:
        warnings, self._split_warnings = self._split_warnings, []
        if self.topic.describe(admin) != self.described:
            raise Rebuild(f"the topic {self.topic.name} has new partitions, or was deleted")
        self.service.stats.doubt(warnings)
        for task in self.tasks.values():
            task.checkpoint(1 / len(self.tasks))
        self.service.outbox.actions.flush()
        self.service.saved()

    @staticmethod
    def _check_layout(layout: Layout, notes: Iterable[dict[str, Any] | None]) -> None:
        if (latest := latest_layout(notes)) and latest.epoch > layout.epoch:
            raise _Moved(latest)

    def _follow_group(self, admin: Any) -> None:
        """After a checkpoint: divides a merged task whose producers have settled, and learns of a later layout."""
        if not (layout := self.layout):
            return
        if self.placement and sum(self.service.lags.values()) <= _MAX_SETTLED_LAG:
            task = self.tasks[0]
            if hash_name := self.placement.settled_hash(task.shard.router.names):
                self.problem = "the streams are moving to other partitions"
                raise _Moved(regrouping.divide(task, self._open_task, hash_name))
        if layout.interim or time.monotonic() - self._compared_at > _GRACE_SECONDS:
            notes, self._compared_at = self._notes(admin), time.monotonic()
            self._check_layout(layout, notes)
            if layout.keyed:
                self.service.stats.doubt(split_streams.among_workers(notes))


def group_of(settings: WatchSettings, topic: Topic) -> str:
    """Returns the consumer group's name: --group, the Kafka option group_id, or shiftwatch-TOPIC."""
    return settings.group or str(topic.options.get("group_id") or f"shiftwatch-{topic.name}")
