"""Counts the events that were read, skipped and rejected, and logs the reasons."""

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
from shiftwatch.core.phrases import counted
from shiftwatch.core.units import NO_TIME

log = logging.getLogger(__name__)

REJECT_REASONS = (
    *("empty", "undecodable", "invalid_json", "malformed_row", "missing_field", "invalid_name", "invalid_time"),
    *("invalid_score", "invalid_result", "wrong_kind", "wrong_key", "too_large", "too_deep"),
    *("too_many_streams", "too_many_nodes", "too_many_teams", "invalid_filter", "invalid_weight"),
    *("unknown_status", "rounded_id", "ambiguous"),
)
SKIP_REASONS = {
    "filtered": "not matching --where",
    "unplayed": "matches that were not played to their end",
    "duplicate": "repeats of an event",
    "fixture": "fixtures or matches in play",
    "taken_back": "that took an earlier result back",
    "correction": "corrections of an earlier result",
    "not_new": "updates or removals of an edge",
    "placeholder": "with a placeholder such as BYE or [deleted] for a name",
    "non_starter": "non-starters",
    "overlap": "also in an earlier file",
    "weightless": "with a weight of 0",
    "tombstone": "tombstones",
    "repeat_source": "later edges of a source, which a tree has no room for",
    "broadcast": "from broadcasting accounts",
    "out_degree": "from sources past --max-out-degree",
    "not_an_edge": "without an edge",
    "no_target": "reposts, quotes or replies whose target is not in the export",
    "first_of_two": "first rows of a game, which count with its second",
    "blank": "blank",
    "comment": "comments",
    "header": "repeats of the header",
}
"""Each reason for skipping a row, with its wording in the summary."""
_FORGOTTEN = {"streams": "streams", "names": "accounts or competitors"}
_MAX_LOGGED_PER_REASON = 25
"""Rejects of one reason that are all logged. After that only a sample is, and the dead letters hold them all."""
_MIN_LOG_INTERVAL_SECONDS = 10.0
"""Time between sampled rejects in the log, and between repeated errors about the reject rate."""
_REJECT_RATE_WINDOW_ROWS = 1000
"""Rows after which a live source's reject rate is measured afresh."""
_MAX_WARNINGS = 30
"""Distinct warnings about the input that are logged and kept."""


