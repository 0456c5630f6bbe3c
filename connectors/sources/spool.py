"""Batches that must wait until their file has been checked."""

import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import pyarrow as pa

from shiftwatch.connectors.wire.batch import NO_EVENTS, SCHEMA, Batch

_IN_MEMORY, _ON_DISK, _OF_REJECTS = 2**25, 2**30, 2**27
_REJECT_BYTES = 500


class BatchSpool:
    """The first in memory, and then in a temporary file that has no name. With no room there, it holds none."""

    def __init__(self) -> None:
        self.size, self.whole = 0, True
        self._batches, self._rejects = deque[tuple[Batch, int, bool]](), 0
        self._file: IO[bytes] | None = None
        self._writer: pa.ipc.RecordBatchStreamWriter | None = None

    def add(self, batch: Batch, mark: int) -> None:
        """`mark` comes back with it."""
        self.size, self._rejects = self.size + batch.events.nbytes, self._rejects + len(batch.rejects)
        spilt = self.size > _IN_MEMORY
        if self.whole and self._rejects * _REJECT_BYTES <= _OF_REJECTS and (not spilt or self._spill(batch)):
            self._batches.append((batch, mark, spilt))
        else:
            self.close()

    def drained(self) -> Iterator[tuple[Batch, int]]:
        try:
            if self._file:
                self._file.seek(0)
                stored = pa.ipc.open_stream(self._file)
            while self._batches:
                batch, mark, spilt = self._batches.popleft()
                batch.events = stored.read_next_batch() if spilt else batch.events
                yield batch, mark
        finally:
            self.close()

    def close(self) -> None:
        self.whole = False
        self._batches.clear()
        if self._file:
            with suppress(OSError):
                self._file.close()

    def _spill(self, batch: Batch) -> bool:
        with suppress(OSError):
            # The state may be on the same disk.
            if self.size <= min(_ON_DISK, shutil.disk_usage(tempfile.gettempdir()).free):
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._writer = self._writer or pa.ipc.new_stream(self._file, SCHEMA)
                self._writer.write_batch(batch.events)
                self._file.flush()
                batch.events = NO_EVENTS
                return True
        return False
