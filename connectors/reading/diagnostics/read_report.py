"""Giving an account of how input was read: its layout, what is doubtful, and a column that is not understood."""

import logging
from collections.abc import Iterable, Iterator

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.diagnostics.name_checks import doubts_about
from shiftwatch.connectors.reading.diagnostics.reject_rate import RejectRateGuard
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import Batch

log = logging.getLogger(__name__)


class ReadReport:
    def __init__(self, silent: bool = False) -> None:
        """A silent one logs and refuses nothing, and only takes notes."""
        self.silent = silent
        self.layouts: dict[str, Layout] = {}
        self.faults: dict[str, str] = {}

    def batches(
        self, validated: Iterable[tuple[Chunk, Batch]], name: str, doubts: Iterable[str], ends: bool
    ) -> Iterator[Batch]:
        """Passes the batches on, with doubts added. If the input `ends`, a high reject rate is an error there."""
        losses, judged = RejectRateGuard(), False
        for chunk, batch in validated:
            if chunk.rows and name not in self.layouts:
                self.layouts[name] = max(chunk.rows, key=lambda rows: len(rows.places)).layout
                log.log(logging.DEBUG if self.silent else logging.INFO, f"{name}: reading {self.layouts[name]}")
            losses.count(batch)
            if len(batch.events) and not judged:
                layout, judged = self.layouts[name], True
                columns = {
                    side: dict(layout.fields)[field]
                    for side, field in zip(("first", "second"), layout.sides, strict=False)
                }
                batch.doubts += [*doubts, *doubts_about(batch.events, columns)]
            yield batch
        if ends and (fault := losses.fault):
            self.faults[name] = fault
            if not self.silent:
                raise InputError(f"{name}: {fault}")