@dataclass
class IngestStats:
    """One run's counts of its input. With `quiet`, rejects and warnings are not logged."""

    quiet: bool = False
    accepted: int = 0
    races: int = 0
    late: int = 0
    gaps: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    forgotten: Counter[str] = field(default_factory=Counter)
    """The numbers of "streams" and of "names" that were forgotten to stay within a limit."""
    first_reject: Reject | None = None
    span: tuple[int, int] | None = None
    """The earliest and the latest event time."""
    doubts: dict[str, None] = field(default_factory=dict)
    """The warnings about the input so far, in order."""
    misread: str | None = None
    """For a live source: a message, while one column causes a large share of the latest rows to be rejected."""
    _reject_rate: RejectRateGuard = field(default_factory=RejectRateGuard)
    _logged_at: float = 0.0
    _warned_at: float = 0.0
    _unlogged: int = 0
    _refused_at: dict[str, float] = field(default_factory=dict)

    @property
    def standing(self) -> int:
        """The accepted events that have not been taken back."""
        return max(self.accepted - self.skipped["taken_back"], 0)

    def read(self, batch: Batch, live: bool = False) -> None:
        """Notes a batch's times and warnings. For a live source, also checks the reject rate."""
        times = batch.events["time"].to_numpy()
        if len(times := times[times != NO_TIME]):
            first, last = self.span or (LATEST, EARLIEST)
            self.span = min(first, int(times.min())), max(last, int(times.max()))
        self.doubt(batch.doubts)
        if live:
            self._check_reject_rate(batch)

    def doubt(self, doubts: Iterable[str]) -> None:
        """Logs each warning about the input, once."""
        for doubt in doubts:
            if doubt not in self.doubts and len(self.doubts) < _MAX_WARNINGS:
                self.doubts[doubt] = None
                self._warn(f"Warning: {doubt}.")

    def _warn(self, text: str) -> None:
        if not self.quiet:
            log.warning(text)

    def _check_reject_rate(self, batch: Batch) -> None:
        self._reject_rate.count(batch)
        fault, judged = self._reject_rate.fault, self._reject_rate.rows >= _REJECT_RATE_WINDOW_ROWS
        if fault and (not self.misread or time.monotonic() - self._warned_at > _MIN_LOG_INTERVAL_SECONDS):
            log.error(f"Going on, but {fault}")
            self._warned_at = time.monotonic()
        self.misread = fault or (None if judged else self.misread)
        self._reject_rate = RejectRateGuard() if judged else self._reject_rate

    def count(self, receipt: IngestResult) -> None:
        """Adds a result to the counts, and logs its rejects."""
        self.skipped, self.gaps = self.skipped + receipt.skipped, self.gaps + receipt.gaps
        self.accepted, self.late = self.accepted + receipt.accepted, self.late + receipt.late
        self.races += receipt.races
        rejected = self.rejected.copy()
        for reject in receipt.rejects:
            self.first_reject = self.first_reject or reject
            is_early = rejected[reject.reason] < _MAX_LOGGED_PER_REASON
            rejected[reject.reason] += reject.count
            self.refuse("too_long" if "--max-name-length" in reject.message else reject.reason)
            sample_due = time.monotonic() - self._logged_at > _MIN_LOG_INTERVAL_SECONDS
            if is_early or sample_due:
                self._warn(f"Rejected {reject}.")
                self._logged_at = time.monotonic()
            else:
                self._unlogged += reject.count
        self.rejected = rejected

    def note_forgotten(self, counts: Counter[str]) -> None:
        self.forgotten = self.forgotten + counts
        self.doubt(
            f"a limit is near, so the {_FORGOTTEN[what]} that have been idle longest are forgotten" for what in counts
        )

    def refuse(self, reason: str) -> None:
        """Notes that input was refused just now for this reason."""
        self._refused_at[reason] = time.monotonic()

    def since(self, reason: str) -> float:
        """Returns the seconds since input was last refused for this reason, or infinity."""
        return time.monotonic() - self._refused_at.get(reason, -inf)

    def report(self, names: int) -> None:
        log.info(self.summary(names))

    def summary(self, names: int) -> str:
        in_races = f" in {counted(self.races, 'race')}" if self.races else ""
        parts = [f"Read {counted(self.standing, 'event')}{in_races}."]
        if self.skipped:
            reasons = ", ".join(f"{count:,} {SKIP_REASONS[reason]}" for reason, count in self.skipped.most_common())
            parts.append(f"Skipped {self.skipped.total():,}: {reasons}.")
        if self.rejected:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.rejected.most_common())
            parts.append(f"Rejected {self.rejected.total():,}: {reasons}.")
        if self._unlogged:
            parts.append(
                f"{self._unlogged:,} of those are not listed above; dead letters (watch --dead-letter) hold all."
            )
        parts += (f"Idle {_FORGOTTEN[what]} forgotten: {count:,}." for what, count in self.forgotten.items())
        if self.late:
            parts.append(
                f"{self.late:,} arrived late and {'was' if self.late == 1 else 'were'} kept in order of arrival."
            )
        if self.accepted:
            times = " to ".join(when(format_time(time), 0) for time in self.span or ())
            parts += [f"Names: {names:,}."] * bool(names) + [f"Times: {times or 'none found'}."]
        return " ".join(parts)

    def nothing_usable(self, sources: str) -> InputError:
        """Returns the error for input in which no event was accepted."""
        if self.first_reject:
            return InputError(f"{sources} holds no usable event. The first fault: {self.first_reject}")
        causes = " or ".join(SKIP_REASONS[reason] for reason in self.skipped) or None
        detail = f"its rows are all {causes}" if causes else "it has no rows"
        return InputError(f"{sources} holds no usable event: {detail}")
