"""Standard input, or a named pipe: read once, in order of arrival."""

import select
import time
from collections.abc import Iterator, Mapping
from io import BufferedReader
from threading import Event
from typing import Any

from shiftwatch.connectors.reading.dates import settle_dates
from shiftwatch.connectors.reading.decode import text_chunks
from shiftwatch.connectors.reading.text import PIECE, unpacked
from shiftwatch.connectors.reading.validate import validate
from shiftwatch.connectors.sources.files import understood
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading

_IDLE_SECONDS = 0.05


class Pipe:
    live, trouble = False, None

    def __init__(self, path: str, reading: Reading) -> None:
        self.path, self.reading = path, reading

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        name, reading = "stdin" if self.path == "-" else self.path, self.reading
        with open(0 if self.path == "-" else self.path, "rb", closefd=self.path != "-") as file:
            chunks = text_chunks(_pieces(file, name), name, reading)
            for chunk in chunks:
                # There is no second reading, so the first rows must settle the dates.
                reading = settle_dates(iter([chunk]), name, reading)
                yield from understood(iter([chunk]), name, reading)
                if any(len(rows.places) for rows in chunk.rows):
                    break
            yield from (validate(chunk, reading) for chunk in chunks)


def _pieces(file: BufferedReader, name: str) -> Iterator[bytes]:
    """Gathers the pipe's small reads into large pieces, and follows one with an empty piece when the pipe is idle."""
    gathered, since = bytearray(), time.monotonic()
    for piece in unpacked(file, name):
        gathered += piece
        idle = not select.select([file], [], [], _IDLE_SECONDS)[0]
        if idle or len(gathered) >= PIECE or time.monotonic() - since > 4 * _IDLE_SECONDS:
            yield from [bytes(gathered), b""] if idle or len(gathered) < PIECE else [bytes(gathered)]
            gathered, since = bytearray(), time.monotonic()
    yield bytes(gathered)
