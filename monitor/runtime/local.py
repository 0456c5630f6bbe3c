"""The run loop for every source but Kafka. It feeds one shard, and checkpoints to a folder if there is one."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from shiftwatch.connectors import memory
from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.sources.source import Source
from shiftwatch.connectors.ticker import Ticker
from shiftwatch.connectors.wire.batch import Batch, IngestResult
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.records.alert_events import parts_in
from shiftwatch.monitor.records.event_store import store_parts
from shiftwatch.monitor.runtime.service import CHECKPOINT_SECONDS, Service
from shiftwatch.monitor.state.folder import Folder

_MAX_QUEUED_BATCHES = 4
"""Decoded batches that may wait for the run loop."""
_MAX_UNSAVED_EVENTS = 500_000
"""Events since the last checkpoint, past which the next is written at once."""
_MAX_WAITING_CALLERS = 32
"""HTTP requests waiting for a checkpoint, past which it is written even though more batches are queued."""
_Feed = queue.Queue[Batch | Exception | None]
_Waiting = list[tuple[Callable[[IngestResult], None], IngestResult]]
"""The callbacks to call once the next checkpoint is durable, each with its argument."""


def run(service: Service, source: Source, folder: Folder | None) -> None:
    """Restores the shard, and then reads, detects and checkpoints until the source ends or the service stops."""
    shard = Shard(service.settings, service.start_from, journal=folder is not None)
    if folder:
        shard.restore(folder.load())
        memory.give_back()
        service.on_restored()
        _release(service, shard, shard.pending)
    if service.forecasts:
        service.forecasts.resume(shard.position.get("forecasts"))
    service.shards = {"all": shard}
    service.source_trouble = lambda: source.trouble
    feed: _Feed = queue.Queue(_MAX_QUEUED_BATCHES)
    threading.Thread(target=_read_source, args=[source, dict(shard.position), service.stop, feed], daemon=True).start()

    snapshots = _SnapshotWriter(shard, folder)
    running, unsaved, urgent, waiting = True, 0, False, _Waiting()
    while running and not (service.stop.is_set() and feed.empty()):
        with suppress(queue.Empty):
            batch = feed.get(timeout=0.1)
            if isinstance(batch, Batch):
                applied = service.apply(shard, batch)
                urgent, unsaved = applied.urgent, unsaved + len(batch.events)
                waiting += [(batch.on_durable, applied.receipt)] if batch.on_durable else []
            else:
                running = False
                if batch:
                    service.fail(batch)
        urgent |= not folder or unsaved > _MAX_UNSAVED_EVENTS or service.checkpoint_age > CHECKPOINT_SECONDS
        if urgent or (waiting and feed.empty()) or len(waiting) > _MAX_WAITING_CALLERS:
            _checkpoint(service, shard, folder, waiting)
            snapshots.write_if_due()
            unsaved, urgent, waiting = 0, False, []
    # A run that will be resumed leaves its segments open, so that stopping adds no record.
    if not (service.stop.is_set() and folder):
        forecasts = shard.finish(lambda: _checkpoint(service, shard, folder, []))
        if service.forecasts:
            # The position is not moved, so a run that brings more rows of these races writes them anew.
            service.forecasts.append(forecasts)
    _checkpoint(service, shard, folder, waiting)
    snapshots.write_if_due(last=True)


class _SnapshotWriter:
    """Packs and writes a shard's snapshots in the background, one at a time."""

    def __init__(self, shard: Shard, folder: Folder | None) -> None:
        self.shard, self.folder = shard, folder
        self._writing: Future[None] | None = None

    def write_if_due(self, last: bool = False) -> None:
        """Starts a snapshot if one is due. Call it straight after a checkpoint.

        Waits for the write if the journal cannot be replayed, or if this is the `last` call of the run.
        """
        urgent = self.shard.unreplayable
        self._collect(wait=urgent)
        if self.folder and not self._writing and self.shard.snapshot_due and (urgent or not last):
            packed, store = self.shard.snapshot(), self.folder.begin_generation()

            def write() -> None:
                store(packed())
                memory.give_back()

            self._writing = in_background(write, "snapshot")
        self._collect(wait=urgent or last)

    def _collect(self, wait: bool) -> None:
        if self._writing and (wait or self._writing.done()):
            self._writing = self._writing.result()


def _checkpoint(service: Service, shard: Shard, folder: Folder | None, waiting: _Waiting) -> None:
    """Persists, delivers and acknowledges, in that order, so that a crash between any two steps loses nothing."""
    # Dead letters go ahead of the checkpoint and not in it, so that no rejected input stays in the journal.
    service.outbox.put_dead_letters([line.text for line in shard.fresh if line.type == "reject"])
    shard.fresh = [line for line in shard.fresh if line.type != "reject"]
    # So do the events behind alerts, since a replay of the journal publishes nothing.
    store_parts(service.record_store, parts_in(shard.fresh))
    if folder and shard.dirty:
        folder.append(shard.journal_entry())
    if shard.dirty:
        _release(service, shard, shard.saved())
    for acknowledge, receipt in waiting:
        acknowledge(receipt)
    service.saved()


def _release(service: Service, shard: Shard, records: list[str]) -> None:
    """Moves records to the outbox, which is as durable as a checkpoint and ignores records that it already has."""
    service.outbox.put(records)
    shard.mark_delivered(len(shard.pending))


def _read_source(source: Source, position: dict[str, object], stop: threading.Event, feed: _Feed) -> None:
    """Reads and decodes batches into `feed`, in a thread of its own. The last item is None, or the error.

    Ticks go with the batches, so that none can overtake an event.
    """
    ticker = Ticker()
    try:
        for batch in source.batches(position, stop):
            if stop.is_set():
                break
            if (now := source.read_until) and ticker.is_due(now):
                batch.tick = ticker.tick(now)
            feed.put(batch)
    except Exception as error:
        feed.put(error)
    else:
        feed.put(None)
