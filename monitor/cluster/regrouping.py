"""Moves streams from one layout's tasks to the next layout's. A crash at any step loses nothing.

To merge, the old tasks are first marked as moved, which fixes their state. The merged task exists once its snapshot
does.

To divide, the merged task first notes that it is being divided, which fixes its state. The new tasks' snapshots are
then written in turn, and count once the merged task is marked as moved. A crash costs only the unfinished one.
"""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.keys import HASHES, hashes_fitting, partition_of
from shiftwatch.connectors.kafka.partitions import position_in
from shiftwatch.connectors.wire.records import parse_head
from shiftwatch.monitor.cluster.layout import Division, Layout
from shiftwatch.monitor.cluster.partition_task import PartitionTask
from shiftwatch.monitor.cluster.sink_progress import SinkProgress
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.notify.open_incidents import OpenIncidents
from shiftwatch.monitor.records.record_builder import lines_of

log = logging.getLogger(__name__)

OpenTask = Callable[[Layout, int], PartitionTask]
"""A function that opens a task of a layout by its number, which fences the task's owner."""
_MIN_ODDS = 10**6
"""Streams show which hash placed them once the odds against their fitting it by chance are above this."""
_Pending = list[tuple[str, set[str]]]
"""Undelivered records, each with the sinks that have had it."""


class Placement:
    """Learns which hash the producers use, from the partitions in which streams arrive."""

    def __init__(self, partitions: int, earlier: Iterable[str], settle_seconds: float) -> None:
        """`earlier` are the hashes that fitted every stream before the topic changed."""
        self.partitions, self._earlier, self._settle_seconds = partitions, set(earlier), settle_seconds
        self._fitting, self._streams = set[str](), set[str]()
        """The hashes that fit every event since `_since`, and some of those events' streams."""
        self._since = self._last = time.monotonic()

    def observe(self, partition: int, streams: list[str], keyed: bool) -> None:
        """Notes the streams of some events. One that no hash so far explains starts the wait again."""
        self._last = time.monotonic()
        self._fitting = self._fitting if keyed else set()
        for name in streams if keyed else ():
            if not self._fitting & (fitting := hashes_fitting(name, partition, self.partitions)):
                self._fitting, self._streams, self._since = fitting, set(), self._last
            self._fitting = self._fitting & fitting
            self._streams = self._streams if self._is_beyond_chance else self._streams | {name}

    @property
    def _is_beyond_chance(self) -> bool:
        return bool(self.partitions ** len(self._streams) > _MIN_ODDS)

    def settled_hash(self, streams: Callable[[], list[str]]) -> str | None:
        """The hash that has placed every event for the settling time, if there is no doubt which it is.

        A few events that were placed among the old partitions can fit a wrong hash by chance.
        """
        if time.monotonic() - self._since < self._settle_seconds:
            return None
        confirmed = self._earlier <= self._fitting or self._last - self._since >= self._settle_seconds
        fitting = sorted(
            self._fitting if self._is_beyond_chance else self._fitting & self._earlier if confirmed else ()
        )
        places = ({partition_of(name, self.partitions, own) for own in fitting} for name in streams())
        return fitting[0] if len(fitting) == 1 or (fitting and all(len(own) == 1 for own in places)) else None


def merge(merged: PartitionTask, open_task: OpenTask, known: Mapping[int, tuple[int, str]]) -> None:
    """Fills a new merged task with the streams, positions and undelivered records of the previous layout's tasks."""
    shard, previous, hashes, pending = merged.shard, merged.layout.previous, set(HASHES), _Pending()
    split = set[str]()
    incidents: dict[str, OpenIncidents] = {}
    assert previous
    with ExitStack() as stack:
        tasks = [stack.enter_context(closing(open_task(previous, number))) for number in previous.tasks]
        for number, task in enumerate(tasks):
            task.restore(known, shard.position["topic"])
            if task.shard.position.get("emptied"):
                # This fails if another worker has taken over, and has done the merge.
                merged.log.confirm()
                raise task.lost_state()
            _check_memory(merged)
            for name in (names := task.shard.router.names()):
                hashes &= hashes_fitting(name, number, previous.partitions)
            closed = lines_of(shard.router.take(task.shard.router, names))
            split |= {str(line.stream) for line in closed}
            if not task.successor:
                task.shard.position["moved"], task.shard.dirty = merged.layout._asdict(), True
                task.shard.fresh += closed
            task.commit(0)
            task.continue_snapshot(wait=True)
            shard.position |= position_in(task.shard.position, [number])
            pending += _pending(task)
            for sink, own in task.backlog.progress.incidents.items():
                incidents[sink] = {**incidents.get(sink, {}), **own}
        shard.position["placed_by"] = sorted(hashes)
        # A sink's progress is a prefix of the records. This order keeps each old task's records in their order.
        _inherit(merged, sorted(pending, key=lambda entry: -len(entry[1])), incidents)
        merged.replace_state(shard)
        shard.dirty = True
        for task in tasks:
            _empty(task, merged.layout)
    if split:
        log.warning(f"{len(split):,} streams, such as {min(split)}, were in two parts. The one used last goes on.")
    log.info(f"The {len(shard.router.names()):,} streams of {previous.partitions} partitions are now with this worker.")


