"""A source that reads files as one history, in time order."""

import codecs
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from io import BufferedReader
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors import memory
from shiftwatch.connectors.background import prefetched
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.conventions import learn_conventions
from shiftwatch.connectors.reading.diagnostics.junk_limit import within_junk_limit
from shiftwatch.connectors.reading.diagnostics.read_report import ReadReport
from shiftwatch.connectors.reading.formats import arrow
from shiftwatch.connectors.reading.formats.detect import text_chunks
from shiftwatch.connectors.reading.formats.excel import is_workbook, workbook_chunks
from shiftwatch.connectors.reading.formats.text import PIECE_BYTES, unpacked
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.values.validate import validate_all
from shiftwatch.connectors.sources.bookmark import skip_seen
from shiftwatch.connectors.sources.spool import BatchSpool
from shiftwatch.connectors.ticker import wall_time
from shiftwatch.connectors.wire.batch import STARTER, Batch, joined, numbers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.event_kind import MAX_STARTER_GAP, MAX_STARTERS, MIN_RACE_GAP
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.units import DAY, NO_TIME

log = logging.getLogger(__name__)

_SORTED_BATCH_EVENTS = 2**16
"""The size of the batches that sorted events are delivered in."""
_FOLLOW_POLL_SECONDS = 0.2
"""The wait before a followed file is checked again for new data."""
_MAX_UNTIMED_BYTES = 2**27
"""After this number of bytes of events with no time and no reject, a lone file is streamed rather than spooled."""
_MAX_SORTED_SHARE = 0.5
"""The share of memory that events may take if they must be sorted, which copies them."""
_BLANK = b" \t\r\n" + codecs.BOM_UTF8
_Conventions = tuple[Reading, list[str]]
"""How to read one file, and the warnings about that, from `learn_conventions`."""


