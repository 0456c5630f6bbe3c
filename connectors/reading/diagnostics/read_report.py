"""Reports how input was read, and stops at what is not understood."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.diagnostics.checks import SAMPLE_EVENTS, check_event_ids, check_events, hints
from shiftwatch.connectors.reading.diagnostics.reject_rate import RejectRateGuard
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading

log = logging.getLogger(__name__)


class ReadReport:
    """Collects and logs each input's layout, and its fault if it is not understood."""

    def __init__(self, silent: bool = False) -> None:
        """A `silent` report only collects: it logs at debug level, and raises no error."""
        self.silent = silent
        self.layouts: dict[str, Layout] = {}
        self.from_json: dict[str, bool] = {}
        self.faults: dict[str, str] = {}

    def batches(
        self, validated: Iterable[tuple[Chunk, Batch]], name: str, reading: Reading, ends: bool, is_file: bool = False
    ) -> Iterator[Batch]:
        """Yields the batches, and checks the first that has events.

        If the input `ends`, rows that are not understood raise InputError at the end. A file that ends does so
        at its first question. A pipe does not, since it may be a live feed.
        """
        guard = RejectRateGuard(reading.asks)
        is_checked = not reading.asks
        for chunk, batch in validated:
            rows = max(chunk.rows, key=lambda rows: len(rows.places), default=None)
            if rows and name not in self.layouts:
                self.layouts[name] = rows.layout
                self.from_json[name] = rows.open_ended
                log.log(logging.DEBUG if self.silent else logging.INFO, f"{name}: reading {rows.layout}")
            guard.count(batch)
            if rows and len(batch.events) and not is_checked and not guard.fault:
                is_checked = True
                with self._noting_fault(name):
                    check_event_ids(rows)
                    check_events(batch.events[:SAMPLE_EVENTS], rows.layout, reading)
                batch.doubts += hints(batch.events[:SAMPLE_EVENTS], rows.layout, reading)
            yield batch
            if ends and is_file and guard.question:
                break
        if ends and guard.fault:
            with self._noting_fault(name):
                raise InputError(guard.fault)

    @contextmanager
    def _noting_fault(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.faults.setdefault(name, str(error))
            if not self.silent:
                raise InputError(str(error) if str(error).startswith(name) else f"{name}: {error}") from None
