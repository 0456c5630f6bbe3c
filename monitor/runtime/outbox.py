"""Delivery, written once: a thread per sink follows the history, in order, and retries with backoff."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.sinks.sink import Disputed, Entry, Gone, Refused, Retry, Sink, raised
from shiftwatch.monitor.alerts.record_store import Channel, RecordStore

log = logging.getLogger(__name__)

# People get a few notifications at once, and then one a minute. What piles up meanwhile goes as one digest.
BURST, SECONDS_PER_NOTIFICATION = 3, 60.0
_REFRESH_SECONDS = 60.0
# So many later records are tried each time that one is disputed.
_WITNESSES = 3


class SinkWorker:
    """Delivers to one sink. `address` only identifies the cursor, and is stored as a hash."""

    def __init__(self, record_store: RecordStore, address: str, sink: Sink, channel: Channel) -> None:
        self.record_store, self.sink, self.channel = record_store, sink, channel
        self._key = hashlib.sha256(f"{channel} {address}".encode()).hexdigest()
        self.cursor = record_store.cursor(self._key)
        self.trouble: str | None = None
        self.failures = self.refused = 0
        self.gone = False
        self._disputed, self._convicted, self._ahead, self._tried = set[int](), set[int](), set[int](), 0
        """Records that were turned down; those of them since which another was taken; and those taken out of turn."""
        self.wake, self.ending, self.ended = threading.Event(), threading.Event(), threading.Event()
        self._allowance, self._allowed_at, self._refreshed = float(BURST), time.monotonic(), -_REFRESH_SECONDS

    @property
    def depth(self) -> int:
        return self.record_store.waiting(self.cursor, self.channel)

    def run(self) -> None:
        waits = delays()
        while not self.ended.is_set():
            self.wake.clear()
            try:
                if not self._step():
                    self.wake.wait(1)
                    continue
            except Gone as error:
                self.trouble, self.failures, self.gone = (
                    f"{error}, so nothing more is sent until a restart",
                    self.failures + 1,
                    True,
                )
                log.error(f"Cannot deliver to {self.sink.label}: {self.trouble}.")
                break
            except Retry as error:
                wait = max(next(waits), error.after)
                self.trouble, self.failures = str(error), self.failures + 1
                log.warning(f"Cannot deliver to {self.sink.label}: {error}. Trying again in {wait:g} s.")
                # The end cuts one wait short, for a last prompt try, unless the receiver asked for the wait.
                (self.ended if self.ending.is_set() or error.after else self.ending).wait(wait)
                continue
            if self.trouble:
                log.info(f"Delivery to {self.sink.label} works again.")
            self.trouble, waits = None, delays()
            self.ended.wait(self.sink.pause)
        self.sink.close()

    def _step(self) -> bool:
        """Whether anything was sent."""
        last = self.record_store.last
        entries = self.record_store.after(self.cursor, self.channel, self.sink.batch) if last > self.cursor else []
        if not entries:
            self.cursor = max(self.cursor, last)
            return self._refresh()
        if self._disputed or self._ahead:
            entries = entries[:1]
        if self.sink.for_people and not (entries := self._rationed(entries)):
            return False
        try:
            if entries[0].number not in self._ahead:
                self._send(entries)
        except Refused as error:
            self.refused += len(entries)
            log.error(
                f"{self.sink.label} refused the record {entries[-1].record['id']}: {error}. It stays in the history."
            )
        self.record_store.move(self._key, entries[-1].number)
        self.cursor, self._allowance = (
            entries[-1].number,
            self._allowance - (self.sink.for_people and bool(raised(entries))),
        )
        for numbers in (self._disputed, self._convicted, self._ahead):
            numbers -= {number for number in numbers if number <= self.cursor}
        return True

    def _send(self, entries: list[Entry]) -> None:
        """A record is at fault only if the receiver turns it down, takes another, and turns it down again."""
        try:
            self.sink.send(entries)
        except Disputed as error:
            if len(entries) == 1 and entries[0].number in self._convicted:
                raise Refused(f"{error}, and it takes others") from None
            self._disputed.add(entries[0].number)
            if len(entries) > 1 or not self._witness(entries[0].number):
                raise
            self._send(entries)
        self._convicted |= self._disputed

    def _witness(self, number: int) -> bool:
        """Whether the receiver takes some later record. Each call goes on from where the last left off."""
        later = self.record_store.after(max(self._tried, number), self.channel, _WITNESSES)
        self._tried = later[-1].number if later else 0
        for entry in (entry for entry in later if entry.number not in self._ahead):
            try:
                self.sink.send([entry])
            except (Disputed, Refused):
                self._disputed.add(entry.number)
            else:
                self._ahead.add(entry.number)
                self._convicted, self._tried = self._convicted | self._disputed, entry.number
                return True
        return False

    def _rationed(self, entries: list[Entry]) -> list[Entry]:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._allowed_at) / SECONDS_PER_NOTIFICATION, BURST)
        self._allowed_at = now
        # The end of an incident disturbs nobody, and needs no ration.
        if len(raised(entries)) <= self._allowance or not raised(entries[:1]):
            return entries[:1]
        return entries if self._allowance >= 1 or self.ending.is_set() else []

    def _refresh(self) -> bool:
        if time.monotonic() - self._refreshed < _REFRESH_SECONDS:
            return False
        try:
            self.sink.refresh(lambda seconds: self.record_store.firing(time.time() - seconds, self.cursor))
        except (Refused, Disputed) as error:
            log.warning(f"{self.sink.label} refused the alerts that are still firing: {error}.")
        self._refreshed = time.monotonic()
        return self.trouble is not None


class Outbox:
    def __init__(self, record_store: RecordStore, on_failure: Callable[[BaseException], None]) -> None:
        self.record_store, self._on_failure = record_store, on_failure
        self.workers: list[SinkWorker] = []
        self._threads: list[threading.Thread] = []

    def attach(self, address: str, sink: Sink, channel: Channel) -> None:
        twins = sum(worker.sink.label.partition(" #")[0] == sink.label for worker in self.workers)
        sink.label += f" #{twins + 1}" if twins else ""
        self.workers.append(SinkWorker(self.record_store, address, sink, channel))

    def start(self) -> None:
        self._threads = [threading.Thread(target=self._run, args=[worker], daemon=True) for worker in self.workers]
        for thread in self._threads:
            thread.start()

    def put(self, lines: list[str]) -> None:
        if lines:
            self.record_store.add(lines)
            for worker in self.workers:
                worker.wake.set()

    @property
    def delivered(self) -> int:
        """Every sink has the records up to this number."""
        return min((worker.cursor for worker in self.workers if not worker.gone), default=self.record_store.last)

    def drain(self, patience: Callable[[], float]) -> list[SinkWorker]:
        """Waits while any sink makes progress. Returns those that have records left."""
        for worker in self.workers:
            worker.ending.set()
            worker.wake.set()
        progress, since = -1, time.monotonic()
        while self.delivered < self.record_store.last and time.monotonic() - since <= patience():
            if not any(thread.is_alive() and c.depth for thread, c in zip(self._threads, self.workers, strict=False)):
                break
            if (total := sum(worker.cursor for worker in self.workers)) > progress:
                progress, since = total, time.monotonic()
            time.sleep(0.01)
        for worker in self.workers:
            worker.ended.set()
            worker.wake.set()
        for thread in self._threads:
            thread.join(0.5)
        return [worker for worker in self.workers if worker.depth]

    def _run(self, worker: SinkWorker) -> None:
        try:
            worker.run()
        except Exception as error:
            self._on_failure(error)
