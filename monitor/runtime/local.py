"""The run loop of one machine: a source, a shard, and perhaps a folder."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.sources.source import Source
from shiftwatch.connectors.wire.batch import Batch, IngestResult
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.runtime.service import CHECKPOINT_SECONDS, Service
from shiftwatch.monitor.state.folder import Folder

_READ_AHEAD = 4
_MOST_UNSAVED_EVENTS, _MOST_WAITING_CALLERS = 500_000, 32
_Feed = queue.Queue[Batch | Exception | None]
_Waiting = list[tuple[Callable[[IngestResult], None], IngestResult]]


def run(service: Service, source: Source, folder: Folder | None) -> None:
    shard = Shard(service.settings, service.snapshots, journal=folder is not None)
    if folder:
        shard.restore(folder.load())
        service.on_restored()
        _release(service, shard, shard.pending)
    if service.forecasts:
        service.forecasts.resume(shard.position.get("forecasts"))
    service.shards = {"all": shard}
    service.live = source.live
    service.source_trouble = lambda: source.trouble
    feed: _Feed = queue.Queue(_READ_AHEAD)
    threading.Thread(target=_pump, args=[source, dict(shard.position), service.stop, feed], daemon=True).start()

    snapshots = _Snapshots(shard, folder)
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
        urgent |= not folder or unsaved > _MOST_UNSAVED_EVENTS or service.checkpoint_age > CHECKPOINT_SECONDS
        if urgent or (waiting and feed.empty()) or len(waiting) > _MOST_WAITING_CALLERS:
            _checkpoint(service, shard, folder, waiting)
            snapshots.keep_up()
            unsaved, urgent, waiting = 0, False, []
    # A run that will be resumed leaves its segments open, so that stopping adds no record.
    if not (service.stop.is_set() and folder):
        shard.finish(lambda: _checkpoint(service, shard, folder, []))
    _checkpoint(service, shard, folder, waiting)
    snapshots.keep_up(last=True)


class _Snapshots:
    """One at a time, packed and written while the run goes on."""

    def __init__(self, shard: Shard, folder: Folder | None) -> None:
        self.shard, self.folder = shard, folder
        self._writing: Future[None] | None = None

    def keep_up(self, last: bool = False) -> None:
        """Straight after a checkpoint."""
        urgent = self.shard.unreplayable
        self._collect(wait=urgent)
        if self.folder and not self._writing and self.shard.whole_due and (urgent or not last):
            packed, store = self.shard.whole(), self.folder.begin_generation()
            self._writing = in_background(lambda: store(packed()), "snapshot")
        self._collect(wait=urgent or last)

    def _collect(self, wait: bool) -> None:
        if self._writing and (wait or self._writing.done()):
            self._writing = self._writing.result()


def _checkpoint(service: Service, shard: Shard, folder: Folder | None, waiting: _Waiting) -> None:
    """Persist, deliver, acknowledge: in that order, so that a crash between any two loses nothing."""
    if folder and shard.dirty:
        folder.append(shard.changes())
    if shard.dirty:
        _release(service, shard, shard.saved())
    for acknowledge, receipt in waiting:
        acknowledge(receipt)
    service.saved()


def _release(service: Service, shard: Shard, records: list[str]) -> None:
    """The outbox is as durable as a checkpoint, and ignores a record that it has."""
    service.outbox.put(records)
    shard.mark_delivered(len(shard.pending))


def _pump(source: Source, position: dict[str, object], stop: threading.Event, feed: _Feed) -> None:
    """Decoding runs beside detection. The last thing fed is None, or what went wrong."""
    try:
        for batch in source.batches(position, stop):
            if stop.is_set():
                break
            feed.put(batch)
    except Exception as error:
        feed.put(error)
    else:
        feed.put(None)
