"""Files as one history, in time order."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pyarrow.compute as pc

from shiftwatch.connectors.batch import Batch, joined, numbers
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.events import Reading
from shiftwatch.connectors.formats import columnar
from shiftwatch.connectors.formats.decode import text_chunks
from shiftwatch.connectors.formats.text import PIECE, unpacked
from shiftwatch.connectors.sources.bookmark import resumed
from shiftwatch.connectors.times import COMPACT_DATE, DAY_AND_MONTH, NO_TIME
from shiftwatch.connectors.validate import Chunk, Rows, kept_times, time_text, validate

log = logging.getLogger(__name__)

_SORTED_BATCH = 2**16
_FOLLOW_SECONDS = 0.2
# One order of day and month must have this many times the other's evidence; the rest are then slips.
_CLEAR_MAJORITY = 20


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
        readings = [settled(self._chunks(path), str(path), self.reading) for path in self.paths]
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


def settled(chunks: Iterator[Chunk], name: str, reading: Reading) -> Reading:
    """Decides from the whole column whether days come first, and from its start whether 20230102 is a date."""
    votes, example = Counter[str](), ""
    for number, rows in enumerate(rows for chunk in chunks for rows in chunk.rows if len(rows.places)):
        values = _time_values(rows, every=number > 0)
        if not number:
            digits = [value for value in values if value[:1].isdigit()]
            dates = sum(bool(COMPACT_DATE.fullmatch(value)) for value in digits)
            reading = replace(reading, compact_dates=2 * dates >= len(digits) or not digits[0].isdigit())
            if reading.day_first is not None or not any(map(DAY_AND_MONTH.match, values)):
                return reading
            values = _time_values(rows, every=True)
        for found in filter(None, map(DAY_AND_MONTH.match, values)):
            first, second = int(found[1]), int(found[2])
            votes["day" if first > 12 else "month" if second > 12 else "either" if first != second else ""] += 1
            example = example or (found[0] if first != second and max(first, second) <= 12 else "")
    fewer, more = sorted((votes["day"], votes["month"]))
    if votes["either"] and more <= _CLEAR_MAJORITY * fewer:
        raise InputError(
            f'{name}: dates such as "{example}" could be day-first or month-first, and the column does not settle it; '
            "say which with --date-order day-first or --date-order month-first"
        )
    return replace(reading, day_first=votes["day"] > votes["month"] if more > _CLEAR_MAJORITY * fewer else None)


def _time_values(rows: Rows, every: bool) -> list[str]:
    text = time_text(rows)
    return [] if text is None else pc.unique(pc.utf8_trim_whitespace(text if every else text[:1000])).to_pylist()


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
