"""Delivers one channel of the record store to one sink, in order, and retries with backoff."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile
from math import inf
from typing import NamedTuple

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.route import Route
from shiftwatch.connectors.sinks.sink import Denied, Disputed, Entry, Gone, Refused, Retry, Sink, raised, resolved
from shiftwatch.connectors.wire.records import Alert, parse_head
from shiftwatch.monitor.notify.claim import Claim, Claims
from shiftwatch.monitor.notify.disputes import Disputes
from shiftwatch.monitor.notify.rate_limit import RateLimit
from shiftwatch.monitor.notify.sink_store import MAX_WAIT_SECONDS
from shiftwatch.monitor.notify.triage import Triage
from shiftwatch.monitor.records.notification_policy import notifies
from shiftwatch.monitor.records.record_store import Queue, RecordStore

log = logging.getLogger(__name__)

_REFRESH_SECONDS = 60.0
"""Time between offers of the alerts that still fire, which Alertmanager needs to be sent again."""
_MAX_PROBE_RECORDS = 3
"""After a sink disputes a record, up to this number of later records are sent, to tell a bad record from a bad key."""
_MAX_OUTAGE_SECONDS = 600.0
"""A sink that has failed for this long is dead, and pauses reading no more. The Prometheus rules fire in half of it."""
_IDLE_SECONDS = 1.0

AwaitsEnd = Callable[[str, str], bool | None]
"""A function from a stream and an incident to whether any of its alerts awaits its end, or None if that is unknown."""


class QueueLimit(NamedTuple):
    """The most records, and bytes, that may wait for one sink."""

    records: float = inf
    size: float = inf


@dataclass
class SinkHealth:
    """What /v1/status and the metrics show of a destination."""

    label: str
    queue: Queue | None = None
    trouble: str | None = None
    """Why the last delivery failed, until one works."""
    failures: int = 0
    refused: int = 0
    """The number of records that were passed over."""
    refusal: str | None = None
    """Why the last of those was."""

    @property
    def depth(self) -> int:
        return self.queue.records if self.queue else 0

    def pass_over(self, count: int, reason: str) -> None:
        """Counts records that this destination will not get. Each change of reason is logged."""
        if reason != self.refusal:
            log.error(f"Passing over {count:,} of the records for {self.label}: {reason}.")
        self.refused += count
        self.refusal = reason


class SinkWorker:
    """The thread's work for one sink. `key` identifies the sink to `claims`."""

    def __init__(
        self,
        record_store: RecordStore,
        key: str,
        sink: Sink,
        queue: Queue,
        limit: QueueLimit,
        claims: Claims,
        awaits_end: AwaitsEnd,
        route: Route,
        triage: Triage,
    ) -> None:
        self.key = key
        self.sink = sink
        self.queue = queue
        self.limit = limit
        self.route = route
        self.triage = triage
        self.health = SinkHealth(sink.label, queue)
        self.wakeup = threading.Event()
        """Cuts an idle wait short."""
        self.ended = threading.Event()
        """Stops the thread."""
        self.attempt_over = threading.Event()
        """Set when the latest attempt to deliver has ended. Each attempt has its own event."""
        self.attempt_over.set()
        self._record_store = record_store
        self._claims = claims
        self._awaits_end = awaits_end
        self._disputes = Disputes()
        self._rate_limit = RateLimit()
        self._mentioned: set[int] = set()
        """The waiting records that a pager's digest has covered."""
        self._acknowledged: set[str] = set()
        """The open incidents that a pager knows to be acknowledged."""
        self._verdicts: dict[int, tuple[int, bool]] = {}
        """By a waiting record's number: a version of the action log, and whether the triage then let it through."""
        self._is_ending = False
        self._waits = delays()
        self._retry_at = 0.0
        self._quiet_until = 0.0
        """The receiver wants nothing before this time, even while the outbox drains."""
        self._dead_from = inf
        self._refreshed_at = -inf

    @property
    def gone(self) -> bool:
        return self._quiet_until == inf

    @property
    def dead(self) -> bool:
        """Whether the sink loses its oldest records, instead of pausing reading, when its queue is at the limit."""
        return time.monotonic() >= self._dead_from

    @property
    def used(self) -> float:
        """The share of the queue's limit that is in use."""
        return max(self.queue.records / self.limit.records, self.queue.size / self.limit.size)

    def begin_draining(self) -> None:
        """Lets the last digest go, and cuts one wait short for a prompt last try."""
        self._is_ending = True
        self._retry_at = 0.0
        self.wakeup.set()

    def run(self) -> None:
        """Delivers until `ended` is set."""
        while not self.ended.is_set():
            self.wakeup.clear()
            if not self._attempt():
                wait = max(self._retry_at, self._quiet_until) - time.monotonic()
                self.wakeup.wait(min(wait, _IDLE_SECONDS) if wait > 0 else _IDLE_SECONDS)
        self.sink.close()

    def _attempt(self) -> bool:
        """Returns False if there is nothing to do for now."""
        self.attempt_over = threading.Event()
        try:
            return self._deliver_next()
        except (Retry, Gone) as error:
            self._note_failure(error)
            return True
        finally:
            self.attempt_over.set()

    def _note_failure(self, error: Retry | Gone) -> None:
        now = time.monotonic()
        may_recover = not isinstance(error, Denied | Gone) and self.queue.channel != "rejects"
        self._dead_from = min(self._dead_from, now + _MAX_OUTAGE_SECONDS if may_recover else now)
        self.health.failures += 1
        if isinstance(error, Gone):
            self.health.trouble = f"{error}, so nothing more is sent until a restart"
            self._quiet_until = inf
            log.error(f"Cannot deliver to {self.sink.label}: {self.health.trouble}.")
            return
        wait = max(next(self._waits), error.after, self.sink.pause)
        self.health.trouble = str(error)
        self._retry_at = now + wait
        self._quiet_until = now + error.after
        log.warning(f"Cannot deliver to {self.sink.label}: {error}. Trying again in {wait:.3g} s.")

    def _note_success(self) -> None:
        if self.health.trouble:
            log.info(f"Delivery to {self.sink.label} works again.")
        self.health.trouble = None
        self._waits = delays()
        self._dead_from = inf
        self._quiet_until = time.monotonic() + self.sink.pause

    def _deliver_next(self) -> bool:
        # Read before the records, so that the last digest holds all that came before draining began.
        is_ending = self._is_ending
        claim = self._claims(self.key)
        if not claim:
            return False
        if self.dead:
            self._shed(claim)
        entries = self._next_entries(claim)
        if time.monotonic() < max(self._retry_at, self._quiet_until):
            return False
        if isinstance(self.sink, Pager) and self._follow_answers(claim, self.sink):
            return True
        self._refresh(claim)
        if self._disputes.unsettled:
            entries = entries[:1]
        if entries and self.sink.for_people:
            entries = self._rate_limit.admitted(entries, is_ending)
        if not entries:
            return False
        if isinstance(self.sink, Pager):
            self._page(entries, claim, self.sink)
        else:
            self._deliver(entries, claim)
            self._move(entries[-1].number, claim)
        if self.sink.for_people:
            self._rate_limit.charge(entries)
        return True

    def _next_entries(self, claim: Claim) -> list[Entry]:
        """Returns the next records that the claim allows, and moves the cursor past any before them."""
        while self.queue.cursor < claim.last:
            entries = self._record_store.after(self.queue.cursor, self.queue.channel, self.sink.batch)
            allowed = [entry for entry in entries if claim.allows(entry.number)]
            needless = list(takewhile(partial(self._is_needless, claim), allowed))
            if needless:
                self._move(needless[-1].number, claim)
            elif allowed:
                return allowed[:1] + [entry for entry in allowed[1:] if self._is_wanted(entry)]
            else:
                self._move(min(entries[-1].number, claim.last) if entries else claim.last, claim, durable=False)
        return []

    def _is_wanted(self, entry: Entry) -> bool:
        """Whether the route and the triage let a record through. A pager always gets the end of what it has open."""
        if not self.sink.for_people:
            return self.route.matches_all or self.route.matches(parse_head(entry.line))
        version = self.triage.log.version
        if entry.number not in self._verdicts or self._verdicts[entry.number][0] != version:
            is_allowed = all(self.triage.allows(alert, self.route) for alert in raised([entry]))
            self._verdicts[entry.number] = version, is_allowed
        return self._verdicts[entry.number][1]

    def _is_needless(self, claim: Claim, entry: Entry) -> bool:
        """Whether a record is unwanted, or would tell people what they know or the end of what they never heard of."""
        if not self._is_wanted(entry):
            return True
        if not self.sink.for_people:
            return False
        for alert in raised([entry]):
            told = claim.incidents.get(alert["incident"])
            return entry.number in self._mentioned or bool(told and not notifies(alert, told["rarity"]))
        return not any(ending["incident"] in claim.incidents for ending in resolved([entry]))

    def _page(self, digest: list[Entry], claim: Claim, pager: Pager) -> None:
        """Sends a digest's first record, which mentions the incidents that are over. The open ones follow singly."""
        first, *later = digest
        closed = {ending["incident"] for ending in resolved(later)}
        unsent = (entry for entry in later if entry.number not in self._disputes.sent_early)
        over = [entry for entry in unsent if any(alert["incident"] in closed for alert in raised([entry]))]
        self._acknowledged -= {alert["incident"] for alert in raised([first])}
        if self._deliver([first, *over], claim) or resolved([first]):
            claim.note(first, pager)
        self._mentioned.update(entry.number for entry in over)
        self._move(first.number, claim)

    def _deliver(self, entries: list[Entry], claim: Claim) -> bool:
        """Returns False if the receiver refuses records for good."""
        try:
            self._disputes.deliver(entries, partial(self._send, claim), partial(self._probes, claim))
        except Refused as error:
            refused = error.entries or entries
            self.health.pass_over(len(refused), f"it refused the record {refused[0].record['id']} ({error})")
            return False
        return True

    def _send(self, claim: Claim, entries: list[Entry]) -> None:
        if isinstance(self.sink, Pager) and resolved(entries):
            (ending,) = resolved(entries)
            self.sink.resolve(ending, claim.incidents[ending["incident"]]["alerts"])
        else:
            self.sink.send(entries)
        self._note_success()

    def _probes(self, claim: Claim, number: int) -> list[Entry]:
        """The end of an incident is no probe, since it must not overtake the start."""
        later = self._record_store.after(number, self.queue.channel, self.sink.batch + _MAX_PROBE_RECORDS)
        usable = (entry for entry in later if claim.allows(entry.number) and entry.number not in self._mentioned)
        usable = (entry for entry in usable if self._is_wanted(entry))
        if self.sink.for_people:
            usable = (entry for entry in usable if raised([entry]))
        return list(islice(usable, _MAX_PROBE_RECORDS))

    def _move(self, cursor: int, claim: Claim, durable: bool = True) -> None:
        claim.settle(cursor, durable)
        self._record_store.advance(self.queue, cursor)
        self._disputes.forget(cursor)
        self._mentioned = {number for number in self._mentioned if number > cursor}
        self._verdicts = {number: verdict for number, verdict in self._verdicts.items() if number > cursor}

    def _shed(self, claim: Claim) -> None:
        """Passes over a dead sink's oldest records, until the rest are within the limits."""
        oldest = time.time() - MAX_WAIT_SECONDS
        excess = self._record_store.excess(self.queue, self.limit.records, self.limit.size, oldest)
        excess = [number for number in excess if number <= claim.last]
        if excess:
            self._move(excess[-1], claim)
            self.health.pass_over(len(excess), "it takes nothing, and they are beyond the outbox's size or age")

    def _follow_answers(self, claim: Claim, pager: Pager) -> bool:
        """Tells a pager of one answer to an incident that it has open. Returns whether there was any to tell."""
        for name, incident in claim.incidents.items():
            answer = self.triage.log.get("answer", name)
            if not answer or (answer["state"] == "acknowledged" and name in self._acknowledged):
                continue
            try:
                if answer["state"] == "closed":
                    pager.resolve(answer["alert"], incident["alerts"])
                else:
                    pager.acknowledge(name, incident["alerts"])
                self._note_success()
            except (Refused, Disputed) as error:
                log.warning(f"{pager.label} refused the answer to the incident {name}: {error}.")
            if answer["state"] == "closed":
                claim.forget(name, self.queue.cursor)
            self._acknowledged = (self._acknowledged & claim.incidents.keys()) | {name}
            return True
        return False

    def _refresh(self, claim: Claim) -> None:
        """Lets a pager send the alerts that still fire again, if that is due."""
        pager = self.sink
        is_due = time.monotonic() - self._refreshed_at >= _REFRESH_SECONDS
        if not (isinstance(pager, Pager) and pager.firing_seconds and is_due):
            return
        firing: list[Alert] = []
        for name, incident in claim.incidents.items():
            is_recent = time.time() - incident["sent"] < pager.firing_seconds
            if is_recent or (incident["passing"] and self._awaits_end(incident["stream"], name) is not False):
                firing += (alert | {"acknowledged": name in self._acknowledged} for alert in incident["alerts"])
        if firing:
            try:
                pager.refresh(firing)
                self._note_success()
            except (Refused, Disputed) as error:
                log.warning(f"{pager.label} refused the alerts that are still firing: {error}.")
        self._refreshed_at = time.monotonic()
