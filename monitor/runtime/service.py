"""The state that the run loop, the sinks and the web server share while a monitor runs."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from shiftwatch.connectors import memory
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.shard import Applied, Shard
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.records import pruning
from shiftwatch.monitor.records.incident_index import IncidentIndex
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.runtime.arrival_times import ArrivalTimes
from shiftwatch.monitor.runtime.forecast_file import ForecastFile
from shiftwatch.monitor.runtime.ingest_stats import IngestStats
from shiftwatch.monitor.runtime.memory_guard import MemoryGuard
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_index import StreamIndex
from shiftwatch.monitor.runtime.timing_report import timing_report
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 1.0
"""Time between checkpoints, unless an alert or an HTTP request is waiting for one."""
RESTORING = "the state is being restored"
_DEFAULT_MEMORY_SHARE = 0.8
"""The share of the available memory that is the limit when --max-memory is not given."""
_PRUNE_SECONDS = 30.0
"""Time between deletions of old records from the record store."""


class Service:
    """One running monitor: its shards, record store, outbox, statistics and health."""

    def __init__(
        self, settings: MonitorSettings, record_store: RecordStore, start_from: Mapping[str, pa.RecordBatch]
    ) -> None:
        self.settings, self.record_store, self.start_from = settings, record_store, start_from
        self.outbox = Outbox(record_store, self.fail, self._awaits_end)
        self.outbox.triage.groups = settings.incident_gap > 0
        self.links_of = wiring.links(settings, partial(self.outbox.actions.all, "preset"))
        self.incident_index = IncidentIndex()
        self.stats = IngestStats()
        self.stop = threading.Event()
        self.stream_cache = LiveStreamCache()
        self.stream_index = StreamIndex(lambda: self.routers, self.stream_cache)
        self.failure: BaseException | None = None
        self.shards: dict[Hashable, Shard] = {}
        self.dead_letters, self.live = False, True
        self.stop_signal = 0
        """The number of the signal that has stopped the monitor, if any."""
        self.has_end = self.cut_short = False
        """Whether the source is sure to end, and whether the monitor was stopped before that."""
        self.forecasts: ForecastFile | None = None
        self.base_url: str | None = None
        self.source_trouble: Callable[[], str | None] = lambda: RESTORING
        self.compiling: Callable[[], bool] = lambda: False
        self.feed: str | None = None
        """The name that the workers of one source share: their consumer group."""
        self.on_restored: Callable[[], None] = lambda: None
        """Called when stored state has been restored in full, before anything is added to it."""
        self.kept_alerts = 0
        self.lags: dict[int, int] = {}
        """By Kafka partition: the number of records not yet read."""
        self.heartbeat = self._saved_at = self.last_event_at = time.monotonic()
        self._pruned_at = float("-inf")
        self._arrival_times = ArrivalTimes()
        self.memory_limit = (settings.max_memory or 0) * memory.MEGABYTE or _DEFAULT_MEMORY_SHARE * memory.available()
        self._memory_guard = MemoryGuard(self.memory_limit)

    def fail(self, error: BaseException) -> None:
        """Stops the monitor because of an error. The first error is the one reported."""
        self.failure = self.failure or error
        self.stop.set()

    def link(self, alert: str) -> str | None:
        """Returns the dashboard's URL for an alert id, if the dashboard has an address."""
        return self.base_url and f"{self.base_url}/alerts/{alert}"

    @property
    def routers(self) -> list[Router]:
        return [shard.router for shard in list(self.shards.values())]

    def _awaits_end(self, name: str, incident: str) -> bool | None:
        """Whether any alert of a stream's incident awaits its end. None if the stream is not active here."""
        for router in self.routers:
            if stream := router.active.all.get(name):
                return incident in stream.outline.open_incidents
        return None

    @property
    def archive(self) -> RecordStore:
        """The record store that pages read: the consumer group's if there is one, and otherwise this worker's."""
        return self.stream_index.view_store.archive if self.stream_index.view_store else self.record_store

    @property
    def count(self) -> int:
        """The number of streams, small ones included."""
        return sum(router.table.names.remembered for router in self.routers)

    @property
    def names(self) -> int:
        """The number of accounts and teams, summed over the streams."""
        return sum(router.name_count for router in self.routers)

    @property
    def failed_detectors(self) -> list[dict[str, str]]:
        return [failure for router in self.routers for failure in router.failures]

    @property
    def timing(self) -> tuple[list[dict[str, Any]], list[str]]:
        """What has been learnt about the active streams' timestamps, and the doubts about them."""
        return timing_report(
            {name: stream.watermark for router in self.routers for name, stream in list(router.active.unpacked.items())}
        )

    def apply(self, shard: Shard, batch: Batch) -> Applied:
        """Applies a batch to a shard, writes any forecasts, and updates the statistics."""
        self._arrival_times.fill(batch, shard.position)
        with self.stream_cache.locked():
            applied = shard.apply(batch, self.dead_letters, self.forecasts is not None)
            forgotten = self._memory_guard.make_room(list(self.shards.values()))
        self.stats.note_forgotten(applied.forgotten + forgotten)
        if self.forecasts and applied.forecasts:
            shard.position["forecasts"] = self.forecasts.append(applied.forecasts)
        actions = self.outbox.actions
        actions.note({("preset", name): {} for name in batch.presets if not actions.get("preset", name)})
        self.stats.read(batch, live=self.live)
        self.stream_cache.count(applied.arrivals)
        self.stats.count(applied.receipt)
        self.last_event_at = time.monotonic() if applied.receipt.accepted else self.last_event_at
        return applied

    @property
    def checkpoint_age(self) -> float:
        """Seconds since everything that had been read was last durable."""
        return time.monotonic() - self._saved_at

    @property
    def is_restoring(self) -> bool:
        """Whether a stream that is not known may only be waiting for its state."""
        return self.source_trouble() == RESTORING

    @property
    def outbox_full(self) -> bool:
        return self.outbox.full

    @property
    def trouble(self) -> str | None:
        """The reason why the monitor is not ready, or None."""
        if self.stop.is_set():
            return "the monitor is stopping"
        if self.outbox_full:
            return "the outbox has reached its limit (--max-outbox, --max-outbox-bytes)"
        trouble = self.source_trouble()
        return (
            "the detectors are being compiled, as they are once on each machine"
            if trouble and self.compiling()
            else trouble
        )

    def saved(self) -> None:
        """Called when everything read is durable. Prunes, enforces --max-memory, and waits while the outbox is full."""
        self.heartbeat = self._saved_at = time.monotonic()
        self.record_store.erase_dead_letters()
        is_too_large = max(self.record_store.size, self.archive.size) > self.settings.max_history_bytes
        if is_too_large or self._saved_at - self._pruned_at > _PRUNE_SECONDS:
            self.prune()
        self._memory_guard.check()
        if self.outbox_full:
            log.warning(f"Reading is paused until a sink recovers: {self.trouble}.")
        while self.outbox_full and not self.stop.wait(0.1):
            self.heartbeat = self._saved_at = time.monotonic()

    def prune(self) -> None:
        self.kept_alerts = pruning.prune(self.record_store, self.settings.max_history, self.settings.max_history_bytes)
        if self.archive is not self.record_store:
            pruning.prune(self.archive, self.settings.max_history, self.settings.max_history_bytes)
        self._pruned_at = time.monotonic()