class Files:
    """Reads files, or with `follow` keeps reading the last one as it grows.

    Unless they are followed, the files are checked to their end before any event is delivered. They are read a second
    time if the spool cannot hold their events meanwhile. `done` and `size` give the progress in bytes.
    """

    trouble = None

    def __init__(
        self,
        paths: Sequence[Path],
        reading: Reading,
        follow: bool = False,
        report: ReadReport | None = None,
        threaded: bool = False,
        on_read: Callable[[Batch], object] = lambda batch: None,
    ) -> None:
        """With `threaded`, another thread decodes while the caller's thread validates.

        `on_read` sees each batch of a file that is not followed, in the file's own order.
        """
        self.report, self.threaded, self.on_read = report or ReadReport(), threaded, on_read
        self.paths, self.reading, self.live = paths, reading, follow
        self.has_end = not follow
        self.size = 0
        self.done = 0
        self.read_until: int | None = None
        self._has_caught_up = False
        for path in paths:
            with _open(path) as file:
                self.size += _size(file)

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        readings = [learn_conventions(self._chunks(path), str(path), self.reading) for path in self.paths]
        batches = self._read(readings, stop) if self.live else self._checked_and_ordered(readings, stop)
        marks = position.get("files", [])
        for batch in skip_seen(batches, self.paths, marks, stop):
            marks = batch.position.get("files", marks)
            yield batch
        while self.live and not stop.is_set():
            log.info(f"{self.paths[-1]} was replaced or emptied; following it from its start.")
            marks = [mark for mark in marks if str(self.paths[-1].resolve()) not in mark["paths"]]
            self.paths = self.paths[-1:]
            for batch in skip_seen(self._read(readings[-1:], stop), self.paths, marks, stop):
                marks = batch.position.get("files", marks)
                yield batch

    def _read(self, readings: list[_Conventions], stop: Event) -> Iterator[Batch]:
        self.done = 0
        for number, (path, (reading, doubts)) in enumerate(zip(self.paths, readings, strict=True), 1):
            with _open(path) as file:
                before, follow = self.done, self.live and number == len(self.paths)
                if follow:
                    chunks = _followed_chunks(self._noting_end(_tail(file, path, stop)), path, reading)
                else:
                    chunks = (prefetched if self.threaded else iter)(_chunks(file, str(path), reading))
                batches = self.report.batches(validate_all(chunks, reading), str(path), doubts, not self.live)
                for batch in within_junk_limit(batches, str(path), partial(_size, file)):
                    if stop.is_set():
                        return
                    self.done = before + file.tell()
                    # Nothing shows when the rows came that were there at the start.
                    if self._has_caught_up:
                        batch.arrivals = np.full(len(batch.events), wall_time())
                    self._has_caught_up |= self.read_until is not None
                    yield batch

    def _checked_and_ordered(self, readings: list[_Conventions], stop: Event) -> Iterator[Batch]:
        """Holds the batches back until the rows are known to be understood, and sorts them by time if needed."""
        spool, latest, ordered, clean, starters = BatchSpool(), NO_TIME, True, True, False
        for batch in (unread := self._read(readings, stop)):
            times = numbers(batch.events, "time")
            times = np.append(latest, times[times != NO_TIME])
            ordered, latest = ordered and in_time_order(times, self.reading), int(times[-1])
            self.on_read(batch)
            starters = starters or has_starters(batch)
            clean &= not (batch.rejects or starters)
            if (
                spool.complete
                and spool.size > _MAX_UNTIMED_BYTES
                and clean
                and latest == NO_TIME
                and len(self.paths) == 1
            ):
                # A long start with no times and no rejects: there is no order to find, so stream the rest.
                return chain(self._drained(spool), [batch], unread)
            spool.add(batch, self.done)
            if starters or not ordered:
                self._check_sortable(spool.size)
        batches = self._drained(spool) if spool.complete else self._read(readings, stop)
        if not ordered:
            log.info("The rows are out of time order, so they are sorted; rows with equal times keep their order.")
        return batches if ordered and not starters else by_time(joined(batches))

    def _check_sortable(self, size: int) -> None:
        limit = int(_MAX_SORTED_SHARE * (self.reading.max_memory or memory.available()))
        if size > limit:
            cause = (
                f"its events must be sorted, and take more than the limit of {limit // memory.MEGABYTE:,} MB for that"
            )
            raise InputError(
                f"{', '.join(map(str, self.paths))}: {cause} (--max-memory); sort it by time, or divide it"
            )

    def _noting_end(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        """Passes on a followed file's pieces. Once a short one has been decoded, the file has been read to its end."""
        asked_at = wall_time()
        for piece in pieces:
            yield piece
            self.read_until = asked_at if len(piece) < PIECE_BYTES else None
            asked_at = wall_time()

    def _drained(self, spool: BatchSpool) -> Iterator[Batch]:
        for batch, self.done in spool.drained():
            yield batch

    def _chunks(self, path: Path) -> Iterator[Chunk]:
        if path.stat().st_size or not self.live:
            with _open(path) as file:
                yield from _chunks(file, str(path), self.reading)


def in_time_order(times: Ints, reading: Reading) -> bool:
    """Whether times never fall, except within an hour that repeats when the clocks go back."""
    falls, zone = np.flatnonzero(times[1:] < times[:-1]), zone_table(reading.timezone)
    return bool(
        (
            zone.is_repeated(times[falls])
            & zone.is_repeated(times[falls + 1])
            & (times[falls] - times[falls + 1] < DAY)
        ).all()
    )


def by_time(batch: Batch) -> Iterator[Batch]:
    """Yields the events in batches, stably sorted by time, with the rows of each race together.

    An event without a time stays after the one before it.
    """
    times = numbers(batch.events, "time")
    keys = times[np.maximum.accumulate(np.where(times != NO_TIME, np.arange(len(times)), 0))]
    order = np.argsort(keys, kind="stable")
    if has_starters(batch):
        order = order[_race_order(batch.events.take(order), keys[order])]
    for start in range(0, max(len(order), 1), _SORTED_BATCH_EVENTS):
        events = batch.events.take(order[start : start + _SORTED_BATCH_EVENTS])
        yield Batch(events) if start else Batch(events, batch.rejects, batch.skipped, doubts=batch.doubts)


def has_starters(batch: Batch) -> bool:
    """Whether the batch has races with a row for each starter. Those rows may be anywhere in a file."""
    return bool((batch.events["outcome"].to_numpy() == STARTER).any())


def _race_order(events: pa.RecordBatch, times: Ints) -> Ints:
    """For events in time order: an order in which each starter follows the first row of its race.

    Raises InputError if a race is past the limit.
    """
    names = pc.binary_join_element_wise(events["stream"].dictionary_decode(), events["id"].fill_null(""), "\0")
    codes, rows = names.dictionary_encode().indices.to_numpy(), np.arange(len(events))
    codes = np.where(events["outcome"].to_numpy() == STARTER, codes, -1 - rows)
    by_name = np.argsort(codes, kind="stable")
    is_new_name = np.diff(codes[by_name], prepend=len(events)) != 0
    gaps = np.where(is_new_name, MAX_STARTER_GAP, np.diff(times[by_name], prepend=0))
    # Between the two gaps, a name that comes again is another race if its next rows have a winner.
    starts, begins = np.flatnonzero(gaps >= MIN_RACE_GAP), gaps >= MAX_STARTER_GAP
    begins[starts] |= np.logical_or.reduceat(numbers(events, "margin")[by_name] == 1, starts)
    sizes = np.diff(np.flatnonzero(begins), append=len(events))
    if sizes.max() > MAX_STARTERS:
        name = events["id"][by_name[begins][sizes.argmax()]]
        raise InputError(f"the race {name} has {sizes.max():,} rows, and the limit is {MAX_STARTERS:,} starters")
    rows[by_name] = by_name[begins][np.cumsum(begins) - 1]
    return np.argsort(rows, kind="stable")


def _open(path: Path) -> BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'it cannot be read').lower()}") from None


