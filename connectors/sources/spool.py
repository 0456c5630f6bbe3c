"""Temporary storage for batches that wait until their file has been checked."""

import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import pyarrow as pa

from shiftwatch.connectors.wire.batch import NO_EVENTS, Batch, events_of, given_columns

_MAX_MEMORY_BYTES = 2**25
"""The most bytes of events that are held in memory. Later batches go to disk."""
_MAX_TOTAL_BYTES = 2**30
"""The most bytes of events that are held in all, in memory and on disk."""
_MAX_REJECT_BYTES = 2**27
"""The most memory that rejects may take. They are never moved to disk."""
_BYTES_PER_REJECT = 500
"""An estimate of the memory that one reject takes besides its data."""


class BatchSpool:
    """A queue of batches, held first in memory and then in an unnamed temporary file.

    If room runs out, the spool drops every batch and `complete` becomes false.
    """

    def __init__(self) -> None:
        self.size, self.complete = 0, True
        self._batches = deque[tuple[Batch, int, bool]]()
        self._reject_bytes = 0
        self._file: IO[bytes] | None = None

    def add(self, batch: Batch, progress: int) -> None:
        """Adds a batch. `drained` returns `progress` along with it."""
        self.size += batch.events.nbytes
        self._reject_bytes += sum(_BYTES_PER_REJECT + len(reject.data) for reject in batch.rejects)
        on_disk = self.size > _MAX_MEMORY_BYTES
        rejects_fit = self._reject_bytes <= _MAX_REJECT_BYTES
        if self.complete and rejects_fit and (not on_disk or self._spill(batch)):
            self._batches.append((batch, progress, on_disk))
        else:
            self.close()

    def drained(self) -> Iterator[tuple[Batch, int]]:
        """Yields each batch with its progress, in order, and then closes the spool."""
        try:
            if self._file:
                self._file.seek(0)
            while self._batches:
                batch, progress, on_disk = self._batches.popleft()
                if on_disk:
                    (stored,) = pa.ipc.open_stream(self._file)
                    batch.events = events_of(dict(zip(stored.schema.names, stored.columns, strict=True)))
                yield batch, progress
        finally:
            self.close()
            pa.default_memory_pool().release_unused()

    def close(self) -> None:
        self.complete = False
        self._batches.clear()
        if self._file:
            with suppress(OSError):
                self._file.close()

    def _spill(self, batch: Batch) -> bool:
        """Moves the batch's events to the temporary file. Returns whether that succeeded."""
        with suppress(OSError):
            # The state may be on the same disk.
            if self.size <= min(_MAX_TOTAL_BYTES, shutil.disk_usage(tempfile.gettempdir()).free):
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                given = pa.record_batch(given_columns(batch.events))
                with pa.ipc.new_stream(self._file, given.schema) as writer:
                    writer.write_batch(given)
                self._file.flush()
                batch.events = NO_EVENTS
                return True
        return False
