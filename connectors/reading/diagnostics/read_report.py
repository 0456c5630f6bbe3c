"""Reports how input was read: its layout, any warnings, and any column that is not understood."""

import logging
from collections.abc import Iterable, Iterator

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.diagnostics.league_checks import MAX_CHECKED_MATCHES, league_warnings
from shiftwatch.connectors.reading.diagnostics.name_checks import name_warnings, unlike_ends
from shiftwatch.connectors.reading.diagnostics.reject_rate import RejectRateGuard
from shiftwatch.connectors.reading.layout import EDGE_SIDES, Layout
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import Batch, joined, kind_codes
from shiftwatch.core.event_kind import MATCHES

log = logging.getLogger(__name__)


class ReadReport:
    """Collects and logs each input's layout, and its fault if too many of its rows were rejected."""

    def __init__(self, silent: bool = False) -> None:
        """A `silent` report only collects: it logs at debug level, and raises no error."""
        self.silent = silent
        self.layouts: dict[str, Layout] = {}
        self.from_json: dict[str, bool] = {}
        self.faults: dict[str, str] = {}

    def batches(
        self, validated: Iterable[tuple[Chunk, Batch]], name: str, doubts: Iterable[str], ends: bool
    ) -> Iterator[Batch]:
        """Yields the batches with warnings added.

        If the input `ends`, a high reject rate raises InputError at the end.
        """
        guard, names_checked, matches = RejectRateGuard(), False, list[Batch]()
        for chunk, batch in validated:
            if chunk.rows and name not in self.layouts:
                self.layouts[name] = max(chunk.rows, key=lambda rows: len(rows.places)).layout
                self.from_json[name] = chunk.rows[0].open_ended
                log.log(logging.DEBUG if self.silent else logging.INFO, f"{name}: reading {self.layouts[name]}")
            guard.count(batch)
            if len(batch.events) and not names_checked:
                layout, names_checked = self.layouts[name], True
                fields = dict(layout.fields)
                named = ("competitor", "team") if "competitor" in fields else layout.sides
                side_columns = [fields.get(field, "COLUMN") for field in named]
                columns = dict(zip(("first", "second"), side_columns, strict=False))
                batch.doubts += [*doubts, *name_warnings(batch.events, columns)]
                if layout.sides == EDGE_SIDES:
                    batch.doubts += unlike_ends(batch.events, columns, bool(layout.preset))
            is_match = kind_codes(batch.events) == MATCHES.code
            if ends and is_match.any() and sum(len(own.events) for own in matches) < MAX_CHECKED_MATCHES:
                matches.append(Batch(batch.events.filter(is_match)))
            yield batch
        if matches:
            yield Batch(doubts=list(league_warnings(joined(matches).events, self.layouts[name])))
        if ends and (fault := guard.fault):
            self.faults[name] = fault
            if not self.silent:
                raise InputError(f"{name}: {fault}")
