"""Delivers records to the sinks. A thread per sink follows the record store in order, and retries with backoff."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.sinks.sink import Denied, Disputed, Entry, Gone, Refused, Retry, Sink, raised
from shiftwatch.monitor.alerts.record_store import Channel, RecordStore

log = logging.getLogger(__name__)

BURST = 3
"""Notifications that a sink for people may get at once: the size of its token bucket."""
SECONDS_PER_NOTIFICATION = 60.0
"""Time for the bucket to regain one token. Alerts that pile up meanwhile are sent as one digest."""
_REFRESH_SECONDS = 60.0
"""Time between offers of the alerts that still fire, which Alertmanager needs to be sent again."""
_MAX_PROBE_RECORDS = 3
"""After a sink disputes a record, up to this number of later records are sent, to tell a bad record from a bad key."""
_HANDOVER_SECONDS = 2.0
"""The longest wait for sends in flight before their records go to another owner, who would send them again."""


class Claim:
    """The records that one sink may be sent now. This base class allows all, up to the number `last`."""

    def __init__(self, last: int) -> None:
        self.last = last

    def allows(self, number: int) -> bool:
        return number <= self.last

    def settle(self, through: int, sent: bool) -> None:
        """Called when the sink's cursor has moved to `through`, and whether that was by sending."""


Claims = Callable[[str], Claim | None]
"""A function from a sink's key to its claim, or to None if nothing may be sent for now."""


class SinkWorker:
    """Delivers one channel's records to one sink. `address` only identifies the cursor, and is stored as a hash."""

    def __init__(self, record_store: RecordStore, address: str, sink: Sink, channel: Channel, claims: Claims) -> None:
        self.record_store, self.sink, self.channel, self._claims = record_store, sink, channel, claims
        self.key = hashlib.sha256(f"{channel} {address}".encode()).hexdigest()
        self.cursor = record_store.cursor(self.key)
        self.trouble: str | None = None
        self.failures = self.refused = 0
        self.gone = False
        self._disputed: set[int] = set()
        """The numbers of the records that the receiver has disputed."""
        self._suspect: set[int] = set()
        """The disputed records since which the receiver has accepted another record."""
        self._sent_early, self._last_probed = set[int](), 0
        """The records that were delivered out of order as probes, and the record after which probing goes on."""
        self.wakeup, self.ending, self.ended = threading.Event(), threading.Event(), threading.Event()
        """`wakeup` cuts an idle wait short, `ending` is set when draining starts, and `ended` stops the thread."""
        self.attempt_over = threading.Event()
        """Set when the latest attempt to deliver has ended. Each attempt has its own event."""
        self.attempt_over.set()
        self._tokens, self._refilled_at, self._refreshed_at = float(BURST), time.monotonic(), -_REFRESH_SECONDS

    @property
    def depth(self) -> int:
        """The number of records that wait for this sink."""
        return self.record_store.waiting(self.cursor, self.channel)

    def run(self) -> None:
        """Delivers until `ended` is set or the receiver is gone."""
        waits = delays()
        while not self.ended.is_set():
            self.wakeup.clear()
            try:
                if not self._attempt():
                    self.wakeup.wait(1)
                    continue
            except Gone as error:
                self.trouble = f"{error}, so nothing more is sent until a restart"
                self.failures, self.gone = self.failures + 1, True
                log.error(f"Cannot deliver to {self.sink.label}: {self.trouble}.")
                break
            except Denied as error:
                self.trouble, self.failures = f"{error}, so its address no longer works", self.failures + 1
                log.error(f"Cannot deliver to {self.sink.label}: {self.trouble}. The record stays in the history.")
                self.ended.wait(self.sink.pause)
                continue
            except Retry as error:
                wait = max(next(waits), error.after)
                self.trouble, self.failures = str(error), self.failures + 1
                log.warning(f"Cannot deliver to {self.sink.label}: {error}. Trying again in {wait:g} s.")
                # Draining cuts one wait short for a prompt last try, unless the receiver asked for the wait.
                (self.ended if self.ending.is_set() or error.after else self.ending).wait(wait)
                continue
            if self.trouble:
                log.info(f"Delivery to {self.sink.label} works again.")
            self.trouble, waits = None, delays()
            self.ended.wait(self.sink.pause)
        self.sink.close()

    def _attempt(self) -> bool:
        self.attempt_over = threading.Event()
        try:
            return self._deliver_next()
        finally:
            self.attempt_over.set()

    def _deliver_next(self) -> bool:
        """Sends the next records and moves the cursor. Returns False if there is nothing to send yet."""
        # Read before the records, so that the last digest holds all that came before draining began.
        is_ending = self.ending.is_set()
        if not (claim := self._claims(self.key)):
            return False
        if not (entries := self._next_entries(claim)):
            return self._refresh()
        if self._disputed or self._sent_early:
            entries = entries[:1]
        if self.sink.for_people and not (entries := self._rate_limited(entries, is_ending)):
            return False
        denial = None
        try:
            if entries[0].number not in self._sent_early:
                self._send(entries, claim)
        except Denied as error:
            self.refused, denial = self.refused + len(entries), error
        except Refused as error:
            self.refused += len(entries)
            log.error(
                f"{self.sink.label} refused the record {entries[-1].record['id']}: {error}. It stays in the history."
            )
        self.record_store.move(self.key, entries[-1].number)
        self._tokens -= self.sink.for_people and bool(raised(entries))
        self._move(entries[-1].number, claim, sent=True)
        if denial:
            raise denial
        if self.trouble and not self.sink.sends(entries):
            self.wakeup.set()
            return False
        return True

    def _next_entries(self, claim: Claim) -> list[Entry]:
        """Returns the next records that the claim allows, and moves the cursor past any others before them."""
        while self.cursor < claim.last:
            entries = self.record_store.after(self.cursor, self.channel, self.sink.batch)
            if allowed := [entry for entry in entries if claim.allows(entry.number)]:
                return allowed
            self._move(min(entries[-1].number, claim.last) if entries else claim.last, claim, sent=False)
        return []

    def _move(self, cursor: int, claim: Claim, sent: bool) -> None:
        claim.settle(cursor, sent)
        self.cursor = cursor
        for numbers in (self._disputed, self._suspect, self._sent_early):
            numbers -= {number for number in numbers if number <= cursor}

    def _send(self, entries: list[Entry], claim: Claim) -> None:
        """Sends records. Gives one up only if the receiver disputes it, accepts another, and disputes it again."""
        try:
            self.sink.send(entries)
        except Disputed as error:
            if len(entries) == 1 and entries[0].number in self._suspect:
                raise Refused(f"{error}, and it takes others") from None
            self._disputed.add(entries[0].number)
            if len(entries) > 1 or not self._probe(entries[0].number, claim):
                raise
            self._send(entries, claim)
        self._suspect |= self._disputed

    def _probe(self, number: int, claim: Claim) -> bool:
        """Sends later records, and returns whether the receiver accepts one. Each call goes on from the last."""
        later = self.record_store.after(max(self._last_probed, number), self.channel, _MAX_PROBE_RECORDS)
        self._last_probed = later[-1].number if later else 0
        for entry in (entry for entry in later if claim.allows(entry.number) and entry.number not in self._sent_early):
            try:
                self.sink.send([entry])
            except (Disputed, Refused):
                self._disputed.add(entry.number)
            else:
                self._sent_early.add(entry.number)
                self._suspect, self._last_probed = self._suspect | self._disputed, entry.number
                return True
        return False

    def _rate_limited(self, entries: list[Entry], is_ending: bool) -> list[Entry]:
        """Applies the token bucket. Returns the next record, all the records as one digest, or none for now."""
        now = time.monotonic()
        self._tokens = min(self._tokens + (now - self._refilled_at) / SECONDS_PER_NOTIFICATION, BURST)
        self._refilled_at = now
        # The end of an incident disturbs nobody, so it needs no token.
        if len(raised(entries)) <= self._tokens or not raised(entries[:1]):
            return entries[:1]
        return entries if self._tokens >= 1 or is_ending else []

    def _refresh(self) -> bool:
        """Lets the sink resend the alerts that still fire, if due. Returns whether a failing sink has recovered."""
        if not self.sink.forgets or time.monotonic() - self._refreshed_at < _REFRESH_SECONDS:
            return False
        try:
            self.sink.refresh(lambda seconds: self.record_store.firing(time.time() - seconds, self.cursor))
        except (Refused, Disputed) as error:
            log.warning(f"{self.sink.label} refused the alerts that are still firing: {error}.")
        self._refreshed_at = time.monotonic()
        return self.trouble is not None