def _size(file: BufferedReader) -> int:
    return os.fstat(file.fileno()).st_size


def _chunks(file: BufferedReader, name: str, reading: Reading) -> Iterator[Chunk]:
    return within_junk_limit(_decoded(file, name, reading), name, partial(_size, file))


def _decoded(file: BufferedReader, name: str, reading: Reading) -> Iterator[Chunk]:
    """Decodes a file as Parquet, an Excel workbook or text, according to its first bytes."""
    if file.peek(4)[:4] == arrow.MAGIC:
        return arrow.parquet_chunks(file, name, reading)
    if file.peek(2)[:2] == b"PK" and file.seekable():
        if is_workbook(file):
            return workbook_chunks(file, name, reading)
        file.seek(0)
    return text_chunks(unpacked(file, name, reading.max_memory), name, reading)


def _followed_chunks(pieces: Iterator[bytes], path: Path, reading: Reading) -> Iterator[Chunk]:
    """Decodes a growing file. A file that is rotated while still blank gives no chunks and no error."""
    head = b""
    for piece in pieces:
        if (head := head + piece).strip(_BLANK):
            return text_chunks(chain([head], pieces), str(path), reading)
    return iter(())


def _tail(file: BufferedReader, path: Path, stop: Event) -> Iterator[bytes]:
    """Yields a file's bytes as it grows, and empty pieces while it does not. Ends if it is replaced or truncated."""
    if file.peek(2)[:2] in (b"\x1f\x8b", b"\x28\xb5"):
        raise InputError(f"{path} is compressed, so it cannot be followed")
    while not stop.is_set():
        try:
            now = path.stat()
            replaced = now.st_ino != os.fstat(file.fileno()).st_ino or now.st_size < file.tell()
        except FileNotFoundError:
            replaced = False
        piece = file.read(PIECE_BYTES)
        if replaced and not piece:
            return
        yield piece
        stop.wait(0 if piece else _FOLLOW_POLL_SECONDS)
