"""How far each sink has got through each task's records, so that a task's next owner sends only what is left.

A task's checkpoints keep its records until every sink has had them. Each sink's progress is the id of the last record
that it has had. That is noted in the state topic after every send, and again in the next checkpoint. A sink
gets nothing more until one of the two is stored, so a new owner repeats at most one send.
"""

import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, compress
from typing import Any

from shiftwatch.connectors.kafka.state import StateLog
from shiftwatch.connectors.kafka.transaction import Message, PlainWriter
from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.sink import Entry, alerts
from shiftwatch.connectors.wire.records import parse_head
from shiftwatch.monitor.cluster.sink_progress import SinkProgress, restored_progress, short_key
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.notify.claim import Claim
from shiftwatch.monitor.notify.open_incidents import after_sending
from shiftwatch.monitor.notify.outbox import Outbox


class Backlog:
    """One task's pending records, oldest first."""

    def __init__(self, number: int, log: StateLog) -> None:
        self.number = number
        self.log = log
        self.ids: list[str] = []
        self.numbers: list[int] = []
        """The records' numbers in this worker's record store."""
        self.progress = SinkProgress()
        self.unnoted: dict[str, Message] = {}
        """By sink: the note of its last send, while neither that nor a later checkpoint is stored."""
        self.abandoned = False
        """Whether sinks may have passed over some of the records, because the task seemed to have another owner."""

    def awaits(self, sink: str, number: int) -> bool:
        at = bisect_left(self.numbers, number)
        return self.progress.had.get(sink, 0) <= at < len(self.numbers) and self.numbers[at] == number

    def keep(self, kept: Sequence[bool]) -> None:
        """Drops the other records."""
        counts = [0, *accumulate(kept)]
        self.ids = list(compress(self.ids, kept))
        self.numbers = list(compress(self.numbers, kept))
        self.progress.had = {sink: counts[count] for sink, count in self.progress.had.items()}


