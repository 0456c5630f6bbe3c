"""Assembles a monitor from its settings, runs it, and shuts it down in order."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.memory import MEGABYTE
from shiftwatch.connectors.sinks.registry import open_dead_letters
from shiftwatch.connectors.sinks.route import routed
from shiftwatch.connectors.sinks.terminal import Terminal
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.connectors.sources.pipe import Pipe
from shiftwatch.connectors.sources.source import Source
from shiftwatch.core.search.methods import check_reviewer
from shiftwatch.monitor.commands import compiling, console
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.notify.sink_worker import QueueLimit
from shiftwatch.monitor.offline.load import start_edges
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.runtime import local
from shiftwatch.monitor.runtime.forecast_file import ForecastFile
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings, WatchSettings
from shiftwatch.monitor.state.folder import Folder

log = logging.getLogger(__name__)

_MAX_STOP_SECONDS = 15.0
"""After SIGINT or SIGTERM: the time that the run loop has for its last checkpoint."""
_SIGNAL_STATUS = 128
"""A run that a signal stops before the end of its input exits with this plus the signal's number, as in a shell."""
_LAST_DELIVERY_SECONDS = 3.0
"""After that: how long to wait for sinks that make no progress."""
_COMPILE_GAP_SECONDS = 3.0
"""Compiling counts as still going on for this long after a kernel is done, since others usually follow."""


def run(source: Source, settings: MonitorSettings, state: Path | None, shown: str) -> None:
    """Monitors any source but Kafka until it ends or a signal arrives. `shown` names the source in errors."""
    sinks = [sink.get_secret_value() for sink in settings.sink]
    dead = settings.dead_letter or (str(state / "dead-letters.jsonl") if state else None)
    with assembled(settings, state, sinks, dead, source) as (service, folder):
        progress = (lambda: (source.done, source.size)) if isinstance(source, Files) and not source.live else None
        with console.progress(progress):
            supervise(service, partial(local.run, service, source, folder))
        service.cut_short = service.stop.is_set() and service.has_end
        has_fixtures = service.stats.skipped["fixture"] > 0
        if not (service.stop.is_set() or has_fixtures or any(router.has_events for router in service.routers)):
            raise service.stats.nothing_usable(shown)


@contextmanager
def assembled(
    settings: MonitorSettings, state: Path | None, sinks: list[str], dead: str | None, source: Source | None
) -> Iterator[tuple[Service, Folder | None]]:
    """Opens the listener, the state and the sinks, and yields the service. Afterwards, delivers and reports.

    `dead` is the address for dead letters. `source` is None for Kafka.
    """
    _check_settings(settings, [*routed(sinks)], dead, source)
    with ExitStack() as stack:
        listener = None
        if settings.listen != "off" and (settings.listen or source is None or source.live):
            from shiftwatch.monitor.web.server import Listener

            listener = stack.enter_context(closing(Listener(settings)))
        folder = stack.enter_context(closing(Folder(state))) if state else None
        start_from = start_edges(settings)
        if folder and source and folder.outdated:
            # A dry run: if the state cannot be restored, it must stay unchanged for the version that wrote it.
            Shard(settings, start_from, journal=False).restore(folder.load(repair=False))
        record_store = RecordStore(state and state / "history.sqlite")
        service = Service(settings, record_store, start_from)
        service.live = source is None or source.live
        service.has_end = isinstance(source, Files | Pipe) and source.has_end
        service.compiling = partial(compiling.busy, _COMPILE_GAP_SECONDS)
        service.on_restored = partial(_mark_current, folder, record_store)
        service.base_url, service.dead_letters = settings.public_url or (listener.url if listener else None), bool(dead)
        if isinstance(settings, WatchSettings) and settings.forecasts:
            service.forecasts = ForecastFile(settings.forecasts, durable=state is not None or source is None)
        _attach_sinks(service, sinks, dead)
        if listener:
            listener.start(service, source if isinstance(source, Inbox) else None)
        if state and not settings.state:
            log.info(f"State is kept in {state}.")
        if source is None:
            # Only the group's state says what is left to send.
            service.outbox.claims = lambda _: None
        service.outbox.start()
        yield service, folder
        _shut_down(service, state is not None or source is None, source)
        record_store.close()


def _attach_sinks(service: Service, sinks: list[str], dead: str | None) -> None:
    settings = service.settings
    identity = service.record_store.identity
    limit = QueueLimit(settings.max_outbox, settings.max_outbox_bytes)
    service.outbox.attach("stdout", Terminal(settings.as_json, service.link), "records", limit)
    for url, route in routed(sinks).items():
        sink = wiring.sink(url, settings, service.link, identity, service.links_of)
        service.outbox.attach(url, sink, "incidents" if sink.for_people else "records", limit, route)
    if dead:
        room = settings.max_dead_letters * MEGABYTE
        sink = open_dead_letters(dead, identity, wiring.kafka_options(settings), room)
        address = dead if settings.dead_letter else "dead letters"
        service.outbox.attach(address, sink, "rejects", limit._replace(size=min(limit.size, room / 2)))


