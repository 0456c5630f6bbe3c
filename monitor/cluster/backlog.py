"""How far each sink has got through each task's records, so that a task's next owner sends only what is left.

A task's checkpoints keep its records until every sink has had them. Each sink's progress is the id of the last record
that it has had. That is noted in the state topic after every send, and again in the next checkpoint.
"""

import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence

from shiftwatch.connectors.kafka.state import StateLog
from shiftwatch.connectors.kafka.transaction import PlainWriter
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

    def _claim(self, key: str) -> Claim | None:
        if (owned := self._owned()) is None:
            return None
        with self.lock:
            for backlog in self._open:
                backlog.abandoned |= backlog.number not in owned
            ours = [backlog for backlog in self._open if not backlog.abandoned]
            return _SinkClaim(self, key[:_KEY_CHARS], ours)


class _SinkClaim(Claim):
    """The records of some backlogs that one sink has not had."""

    def __init__(self, owner: Backlogs, sink: str, backlogs: list[Backlog]) -> None:
        super().__init__(owner.outbox.record_store.last)
        self._owner, self._sink, self._backlogs = owner, sink, backlogs

    def allows(self, number: int) -> bool:
        with self._owner.lock:
            return number <= self.last and any(backlog.awaits(self._sink, number) for backlog in self._backlogs)

    def settle(self, through: int, sent: bool) -> None:
        notes = []
        with self._owner.lock:
            for backlog in self._backlogs:
                if (count := bisect_right(backlog.numbers, through)) > backlog.had.get(self._sink, 0):
                    backlog.had[self._sink] = count
                    notes.append(backlog.log.sent_message(self._sink, backlog.ids[count - 1]))
        if sent and notes:
            self._owner.writer.write(notes)
