"""Loads whole histories into memory, one per stream."""

import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from pathlib import Path

import pyarrow as pa

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.sources import registry
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.wire.batch import Batch, IngestResult, by_stream, first_kind, joined, kind_codes
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.event_kind import EDGES, RACES, ModelName, kind_of
from shiftwatch.core.models.attachment.filters import BroadcastFilter, within_out_degree, without_broadcasters
from shiftwatch.core.models.attachment.network import Choices, Network
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.native.arrays import Array, Ids, Ints
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.monitor.engine.intake import Intake
from shiftwatch.monitor.engine.versions import Versions, apply
from shiftwatch.monitor.runtime.ingest_stats import IngestStats
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings, MonitorSettings

_MAX_MEMORY_SHARE = 0.3
"""The share of the available memory that reading may take. The analysis then needs about twice as much."""


@dataclass(frozen=True)
class Loaded:
    """One stream's accepted events. `data` holds them in the form that the model takes."""

    stream: str
    model: ModelName
    names: NameTable
    columns: Mapping[str, Array]
    """The events as their event buffer takes them."""
    times: Ints
    data: Choices | Matches | Races
    labels: Mapping[str, NameTable] = field(default_factory=dict)
    """The names of the competitions, and of the seasons."""

    @property
    def first(self) -> Ids:
        return self.columns["first"]

    @property
    def second(self) -> Ids:
        return self.columns["second"]

    def time(self, index: int) -> str | None:
        """Returns the formatted time of the event at `index`, or of the last event if `index` is past the end."""
        return format_time(int(self.times[min(index, len(self.times) - 1)]))


Progress = Callable[[Callable[[], tuple[int, int]]], AbstractContextManager[None]]


def read(addresses: Sequence[str], reading: Reading, progress: Progress = lambda _: nullcontext()) -> Batch:
    """Reads files into one batch, in time order."""
    with ExitStack() as stack:
        files = as_files(addresses, stack, partial(Files, reading=reading))
        with progress(lambda: (files.done, files.size)):
            return joined(_within_memory(files.batches({}, threading.Event()), reading.max_memory))


def as_files(addresses: Sequence[str], stack: ExitStack, opened: Callable[[list[Path]], Files]) -> Files:
    """Opens the addresses as files. A pipe is copied to a temporary file, since sorting needs all its events."""
    paths = []
    pipes = {}
    for address in addresses:
        path = Path(address)
        if address == "-" or path.is_fifo():
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "copy"
            pipes[path] = registry.shown(address)
            with path.open("wb") as copy, open(0 if address == "-" else address, "rb", closefd=address != "-") as pipe:
                shutil.copyfileobj(pipe, copy)
        paths.append(path)
    files = opened(paths)
    files.names |= pipes
    return files


def _within_memory(batches: Iterator[Batch], most: int | None) -> Iterator[Batch]:
    limit = min(memory.used() + _MAX_MEMORY_SHARE * memory.available(), most or inf)
    for batch in batches:
        if memory.used() > limit:
            raise RunError("the history is too large for this machine's memory; watch streams a file instead")
        yield batch


def streams(batch: Batch, settings: FitSettings) -> tuple[list[Loaded], IngestResult]:
    """Loads each stream of a batch. Returns the streams that have an accepted event, and the counts for all."""
    found = [stream(name, events, settings) for name, _, events in by_stream(batch.events)]
    receipt = IngestResult.total([IngestResult.of(batch), *(receipt for _, receipt in found)])
    return [loaded for loaded, _ in found if loaded and len(loaded.times)], receipt


def log_ingest(batch: Batch, found: Sequence[Loaded], receipt: IngestResult, shown: str) -> None:
    """Logs the rejects and a summary of the input, which `shown` names. Raises if no event was accepted."""
    stats = IngestStats()
    stats.read(batch)
    stats.count(receipt)
    if not found:
        raise stats.nothing_usable(shown)
    stats.report(sum(loaded.names.count for loaded in found))


def stream(
    name: str, events: pa.RecordBatch, settings: FitSettings, hindsight: bool = True
) -> tuple[Loaded | None, IngestResult]:
    """Loads one stream, with its filters and corrections applied.

    Without `hindsight`, a broadcaster keeps the edges that it sent before it was recognised, as in watch.
    """
    intake = Intake(settings.model_for(first_kind(events)))
    if intake.kind is not EDGES:
        return _contests(name, intake, events, settings.name_limit(intake.kind))
    admitted = intake.admit(events, settings.name_limit(EDGES))
    if run := settings.max_burst:
        sources = admitted.columns["first"]
        kept = without_broadcasters(sources, run) if hindsight else BroadcastFilter(run).keep(sources)
        admitted = admitted.only(kept, "broadcast")
    if limit := settings.max_out_degree:
        admitted = admitted.only(within_out_degree(admitted.columns["first"], limit), "out_degree")
    accepted, data = Network(intake.model == "directed").add(admitted.columns["first"], admitted.columns["second"])
    admitted = admitted.only(accepted, "repeat_source")
    loaded = Loaded(name, intake.model, intake.names, admitted.columns, admitted.columns["times"], data)
    return loaded, IngestResult(len(admitted.rows), rejects=admitted.rejects, skipped=admitted.skipped)


def _contests(name: str, intake: Intake, events: pa.RecordBatch, limit: int) -> tuple[Loaded | None, IngestResult]:
    """Loads the last version of each match or race."""
    buffer = RaceBuffer(lookback=len(events)) if intake.kind is RACES else MatchBuffer(lookback=len(events))
    versions = Versions(intake.kind)
    admitted, steps = versions.sort(events, intake, buffer, earliest=0, limit=limit)
    apply(steps, buffer)
    apply(versions.close_race(buffer, earliest=0), buffer)
    receipt = admitted.receipt(events)
    if not buffer.end:
        return None, receipt
    times = buffer.get("stamps", 0, buffer.end)
    if isinstance(buffer, RaceBuffer):
        rows = buffer.starter_rows(0, buffer.end)
        return Loaded(name, intake.model, intake.names, rows, times, buffer.races(0, buffer.end)), receipt
    columns = {own: buffer.get(own, 0, buffer.end) for own in admitted.columns} | {"times": times}
    return Loaded(
        name, intake.model, intake.names, columns, times, buffer.matches(0, buffer.end), intake.labels
    ), receipt


def start_edges(settings: MonitorSettings) -> dict[str, pa.RecordBatch]:
    """Returns each stream's edges from --start-from.

    The file is first read without --columns, --map, --where and --split, and if that fails, with them.
    """
    if not settings.start_from:
        return {}
    reading, shown = wiring.reading(settings), str(settings.start_from)
    try:
        batch = read([shown], replace(reading, columns=(), mapping=(), where=(), split=(), preset=None, kind=EDGES))
    except InputError:
        batch = read([shown], reading)
    stats = IngestStats()
    stats.count(IngestResult.of(batch))
    if not len(batch.events):
        raise stats.nothing_usable(shown)
    if kind_of(settings.model_for(kind_codes(batch.events[:1])[0])) is not EDGES:
        raise InputError(f"--start-from takes edges, and suits only the edge models; {shown} does not")
    return {name: events for name, _, events in by_stream(batch.events)}
