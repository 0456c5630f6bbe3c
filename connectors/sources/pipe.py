"""A source that reads standard input or a named pipe."""

import os
import select
import stat
import time
from collections.abc import Iterator, Mapping
from io import BufferedReader, FileIO
from itertools import chain
from threading import Event
from typing import Any

from shiftwatch.connectors.reading.conventions import learn_conventions
from shiftwatch.connectors.reading.diagnostics.junk_limit import within_junk_limit
from shiftwatch.connectors.reading.diagnostics.read_report import ReadReport
from shiftwatch.connectors.reading.formats.detect import text_chunks
from shiftwatch.connectors.reading.formats.text import PIECE_BYTES, unpacked
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.values.validate import validate_all
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading

_IDLE_SECONDS = 0.05
"""A pipe that is silent for this long is idle, and the bytes gathered so far are decoded."""


class Pipe:
    """Reads a pipe once, in order of arrival. The path "-" is standard input."""

    live = False
    trouble = None
    read_until = None

    def __init__(self, path: str, reading: Reading) -> None:
        self.path = path
        self.reading = reading
        self.has_end = path == "-" and stat.S_ISREG(os.fstat(0).st_mode)
        """Whether it is really a file. A pipe may never end, and then a signal is the way to stop."""

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        name = "stdin" if self.path == "-" else self.path
        reading = self.reading
        raw = _CountedFile(0 if self.path == "-" else os.open(self.path, os.O_RDONLY), closefd=self.path != "-")
        file: BufferedReader = BufferedReader(raw)
        with file:
            chunks = within_junk_limit(text_chunks(_pieces(file, name, reading), name, reading), name, lambda: raw.size)
            head: list[Chunk] = []
            for chunk in chunks:
                head.append(chunk)
                if any(len(rows.places) for rows in chunk.rows):
                    break
            # There is no second reading, so the conventions are learnt from the first rows alone.
            reading = learn_conventions(iter(head), name, reading)
            batches = ReadReport().batches(validate_all(chain(head, chunks), reading), name, reading, ends=True)
            yield from within_junk_limit(batches, name, lambda: raw.size)


class _CountedFile(FileIO):
    """Counts the bytes that are read, since a pipe has neither a size nor a position."""

    size = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.size += count
        return count


def _pieces(file: BufferedReader, name: str, reading: Reading) -> Iterator[bytes]:
    """Gathers the pipe's small reads into large pieces, and follows one with an empty piece when the pipe is idle."""
    gathered = bytearray()
    since = time.monotonic()
    for piece in unpacked(file, name, reading.max_memory):
        gathered += piece
        idle = not select.select([file], [], [], _IDLE_SECONDS)[0]
        if idle or len(gathered) >= PIECE_BYTES or time.monotonic() - since > 4 * _IDLE_SECONDS:
            yield from [bytes(gathered), b""] if idle or len(gathered) < PIECE_BYTES else [bytes(gathered)]
            gathered = bytearray()
            since = time.monotonic()
    yield bytes(gathered)
