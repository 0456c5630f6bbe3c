"""A source that reads files as one history, in time order."""

import codecs
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from io import BufferedReader
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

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
from shiftwatch.connectors.sources.bookmark import Bookmark, names_any, skip_seen, with_answers
from shiftwatch.connectors.sources.bookmark_migration import upgraded
from shiftwatch.connectors.sources.order import OrderCheck, in_order
from shiftwatch.connectors.sources.spool import BatchSpool
from shiftwatch.connectors.ticker import wall_time
from shiftwatch.connectors.wire.batch import Batch, joined
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.units import NO_TIME

log = logging.getLogger(__name__)

_FOLLOW_POLL_SECONDS = 0.2
"""The wait before a followed file is checked again for new data."""
_MAX_UNTIMED_BYTES = 2**27
"""After this number of bytes of events with no time and no reject, a lone file is streamed rather than spooled."""
_MAX_SORTED_SHARE = 0.5
"""The share of memory that events may take if they must be sorted, which copies them."""
_BLANK = b" \t\r\n" + codecs.BOM_UTF8
_NOT_DATA = re.compile(r"[._]|(readme|licen[cs]e)\b", re.IGNORECASE)
"""Matches the names of the files and folders in a folder that hold no events."""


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
        self.report = report or ReadReport()
        self.threaded = threaded
        self.on_read = on_read
        self.paths = [file for path in paths for file in files_in(path)]
        self.names = {path: str(path) for path in self.paths}
        """What messages call each file."""
        self.reading = reading
        self.live = follow
        self.has_end = not follow
        self.size = 0
        self.done = 0
        self.read_until: int | None = None
        self._has_caught_up = False
        for path in self.paths:
            with _open(path) as file:
                self.size += _size(file)

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        marks = [self._current(mark, stop) for mark in position.get("files", [])]
        if stop.is_set():
            return
        for mark in marks:
            if names_any(mark, self.paths):
                self.reading = with_answers(self.reading, mark["answers"])
        readings = self._conventions()
        batches = self._read(readings, stop) if self.live else self._checked_and_ordered(readings, stop)
        for batch in skip_seen(batches, self.paths, marks, stop):
            marks = batch.position.get("files", marks)
            yield batch
        while self.live and not stop.is_set():
            log.info(f"{self.paths[-1]} was replaced or emptied; following it from its start.")
            marks = [mark for mark in marks if not names_any(mark, self.paths[-1:])]
            self.paths = self.paths[-1:]
            for batch in skip_seen(self._read(readings[-1:], stop), self.paths, marks, stop):
                marks = batch.position.get("files", marks)
                yield batch

    def _current(self, mark: Bookmark, stop: Event) -> Bookmark:
        """A bookmark of these files in terms of today's reading. Any other stays as it is."""
        if "answers" in mark or not names_any(mark, self.paths):
            return mark

        def read(answers: Mapping[str, Any]) -> Iterator[Batch]:
            report = ReadReport(silent=True)
            files = Files(self.paths, with_answers(self.reading, answers), report=report)
            # Followed files are not sorted.
            yield from files._read(files._conventions(), stop) if self.live else files.batches({}, stop)
            if report.faults or stop.is_set():
                raise InputError("these answers do not serve")

        return upgraded(mark, read)

    def _conventions(self) -> list[Reading]:
        return [learn_conventions(self._chunks(path), self.names[path], self.reading) for path in self.paths]

    def _read(self, readings: list[Reading], stop: Event) -> Iterator[Batch]:
        self.done = 0
        for number, (path, reading) in enumerate(zip(self.paths, readings, strict=True), 1):
            with _open(path) as file:
                before = self.done
                if self.live and number == len(self.paths):
                    chunks = _followed_chunks(self._noting_end(_tail(file, path, stop)), path, reading)
                else:
                    chunks = (prefetched if self.threaded else iter)(_chunks(file, self.names[path], reading))
                validated = validate_all(chunks, reading)
                batches = self.report.batches(validated, self.names[path], reading, ends=not self.live, is_file=True)
                for batch in within_junk_limit(batches, self.names[path], partial(_size, file)):
                    if stop.is_set():
                        return
                    self.done = before + file.tell()
                    # Nothing shows when the rows came that were there at the start.
                    if self._has_caught_up:
                        batch.arrivals = np.full(len(batch.events), wall_time())
                    self._has_caught_up |= self.read_until is not None
                    yield batch

    def _checked_and_ordered(self, readings: list[Reading], stop: Event) -> Iterator[Batch]:
        """Holds the batches back until the rows are known to be understood, and sorts them if needed."""
        spool = BatchSpool()
        order = OrderCheck(self.reading)
        has_rejects = False
        for batch in (unread := self._read(readings, stop)):
            self.on_read(batch)
            order.add(batch.events)
            has_rejects |= bool(batch.rejects)
            is_untimed = order.latest == NO_TIME and not order.must_sort and len(self.paths) == 1
            if spool.complete and spool.size > _MAX_UNTIMED_BYTES and is_untimed and not has_rejects:
                # A long start with no times and no rejects: there is no order to find, so stream the rest.
                return chain(self._drained(spool), [batch], unread)
            spool.add(batch, self.done)
            if order.must_sort:
                self._check_sortable(spool.size)
        batches = self._drained(spool) if spool.complete else self._read(readings, stop)
        if order.has_fallen:
            log.info("The rows are out of time order, so they are sorted; rows with equal times keep their order.")
        return in_order(joined(batches), self.reading) if order.must_sort else batches

    def _check_sortable(self, size: int) -> None:
        limit = int(_MAX_SORTED_SHARE * (self.reading.max_memory or memory.available()))
        if size > limit:
            cause = (
                f"its events must be sorted, and take more than the limit of {limit // memory.MEGABYTE:,} MB for that"
            )
            raise InputError(f"{', '.join(self.names.values())}: {cause} (--max-memory); sort it by time, or divide it")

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
                yield from _chunks(file, self.names[path], self.reading)


def files_in(path: Path) -> list[Path]:
    """The file itself, or the files in a folder without its hidden ones and its notes."""
    if not path.is_dir():
        return [path]
    files = [own for own in sorted(path.rglob("*")) if own.is_file()]
    return [own for own in files if not any(map(_NOT_DATA.match, own.relative_to(path).parts))] or [path]


def _open(path: Path) -> BufferedReader:
    """Opens a file by its descriptor. It then has no name, so that only its content says how it is compressed."""
    try:
        if path.is_dir():
            raise InputError(f"{path} holds no files")
        return open(os.open(path, os.O_RDONLY), "rb")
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