class Backlogs:
    """The backlogs of a worker's tasks. The outbox sends only their records, and only while the tasks are ours."""

    def __init__(self, outbox: Outbox, writer: PlainWriter, owned: Callable[[], frozenset[int] | None]) -> None:
        """`owned` returns the worker's partitions, or None while it is unsure of them."""
        self.outbox = outbox
        self.writer = writer
        self.lock = threading.Lock()
        self.sinks = {short_key(key): traits for key, traits in outbox.traits.items()}
        self._owned = owned
        self._open: list[Backlog] = []
        self._closed: dict[str, Backlog] = {}
        """The last backlog of each task that was given up. It may know more than the state topic does."""
        outbox.claims = self._claim

    def restored(self, log: StateLog, shard: Shard) -> SinkProgress:
        """Returns how far this worker's sinks have got with a restored task."""
        with self.lock:
            closed = self._closed.pop(log.task, None)
            remembered = closed.progress.last_ids(closed.ids) if closed else {}
        return restored_progress(self.outbox, shard, [*log.sent.items(), *remembered.items()])

    def open(self, backlog: Backlog, pending: Sequence[str]) -> None:
        """Starts delivering a restored task's records."""
        people = (short_key(worker.key) for worker in self.outbox.workers if worker.sink.for_people)
        with self.lock:
            self._open.append(backlog)
            self._add(backlog, pending, max((backlog.progress.had.get(sink, 0) for sink in people), default=0))

    def add(self, backlog: Backlog, lines: Sequence[str]) -> None:
        """Puts a task's new records in the outbox."""
        with self.lock:
            self._add(backlog, lines, announced=0)

    def _add(self, backlog: Backlog, lines: Sequence[str], announced: int) -> None:
        records = [(parse_head(line), line) for line in lines]
        paged = set[str]().union(*backlog.progress.incidents.values())
        backlog.numbers += self.outbox.record_store.append(records, announced, paged)
        backlog.ids += (record["id"] for record, _ in records)
        self.outbox.wake()

    def trim(self, backlog: Backlog) -> tuple[int, dict[str, Any]]:
        """Drops the records that every sink has had. Returns their number, and the progress for a checkpoint."""
        with self.lock:
            done = min((backlog.progress.had.get(sink, 0) for sink in self.sinks), default=len(backlog.ids))
            if done:
                backlog.keep([at >= done for at in range(len(backlog.ids))])
            return done, backlog.progress.stored(backlog.ids, self.sinks)

    def compact(self, backlog: Backlog) -> tuple[list[bool], dict[str, Any]]:
        """Like `trim`, but also drops later records that no sink waits for. Returns which are kept."""
        with self.lock:
            awaited = self.outbox.record_store.awaited()
            marks = set(backlog.progress.had.values())
            kept = [number in awaited or count in marks for count, number in enumerate(backlog.numbers, 1)]
            backlog.keep(kept)
            return kept, backlog.progress.stored(backlog.ids, self.sinks)

    def close(self, backlog: Backlog) -> None:
        """Stops delivering a task's records, and leaves them to its next owner."""
        with self.lock:
            if backlog in self._open:
                self._open.remove(backlog)
                self._closed[backlog.log.task] = backlog

    def noted(self, backlog: Backlog, notes: Mapping[str, Message]) -> None:
        """Records that the progress in these notes, by sink, is stored."""
        with self.lock:
            backlog.unnoted = {sink: note for sink, note in backlog.unnoted.items() if note != notes.get(sink)}

    def write_notes(self, sink: str, backlogs: list[Backlog]) -> bool:
        """Writes a sink's notes that are not stored yet. Returns whether all are stored now."""
        with self.lock:
            waiting = [(backlog, backlog.unnoted[sink]) for backlog in backlogs if sink in backlog.unnoted]
        if waiting and not self.writer.write(note for _, note in waiting):
            return False
        for backlog, note in waiting:
            self.noted(backlog, {sink: note})
        return True

    def _ours(self) -> list[Backlog] | None:
        """The backlogs of the tasks that this worker still owns, or None while it is unsure."""
        if (owned := self._owned()) is None:
            return None
        with self.lock:
            for backlog in self._open:
                backlog.abandoned |= backlog.number not in owned
            return [backlog for backlog in self._open if not backlog.abandoned]

    def _claim(self, key: str) -> Claim | None:
        # Writing may take seconds, in which tasks may come and go.
        if self.write_notes(sink := short_key(key), self._ours() or []):
            last, ours = self.outbox.record_store.last, self._ours()
            if ours is not None and not any(sink in backlog.unnoted for backlog in ours):
                return _SinkClaim(self, sink, ours, last)
        return None


class _SinkClaim(Claim):
    """The records of some backlogs that one sink has not had, and the incidents of their tasks."""

    def __init__(self, owner: Backlogs, sink: str, backlogs: list[Backlog], last: int) -> None:
        each = (backlog.progress.incidents.get(sink, {}) for backlog in backlogs)
        super().__init__(last, {name: incident for incidents in each for name, incident in incidents.items()})
        self._owner = owner
        self._sink = sink
        self._backlogs = backlogs

    def allows(self, number: int) -> bool:
        with self._owner.lock:
            return number <= self.last and any(backlog.awaits(self._sink, number) for backlog in self._backlogs)

    def note(self, entry: Entry, pager: Pager) -> None:
        with self._owner.lock:
            for backlog in self._backlogs:
                if backlog.awaits(self._sink, entry.number):
                    incidents = backlog.progress.incidents
                    incidents[self._sink] = after_sending(incidents.get(self._sink, {}), alerts([entry])[0], pager)

    def forget(self, incident: str, cursor: int) -> None:
        with self._owner.lock:
            for backlog in self._backlogs:
                incidents = backlog.progress.incidents
                incidents[self._sink] = {k: own for k, own in incidents.get(self._sink, {}).items() if k != incident}

    def settle(self, through: int, durable: bool) -> None:
        with self._owner.lock:
            for backlog in self._backlogs:
                if (count := bisect_right(backlog.numbers, through)) > backlog.progress.had.get(self._sink, 0):
                    backlog.progress.had[self._sink] = count
                    if durable:
                        backlog.unnoted[self._sink] = backlog.log.sent_message(self._sink, backlog.ids[count - 1])
        if durable:
            self._owner.write_notes(self._sink, self._backlogs)
