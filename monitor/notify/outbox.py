"""Delivers records to the sinks. A thread for each sink follows the record store."""

import logging
import threading
import time
from collections.abc import Callable, Iterator

from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.route import EVERYTHING, Route
from shiftwatch.connectors.sinks.sink import Sink
from shiftwatch.monitor.notify.actions import ActionLog
from shiftwatch.monitor.notify.claim import Claim, Claims, LocalClaim
from shiftwatch.monitor.notify.sink_store import SinkStore
from shiftwatch.monitor.notify.sink_succession import SinkTraits, sink_key, traits_of
from shiftwatch.monitor.notify.sink_worker import AwaitsEnd, QueueLimit, SinkHealth, SinkWorker
from shiftwatch.monitor.notify.triage import Triage
from shiftwatch.monitor.records.record_store import Channel, RecordStore

log = logging.getLogger(__name__)

_HANDOVER_SECONDS = 2.0
"""The longest wait for sends in flight before their records go to another owner, who would send them again."""
_POLL_SECONDS = 0.01


class Outbox:
    """Runs a sink worker for each sink, over one record store."""

    def __init__(
        self, record_store: RecordStore, on_failure: Callable[[BaseException], None], awaits_end: AwaitsEnd
    ) -> None:
        self.record_store = record_store
        self.workers: list[SinkWorker] = []
        self.traits: dict[str, SinkTraits] = {}
        """By the key of each sink."""
        self.claims: Claims | None = None
        """Decides which records are sent, in a Kafka worker, which shares delivery with its group."""
        self._on_failure = on_failure
        self._awaits_end = awaits_end
        self.sink_store = SinkStore(record_store)
        self.actions = ActionLog(record_store)
        self.triage = Triage(self.actions)
        record_store.admit = self.triage.admit
        self._routes: dict[str, Route] = {}
        self._attached: list[tuple[str, Sink, Channel, QueueLimit]] = []
        self._others: dict[str, SinkHealth] = {}
        self._threads: list[threading.Thread] = []

    def attach(self, address: str, sink: Sink, channel: Channel, limit: QueueLimit, route: Route = EVERYTHING) -> None:
        """Adds a sink. Sinks with the same label are numbered, to tell them apart in logs and metrics."""
        same_label = sum(other.label.partition(" #")[0] == sink.label for _, other, *_ in self._attached)
        sink.label += f" #{same_label + 1}" if same_label else ""
        key = sink_key(channel, address)
        self.traits[key] = traits_of(sink.kind, channel, address, len(self._attached))
        self._routes[key] = route
        if sink.for_people:
            self.triage.routes.append(route)
        self._attached.append((key, sink, channel, limit))

    def start(self) -> None:
        """Resumes delivery to the attached sinks, each from where it or the sink that it replaces had got to."""
        pagers = {key for key, sink, *_ in self._attached if isinstance(sink, Pager)}
        self.sink_store.resume(self.traits, pagers)
        for key, sink, channel, limit in self._attached:
            # A group's state says what is left to send, and those records are added again.
            cursor = self.record_store.last if self.claims else self.sink_store.first_cursors[key]
            worker = SinkWorker(
                self.record_store,
                key=key,
                sink=sink,
                queue=self.record_store.follow(channel, cursor),
                limit=limit,
                claims=self._claim,
                awaits_end=self._awaits_end,
                route=self._routes[key],
                triage=self.triage,
            )
            self.workers.append(worker)
            self._threads.append(threading.Thread(target=self._run, args=[worker], daemon=True))
        for traits, alerts in () if self.claims else self.sink_store.dropped:
            self.report_dropped(traits["kind"], alerts, "They are kept for it, or for the next sink of its kind")
        for thread in self._threads:
            thread.start()

    def report_dropped(self, kind: str | None, alerts: int, outlook: str) -> None:
        """Logs and counts the alerts that were waiting for a sink which nothing replaces."""
        sink = f"{kind} sink" if kind else "sink"
        waiting = "1 alert was" if alerts == 1 else f"{alerts:,} alerts were"
        health = self.health_of(f"a former {sink}")
        health.refused += alerts
        health.refusal = f"{waiting} waiting for a {sink} that is no longer given"
        log.error(f"{health.refusal}. {outlook}.")

    def health_of(self, label: str) -> SinkHealth:
        """The entry in `health` of a destination that has no worker. It is added if it is new."""
        return self._others.setdefault(label, SinkHealth(label))

    @property
    def health(self) -> list[SinkHealth]:
        return [*(worker.health for worker in self.workers), *self._others.copy().values()]

    @property
    def used(self) -> float:
        """The largest share of its limit that any sink's queue takes."""
        return max((worker.used for worker in self.workers), default=0.0)

    @property
    def full(self) -> bool:
        """Whether reading must wait for a sink."""
        return any(worker.used >= 1 and not worker.dead for worker in self.workers)

    def put(self, lines: list[str]) -> None:
        if lines:
            self.record_store.add(lines, set().union(*self.sink_store.incidents.values()))
            self.actions.flush()
            self.wake()

    def put_dead_letters(self, lines: list[str]) -> None:
        """Like `put`, but a flood goes in parts, each once the last has left the store, to stay within the limit."""
        for worker in (worker for worker in self.workers if worker.queue.channel == "rejects"):
            for number, part in enumerate(_parts(lines, worker.limit.size / 2)):
                while number and worker.queue.records and not worker.health.trouble:
                    time.sleep(_POLL_SECONDS)
                if number:
                    self.record_store.erase_dead_letters()
                self.put(part)

    def wake(self) -> None:
        for worker in self.workers:
            worker.wakeup.set()

    def wait_for_sends(self) -> None:
        """Waits until the sends that are now in flight have ended, for at most `_HANDOVER_SECONDS`."""
        deadline = time.monotonic() + _HANDOVER_SECONDS
        for over in [worker.attempt_over for worker in self.workers]:
            over.wait(deadline - time.monotonic())

    def drain(self, timeout: Callable[[], float]) -> list[SinkHealth]:
        """Waits for delivery until no sink has made progress for `timeout()` seconds, and then stops the workers.

        Returns the sinks that have records left.
        """
        for worker in self.workers:
            worker.begin_draining()
        progress = -1
        since = time.monotonic()
        while time.monotonic() - since <= timeout() and self._is_delivering():
            total = sum(worker.queue.cursor for worker in self.workers)
            if total > progress:
                progress = total
                since = time.monotonic()
            time.sleep(_POLL_SECONDS)
        for worker in self.workers:
            worker.ended.set()
            worker.wakeup.set()
        for thread in self._threads:
            thread.join(0.5)
        return [worker.health for worker in self.workers if worker.queue.records]

    def _is_delivering(self) -> bool:
        running = (worker for worker, thread in zip(self.workers, self._threads, strict=True) if thread.is_alive())
        return any(worker.queue.records and not worker.gone for worker in running)

    def _claim(self, key: str) -> Claim | None:
        return self.claims(key) if self.claims else LocalClaim(self.sink_store, key, self.record_store.last)

    def _run(self, worker: SinkWorker) -> None:
        try:
            worker.run()
        except Exception as error:
            worker.health.trouble = "its delivery has stopped"
            self._on_failure(error)


def _parts(lines: list[str], most_bytes: float) -> Iterator[list[str]]:
    part: list[str] = []
    size = 0
    for line in lines:
        if part and size + len(line) > most_bytes:
            yield part
            part = []
            size = 0
        part.append(line)
        size += len(line)
    yield part