class Outbox:
    """Runs a sink worker for each sink, over one record store."""

    def __init__(self, record_store: RecordStore, on_failure: Callable[[BaseException], None]) -> None:
        self.record_store, self._on_failure = record_store, on_failure
        self.workers: list[SinkWorker] = []
        self.claims: Claims = lambda _: Claim(record_store.last)
        """Decides which records are sent. A Kafka worker replaces it, since it shares delivery with its group."""
        self._threads: list[threading.Thread] = []

    def attach(self, address: str, sink: Sink, channel: Channel) -> None:
        """Adds a sink. Sinks with the same label are numbered, to tell them apart in logs and metrics."""
        same_label = sum(worker.sink.label.partition(" #")[0] == sink.label for worker in self.workers)
        sink.label += f" #{same_label + 1}" if same_label else ""
        self.workers.append(SinkWorker(self.record_store, address, sink, channel, lambda key: self.claims(key)))

    def start(self) -> None:
        self._threads = [threading.Thread(target=self._run, args=[worker], daemon=True) for worker in self.workers]
        for thread in self._threads:
            thread.start()

    def put(self, lines: list[str]) -> None:
        if lines:
            self.record_store.add(lines)
            self.wake()

    def wake(self) -> None:
        for worker in self.workers:
            worker.wakeup.set()

    def wait_for_sends(self) -> None:
        """Waits until the sends that are now in flight have ended, for at most `_HANDOVER_SECONDS`."""
        deadline = time.monotonic() + _HANDOVER_SECONDS
        for over in [worker.attempt_over for worker in self.workers]:
            over.wait(deadline - time.monotonic())

    @property
    def delivered(self) -> int:
        """The record number up to which every sink has its records, not counting sinks that are gone."""
        return min((worker.cursor for worker in self.workers if not worker.gone), default=self.record_store.last)

    def drain(self, timeout: Callable[[], float]) -> list[SinkWorker]:
        """Waits for delivery until no sink has made progress for `timeout()` seconds, and then stops the workers.

        Returns the workers that have records left.
        """
        for worker in self.workers:
            worker.ending.set()
            worker.wakeup.set()
        progress, since = -1, time.monotonic()
        while self.delivered < self.record_store.last and time.monotonic() - since <= timeout():
            if not any(thread.is_alive() and w.depth for thread, w in zip(self._threads, self.workers, strict=False)):
                break
            if (total := sum(worker.cursor for worker in self.workers)) > progress:
                progress, since = total, time.monotonic()
            time.sleep(0.01)
        for worker in self.workers:
            worker.ended.set()
            worker.wakeup.set()
        for thread in self._threads:
            thread.join(0.5)
        return [worker for worker in self.workers if worker.depth]

    def _run(self, worker: SinkWorker) -> None:
        try:
            worker.run()
        except Exception as error:
            self._on_failure(error)
