"""How far each sink has got through each task's records, so that a task's next owner sends only what is left.

A task's checkpoints keep its records until every sink has had them. Each sink's progress is the id of the last record
that it has had. That is noted in the state topic after every send, and again in the next checkpoint. A sink
gets nothing more until one of the two is stored, so a new owner repeats at most one send.
"""

import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence

from shiftwatch.connectors.kafka.state import StateLog
from shiftwatch.connectors.kafka.transaction import Message, PlainWriter
from shiftwatch.connectors.wire.records import parse_head
from shiftwatch.monitor.runtime.outbox import Claim, Outbox

_KEY_CHARS = 16
"""The length to which a sink's key is cut in the group's state."""


class Backlog:
    """One task's pending records, oldest first."""

    def __init__(self, number: int, log: StateLog) -> None:
        self.number, self.log = number, log
        self.ids: list[str] = []
        self.numbers: list[int] = []
        """The records' numbers in this worker's record store."""
        self.had: dict[str, int] = {}
        """By sink: how many of the records it has had."""
        self.unnoted: dict[str, Message] = {}
        """By sink: the note of its last send, while neither that nor a later checkpoint is stored."""
        self.abandoned = False
        """Whether sinks may have passed over some of the records, because the task seemed to have another owner."""

    @property
    def progress(self) -> dict[str, str]:
        """By sink: the id of the last of these records that it has had."""
        return {sink: self.ids[count - 1] for sink, count in self.had.items() if count}

    def awaits(self, sink: str, number: int) -> bool:
        at = bisect_left(self.numbers, number)
        return self.had.get(sink, 0) <= at < len(self.numbers) and self.numbers[at] == number


class Backlogs:
    """The backlogs of a worker's tasks. The outbox sends only their records, and only while the tasks are ours."""

    def __init__(self, outbox: Outbox, writer: PlainWriter, owned: Callable[[], frozenset[int] | None]) -> None:
        """`owned` returns the worker's partitions, or None while it is unsure of them."""
        self.outbox, self.writer, self._owned = outbox, writer, owned
        self.lock = threading.Lock()
        self._open: list[Backlog] = []
        self._closed: dict[str, Backlog] = {}
        """The last backlog of each task that was given up. It may know more than the state topic does."""
        self._first_cursors = {worker.key[:_KEY_CHARS]: worker.cursor for worker in outbox.workers}
        outbox.claims = self._claim

    def had(self, log: StateLog, pending: Sequence[str], progress: Mapping[str, str] | None) -> dict[str, int]:
        """Returns, by sink, how many of a restored task's pending records it has had.

        `progress` is from the checkpoint. Earlier releases stored none, and then this worker's own cursors count.
        """
        ids = [parse_head(line)["id"] for line in pending]
        with self.lock:
            remembered = self._closed.pop(log.task).progress if log.task in self._closed else {}
        had, counts = dict[str, int](), {identifier: k for k, identifier in enumerate(ids, 1)}
        if progress is None:
            numbers = [self.outbox.record_store.number_of(identifier) for identifier in ids]
            for sink, cursor in self._first_cursors.items():
                had[sink] = next((k for k, number in enumerate(numbers) if not number or number > cursor), len(ids))
        for sink, identifier in (*(progress or {}).items(), *log.sent.items(), *remembered.items()):
            had[sink] = max(had.get(sink, 0), counts.get(identifier, 0))
        return had

    def open(self, backlog: Backlog, pending: Sequence[str], had: Mapping[str, int]) -> None:
        """Starts delivering a restored task's records."""
        people = (worker.key[:_KEY_CHARS] for worker in self.outbox.workers if worker.sink.for_people)
        backlog.had = dict(had)
        with self.lock:
            self._open.append(backlog)
        self.add(backlog, pending, announced=max((had.get(sink, 0) for sink in people), default=0))

    def add(self, backlog: Backlog, lines: Sequence[str], announced: int = 0) -> None:
        """Puts a task's records in the outbox. People have already heard of the first `announced`."""
        records = [(parse_head(line), line) for line in lines]
        with self.lock:
            backlog.numbers += self.outbox.record_store.append(records, announced)
            backlog.ids += (record["id"] for record, _ in records)
        self.outbox.wake()

    def trim(self, backlog: Backlog) -> tuple[int, dict[str, str]]:
        """Drops the records that every sink has had. Returns their number, and the sinks' progress through the rest."""
        sinks = [worker.key[:_KEY_CHARS] for worker in self.outbox.workers if not worker.gone]
        with self.lock:
            done = min((backlog.had.get(sink, 0) for sink in sinks), default=len(backlog.ids))
            del backlog.ids[:done], backlog.numbers[:done]
            backlog.had = {sink: count - done for sink, count in backlog.had.items() if count > done}
            return done, backlog.progress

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
        if self.write_notes(sink := key[:_KEY_CHARS], self._ours() or []):
            last, ours = self.outbox.record_store.last, self._ours()
            if ours is not None and not any(sink in backlog.unnoted for backlog in ours):
                return _SinkClaim(self, sink, ours, last)
        return None


class _SinkClaim(Claim):
    """The records of some backlogs that one sink has not had."""

    def __init__(self, owner: Backlogs, sink: str, backlogs: list[Backlog], last: int) -> None:
        super().__init__(last)
        self._owner, self._sink, self._backlogs = owner, sink, backlogs

    def allows(self, number: int) -> bool:
        with self._owner.lock:
            return number <= self.last and any(backlog.awaits(self._sink, number) for backlog in self._backlogs)

    def settle(self, through: int, sent: bool) -> None:
        with self._owner.lock:
            for backlog in self._backlogs:
                if (count := bisect_right(backlog.numbers, through)) > backlog.had.get(self._sink, 0):
                    backlog.had[self._sink] = count
                    if sent:
                        backlog.unnoted[self._sink] = backlog.log.sent_message(self._sink, backlog.ids[count - 1])
        if sent:
            self._owner.write_notes(self._sink, self._backlogs)