def _mark_current(folder: Folder | None, record_store: RecordStore) -> None:
    if folder:
        folder.mark_current()
    record_store.mark_current()


def _check_settings(settings: MonitorSettings, sinks: list[str], dead: str | None, source: Source | None) -> None:
    check_reviewer(settings.method, settings.model)
    wiring.links(settings)
    if dead and "://" in dead and not dead.startswith("kafka://"):
        raise InputError("--dead-letter expects a .jsonl path or kafka://HOST:PORT/TOPIC")
    forecasts = settings.forecasts if isinstance(settings, WatchSettings) else None
    sources = source.paths if isinstance(source, Files) else []
    console.check_outputs(console.final_outputs(settings) | {"--forecasts": forecasts}, sources)
    for address in filter(None, [*sinks, settings.dead_letter]):
        if "://" not in address and Path(address).resolve() in map(Path.resolve, sources):
            raise InputError(f"{address} cannot be both a source and a sink")


def supervise(service: Service, loop: Callable[[], None]) -> None:
    """Runs `loop` in a thread, so that SIGINT and SIGTERM are handled even while a call to a dead broker hangs."""

    def guarded() -> None:
        try:
            loop()
        except Exception as error:
            service.fail(error)

    def stop(number: int, _: object) -> None:
        service.stop_signal = number
        service.stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    thread, deadline = threading.Thread(target=guarded, name="run loop", daemon=True), float("inf")
    thread.start()
    while thread.is_alive() and time.monotonic() < deadline:
        thread.join(0.1)
        if not service.stop.is_set():
            deadline = time.monotonic() + _MAX_STOP_SECONDS
        elif compiling.busy() and not service.stats.accepted:
            break
    if thread.is_alive():
        log.warning("Stopping before the latest events are processed. A run that resumes reads them again.")
        if compiling.busy(_COMPILE_GAP_SECONDS):
            # The run loop holds the streams until it has compiled, and the summary would wait for them.
            raise SystemExit(_SIGNAL_STATUS + service.stop_signal if service.has_end else 0)


def _print_overview(service: Service) -> None:
    from shiftwatch.monitor.report.overview import overview

    for heading, rows in overview(service.record_store, service.stream_index, service.settings.points):
        sys.stdout.write("".join(f"{line}\n" for line in ["", heading, *(f"  {row}" for row in console.aligned(rows))]))
    sys.stdout.flush()


def _shut_down(service: Service, resumable: bool, source: Source | None) -> None:
    """Drains the outbox, logs the summary and writes any report. Raises if the run or a delivery failed."""
    settings = service.settings
    has_outputs = any(console.final_outputs(settings).values())
    left = service.outbox.drain(lambda: _LAST_DELIVERY_SECONDS if service.stop.is_set() else settings.drain_timeout)
    if isinstance(service.failure, BrokenPipeError) or not service.failure or service.stats.accepted:
        service.stats.doubt(service.timing[1])
        service.stats.report(service.names)
    if failed := service.failed_detectors:
        first = f"{failed[0]['detector']} of the stream {failed[0]['stream']}"
        others = f", and {len(failed) - 1:,} more," if len(failed) > 1 else ""
        log.error(f"Alerts may be missing: the detector {first}{others} failed during this run.")
    if service.failure:
        raise service.failure
    if service.cut_short:
        unwritten = " No report or CSV was written." if has_outputs else ""
        log.error(
            f"Stopped before the end of the input.{unwritten}" + (" The same command resumes." if resumable else "")
        )
        raise SystemExit(_SIGNAL_STATUS + service.stop_signal)
    if source and not (source.live or settings.as_json or left) and service.stats.accepted:
        _print_overview(service)
    if has_outputs:
        from shiftwatch.monitor.report.gather import write_watched

        write_watched(service, source.paths if isinstance(source, Files) and not source.live else [])
    service.prune()
    if left:
        waiting = ", ".join(f"{sink.depth:,} for {sink.label}" for sink in left)
        if not (resumable and service.stop.is_set()):
            remedy = "The same command again delivers them." if resumable else "With --state they would be kept."
            raise RunError(f"records were not delivered: {waiting}. {remedy}")
        log.warning(f"Records wait in the outbox for the next start: {waiting}.")
    if not service.stop.is_set() and (refused := [sink.label for sink in service.outbox.health if sink.refused]):
        raise RunError(f"records did not reach {', '.join(refused)}")
