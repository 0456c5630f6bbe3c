"""What was read, skipped and rejected, and why."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.diagnostics.reject_rate import RejectRateGuard
from shiftwatch.connectors.wire.batch import Batch, IngestResult, Reject
from shiftwatch.connectors.wire.printable import when
from shiftwatch.connectors.wire.times import EARLIEST, LATEST, format_time
from shiftwatch.core.units import NO_TIME

log = logging.getLogger(__name__)

REJECT_REASONS = (
    *("empty", "undecodable", "invalid_json", "malformed_row", "missing_field", "invalid_name", "invalid_time"),
    *("invalid_score", "invalid_result", "wrong_kind", "wrong_key", "too_large", "too_deep"),
    *("too_many_streams", "too_many_nodes", "too_many_teams", "invalid_filter", "invalid_weight"),
)
SKIP_REASONS = {
    "filtered": "not matching --where",
    "unplayed": "matches that were not played to their end",
    "duplicate": "repeats of an event",
    "correction": "corrections of an earlier result",
    "weightless": "with a weight of 0",
    "tombstone": "tombstones",
    "repeat_source": "later edges of a source, which a tree has no room for",
    "broadcast": "from broadcasting accounts",
    "out_degree": "from sources past --max-out-degree",
    "not_an_edge": "that are no edges",
    "blank": "blank",
    "comment": "comments",
    "header": "repeats of the header",
}
# After so many of one reason, the log shows one now and then. The dead letters hold them all.
_SHOWN_PER_REASON, _SECONDS_BETWEEN = 25, 10.0
# A live source's losses are judged afresh after so many rows.
_JUDGED_ROWS, _MOST_DOUBTS = 1000, 30


@dataclass
class IngestStats:
    quiet: bool = False
    accepted: int = 0
    late: int = 0
    gaps: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    first_reject: Reject | None = None
    span: tuple[int, int] | None = None
    """The earliest time and the latest."""
    doubts: dict[str, None] = field(default_factory=dict)
    misread: str | None = None
    """Of a live source: that a large part of its latest rows is lost to one column."""
    _losses: RejectRateGuard = field(default_factory=RejectRateGuard)
    _shown_at: float = 0.0
    _warned_at: float = 0.0
    _hidden: int = 0
    _refused_at: dict[str, float] = field(default_factory=dict)

    def read(self, batch: Batch, live: bool = False) -> None:
        times = batch.events["time"].to_numpy()
        if len(times := times[times != NO_TIME]):
            first, last = self.span or (LATEST, EARLIEST)
            self.span = min(first, int(times.min())), max(last, int(times.max()))
        self.doubt(batch.doubts)
        if live:
            self._watch_losses(batch)

    def doubt(self, doubts: Iterable[str]) -> None:
        """Each is said once."""
        for doubt in doubts:
            if doubt not in self.doubts and len(self.doubts) < _MOST_DOUBTS:
                self.doubts[doubt] = None
                self._say(f"Warning: {doubt}.")

    def _say(self, text: str) -> None:
        if not self.quiet:
            log.warning(text)

    def _watch_losses(self, batch: Batch) -> None:
        self._losses.count(batch)
        fault, judged = self._losses.fault, self._losses.rows >= _JUDGED_ROWS
        if fault and (not self.misread or time.monotonic() - self._warned_at > _SECONDS_BETWEEN):
            log.error(f"Going on, but {fault}")
            self._warned_at = time.monotonic()
        self.misread = fault or (None if judged else self.misread)
        self._losses = RejectRateGuard() if judged else self._losses

    def count(self, receipt: IngestResult) -> None:
        self.skipped, self.gaps = self.skipped + receipt.skipped, self.gaps + receipt.gaps
        self.accepted, self.late = self.accepted + receipt.accepted, self.late + receipt.late
        rejected = self.rejected.copy()
        for reject in receipt.rejects:
            self.first_reject = self.first_reject or reject
            rejected[reject.reason] += 1
            self.refuse("too_long" if "--max-name-length" in reject.message else reject.reason)
            if rejected[reject.reason] <= _SHOWN_PER_REASON or time.monotonic() - self._shown_at > _SECONDS_BETWEEN:
                self._say(f"Rejected {reject}.")
                self._shown_at = time.monotonic()
            else:
                self._hidden += 1
        self.rejected = rejected

    def refuse(self, reason: str) -> None:
        self._refused_at[reason] = time.monotonic()

    def since(self, reason: str) -> float:
        """Seconds since something was turned away for this reason."""
        return time.monotonic() - self._refused_at.get(reason, -inf)

    def report(self, names: int) -> None:
        log.info(self.summary(names))

    def summary(self, names: int) -> str:
        parts = [f"Read {self.accepted:,} event{'s' * (self.accepted != 1)}."]
        if self.skipped:
            reasons = ", ".join(f"{count:,} {SKIP_REASONS[reason]}" for reason, count in self.skipped.most_common())
            parts.append(f"Skipped {self.skipped.total():,}: {reasons}.")
        if self.rejected:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.rejected.most_common())
            parts.append(f"Rejected {self.rejected.total():,}: {reasons}.")
        if self._hidden:
            parts.append(
                f"{self._hidden:,} of those are not listed above; dead letters (watch --dead-letter) hold all."
            )
        if self.late:
            parts.append(f"{self.late:,} arrived late and were kept in order of arrival.")
        if self.accepted:
            times = " to ".join(when(format_time(time), 0) for time in self.span or ())
            parts += [f"Names: {names:,}."] * bool(names) + [f"Times: {times or 'none found'}."]
        return " ".join(parts)

    def nothing_usable(self, sources: str) -> InputError:
        if self.first_reject:
            return InputError(f"{sources} holds no usable event. The first fault: {self.first_reject}")
        causes = " or ".join(SKIP_REASONS[reason] for reason in self.skipped) or None
        return InputError(
            f"{sources} holds no usable event: " + (f"its rows are all {causes}" if causes else "it has no rows")
        )