def divide(merged: PartitionTask, open_task: OpenTask, hash_name: str) -> Layout:
    """Gives each stream of a merged task to its partition's task in the next layout, which it returns.

    The merged task must have just checkpointed.
    """
    merged.backlogs.close(merged.backlog)
    merged.service.outbox.wait_for_sends()
    merged.continue_snapshot(wait=True)
    return finish_division(merged, open_task, Division(hash_name, len(merged.partitions), []))


def finish_division(merged: PartitionTask, open_task: OpenTask, division: Division) -> Layout:
    """Writes the new tasks that a division has not finished, and returns their layout."""
    hash_name, partitions, starts = division
    layout, source = Layout("keyed", partitions, merged.layout.epoch + 1), merged.shard
    streams, pending = defaultdict[int, list[str]](list), defaultdict[int, _Pending](list)
    unpublished = defaultdict[int, list[list[object]]](list)
    for name in source.router.names():
        streams[partition_of(name, partitions, hash_name)].append(name)
    for text, sinks in _pending(merged):
        pending[partition_of(parse_head(text).get("stream", ""), partitions, hash_name)].append((text, sinks))
    # Restoring with other settings or another version can give records. Each new task publishes its own, once it runs.
    for line in source.fresh:
        unpublished[partition_of(line.stream or "", partitions, hash_name)].append(list(line))
    # The last task that was begun may be unfinished.
    for number in layout.tasks[max(len(starts) - 1, 0) :]:
        with closing(open_task(layout, number)) as task:
            if number < len(starts):
                # The chunks that were written before must be known, so that they are deleted.
                task.log.start = starts[number]
                task.log.load()
            else:
                starts = [*starts, task.log.write_marker()]
            # This fails if the merged task has another owner by now, who may have divided it already.
            merged.log.note_division(json.dumps(division._replace(starts=starts)._asdict()).encode())
            task.shard.router.take(source.router, streams[number])
            task.shard.position = position_in(source.position, [number]) | {"topic": source.position["topic"]}
            task.shard.position["unpublished"] = unpublished[number]
            incidents = {
                sink: {
                    key: one for key, one in own.items() if partition_of(one["stream"], partitions, hash_name) == number
                }
                for sink, own in merged.backlog.progress.incidents.items()
            }
            _inherit(task, pending[number], incidents)
            task.replace_state(task.shard)
    _empty(merged, layout)
    merged.announce(layout)
    log.info(f"The producers place keys by {hash_name}, so the workers share the {partitions} partitions again.")
    return layout


def _pending(task: PartitionTask) -> _Pending:
    had = task.backlog.progress.had
    return [(line, {sink for sink, count in had.items() if k < count}) for k, line in enumerate(task.shard.pending)]


def _inherit(task: PartitionTask, pending: _Pending, incidents: Mapping[str, OpenIncidents]) -> None:
    """Gives a new task its pending records, the sinks' progress through them, and the pagers' open incidents."""
    lines = [line for line, _ in pending]
    had = {
        sink: next((k for k, (_, sinks) in enumerate(pending) if sink not in sinks), len(pending))
        for sink in (pending[0][1] if pending else ())
    }
    task.backlog.progress = SinkProgress(had, dict(incidents))
    task.shard.inherit(lines)
    task.shard.position |= task.backlog.progress.stored([parse_head(line)["id"] for line in lines], task.backlogs.sinks)


def _empty(task: PartitionTask, successor: Layout) -> None:
    """Replaces a task's state by its offsets and the layout to which its streams have moved."""
    position = task.shard.position
    empty = Shard(task.service.settings, {}, journal=True)
    empty.position = position_in(position, task.partitions) | {"topic": position["topic"], "sent": {}}
    empty.position |= {"moved": successor._asdict(), "emptied": True}
    task.replace_state(empty)


def _check_memory(merged: PartitionTask) -> None:
    if (used := memory.used()) > merged.service.memory_limit:
        raise InputError(
            f"the streams of {merged.topics.source.name} must move to other partitions, and for that one worker must "
            f"hold them all, which takes over {used / memory.MEGABYTE:,.0f} MB. No state is lost. Stop the other "
            f"workers, and run the same command with --max-memory {2 * used / memory.MEGABYTE:.0f} or more"
        )
