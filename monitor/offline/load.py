"""Whole histories in memory, one per stream."""

import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.batch import Batch, by_stream, joined, numbers
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.events import Reading
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.times import format_time
from shiftwatch.core.arrays import Ids, Ints
from shiftwatch.core.attachment.degrees import Choices, Network
from shiftwatch.core.attachment.filters import BroadcastFilter, within_out_degree, without_broadcasters
from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import ModelName
from shiftwatch.monitor import console, memory, wiring
from shiftwatch.monitor.intake import Intake, model_for, name_limit, only
from shiftwatch.monitor.settings import FitSettings, MonitorSettings
from shiftwatch.monitor.tally import Tally

# The analysis needs about twice the memory that the reading does.
_MEMORY_SHARE = 0.3


@dataclass(frozen=True)
class Loaded:
    """One stream's accepted events. `data` is what the model needs of them."""

    stream: str
    model: ModelName
    names: NameTable
    first: Ids
    second: Ids
    times: Ints
    data: Choices | Matches

    def time(self, index: int) -> str | None:
        return format_time(int(self.times[min(index, len(self.times) - 1)]))


def read(addresses: Sequence[str], reading: Reading) -> Batch:
    """Files in time order. A pipe is copied to a file first, since sorting needs all of it."""
    with ExitStack() as stack:
        paths = []
        for address in addresses:
            if address == "-" or Path(address).is_fifo():
                paths.append(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "stdin")
                with paths[-1].open("wb") as copy:
                    shutil.copyfileobj(
                        sys.stdin.buffer if address == "-" else stack.enter_context(open(address, "rb")), copy
                    )
            else:
                paths.append(Path(address))
        files = Files(paths, reading)
        with console.progress(lambda: (files.done, files.size)):
            return joined(_within_memory(files.batches({}, threading.Event())))


def _within_memory(batches: Iterator[Batch]) -> Iterator[Batch]:
    limit = memory.used() + _MEMORY_SHARE * memory.available()
    for batch in batches:
        if memory.used() > limit:
            raise RunError("the history is too large for this machine's memory; watch streams a file instead")
        yield batch


def streams(batch: Batch, settings: FitSettings, shown: str) -> list[Loaded]:
    found = [stream(name, events, settings, batch) for name, _, events in by_stream(batch.events)]
    tally = Tally(accepted=sum(len(loaded.times) for loaded in found))
    tally.count(batch)
    if not tally.accepted:
        raise tally.nothing_usable(shown)
    tally.report()
    return [loaded for loaded in found if len(loaded.times)]


def stream(name: str, events: pa.RecordBatch, settings: FitSettings, notes: Batch, hindsight: bool = True) -> Loaded:
    """Without `hindsight`, a broadcaster keeps the edges that it sent before it was known to be one, as in watch."""
    model = model_for(events, settings)
    intake = Intake(model)
    admitted = intake.admit(events, name_limit(model, settings), notes)
    rows, data = np.flatnonzero(admitted.kept), None
    if model != "bradley-terry":
        if settings.max_burst:
            sources, run = admitted.first[rows], settings.max_burst
            kept = without_broadcasters(sources, run) if hindsight else BroadcastFilter(run).keep(sources)
            rows = only(rows, kept, "broadcast", notes)
        if settings.max_out_degree:
            rows = only(rows, within_out_degree(admitted.first[rows], settings.max_out_degree), "out_degree", notes)
        accepted, data = Network(model == "directed").add(admitted.first[rows], admitted.second[rows])
        rows = only(rows, accepted, "repeat_source", notes)
    ends = admitted.first[rows], admitted.second[rows]
    return Loaded(name, model, intake.names, *ends, numbers(events, "time")[rows], data or admitted.matches(events))


def start_edges(settings: MonitorSettings) -> dict[str, pa.RecordBatch]:
    """Each stream's edges in --start-from. The file is read on its own terms, or failing that on the source's."""
    if not settings.start_from:
        return {}
    reading, shown = wiring.reading(settings), str(settings.start_from)
    try:
        batch = read([shown], replace(reading, columns=(), mapping=(), where=(), kind="edges"))
    except InputError:
        batch = read([shown], reading)
    tally = Tally()
    tally.count(batch)
    if not len(batch.events):
        raise tally.nothing_usable(shown)
    if model_for(batch.events, settings) == "bradley-terry":
        raise InputError(f"--start-from takes edges, and suits only the edge models; {shown} does not")
    return {name: events for name, _, events in by_stream(batch.events)}
