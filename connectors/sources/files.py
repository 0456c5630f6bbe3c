"""Files as one history, in time order."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from io import BufferedReader
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading import columnar
from shiftwatch.connectors.reading.dates import settle_dates
from shiftwatch.connectors.reading.decode import text_chunks
from shiftwatch.connectors.reading.text import PIECE, unpacked
from shiftwatch.connectors.reading.validate import Chunk, kept_times, time_text, validate
from shiftwatch.connectors.sources.bookmark import resumed
from shiftwatch.connectors.wire.batch import Batch, joined, numbers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import NO_TIME

log = logging.getLogger(__name__)

_SORTED_BATCH = 2**16
_FOLLOW_SECONDS = 0.2


class Files:
    """Read twice: once to settle the dates and see whether the rows are in order, and once for the events."""

    trouble = None

    def __init__(self, paths: Sequence[Path], reading: Reading, follow: bool = False) -> None:
        self.paths, self.reading, self.live = paths, reading, follow
        self.size = 0
        self.done = 0
        for path in paths:
            with _open(path) as file:
                self.size += os.fstat(file.fileno()).st_size

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        readings = [settle_dates(self._chunks(path), str(path), self.reading) for path in self.paths]
        batches = self._read(readings, stop)
        if not self.live and not self._in_order(readings):
            log.info("The rows are out of time order, so they are sorted; rows with equal times keep their order.")
            batches = by_time(joined(batches))
        marks = position.get("files", [])
        for batch in resumed(batches, self.paths, marks, stop):
            marks = batch.position.get("files", marks)
            yield batch
        while self.live and not stop.is_set():
            log.info(f"{self.paths[-1]} was replaced or emptied; following it from its start.")
            marks = [mark for mark in marks if str(self.paths[-1].resolve()) not in mark["paths"]]
            self.paths = self.paths[-1:]
            for batch in resumed(self._read(readings[-1:], stop), self.paths, marks, stop):
                marks = batch.position.get("files", marks)
                yield batch

    def _read(self, readings: list[Reading], stop: Event) -> Iterator[Batch]:
        self.done = 0
        for number, (path, reading) in enumerate(zip(self.paths, readings, strict=True), 1):
            with _open(path) as file:
                before, follow = self.done, self.live and number == len(self.paths)
                chunks = text_chunks(_growing(file, path, stop), str(path), reading) if follow else None
                for batch in understood(chunks or _chunks(file, str(path), reading), str(path), reading):
                    if stop.is_set():
                        return
                    self.done = before + file.tell()
                    yield batch

    def _chunks(self, path: Path) -> Iterator[Chunk]:
        if path.stat().st_size or not self.live:
            with _open(path) as file:
                yield from _chunks(file, str(path), self.reading)

    def _in_order(self, readings: list[Reading]) -> bool:
        latest = NO_TIME
        for path, reading in zip(self.paths, readings, strict=True):
            for chunk in self._chunks(path):
                if chunk.rows and not any(rows.open_ended or time_text(rows) is not None for rows in chunk.rows):
                    break
                if len(chunk.rows) == 1:
                    times = kept_times(chunk.rows[0], reading)
                else:
                    times = numbers(validate(chunk, reading).events, "time")
                times = np.append(latest, times[times != NO_TIME])
                if (times[1:] < times[:-1]).any():
                    return False
                latest = int(times[-1])
        return True


def understood(chunks: Iterator[Chunk], name: str, reading: Reading) -> Iterator[Batch]:
    """Validates, and says once how the columns were taken."""
    said = False
    for chunk in chunks:
        if chunk.rows and not said:
            log.info(f"{name}: reading {chunk.rows[0].layout}")
            said = True
        yield validate(chunk, reading)


def by_time(whole: Batch) -> Iterator[Batch]:
    """A stable sort. An event without a time stays behind the one before it."""
    times = numbers(whole.events, "time")
    keys = times[np.maximum.accumulate(np.where(times != NO_TIME, np.arange(len(times)), 0))]
    order = np.argsort(keys, kind="stable")
    for start in range(0, max(len(order), 1), _SORTED_BATCH):
        events = whole.events.take(order[start : start + _SORTED_BATCH])
        yield Batch(events) if start else Batch(events, whole.rejects, whole.skipped)


def _open(path: Path) -> BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'it cannot be read').lower()}") from None


def _chunks(file: BufferedReader, name: str, reading: Reading) -> Iterator[Chunk]:
    if file.peek(4)[:4] == columnar.MAGIC:
        return columnar.parquet_chunks(file, name, reading)
    return text_chunks(unpacked(file, name), name, reading)


def _growing(file: BufferedReader, path: Path, stop: Event) -> Iterator[bytes]:
    """Ends when the file is replaced or cut back."""
    if file.peek(2)[:2] in (b"\x1f\x8b", b"\x28\xb5"):
        raise InputError(f"{path} is compressed, so it cannot be followed")
    while not stop.is_set():
        try:
            now = path.stat()
            replaced = now.st_ino != os.fstat(file.fileno()).st_ino or now.st_size < file.tell()
        except FileNotFoundError:
            replaced = False
        piece = file.read(PIECE)
        if replaced and not piece:
            return
        yield piece
        stop.wait(0 if piece else _FOLLOW_SECONDS)
