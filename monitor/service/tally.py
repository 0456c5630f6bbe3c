"""What was read, skipped and rejected, and why."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Receipt, Reject

log = logging.getLogger(__name__)

REJECT_REASONS = (
    *("empty", "undecodable", "invalid_json", "malformed_row", "missing_field", "invalid_name", "invalid_time"),
    *("invalid_score", "invalid_result", "wrong_kind", "wrong_key", "too_large", "too_deep"),
    *("too_many_streams", "too_many_nodes", "too_many_teams"),
)
SKIP_REASONS = {
    "filtered": "not matching --where",
    "unplayed": "fixtures not yet played",
    "duplicate": "with a repeated id",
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


@dataclass
class Tally:
    accepted: int = 0
    late: int = 0
    gaps: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    first_reject: Reject | None = None
    _shown_at: float = 0.0
    _hidden: int = 0

    def count(self, receipt: Receipt) -> None:
        self.skipped, self.gaps = self.skipped + receipt.skipped, self.gaps + receipt.gaps
        self.accepted, self.late = self.accepted + receipt.accepted, self.late + receipt.late
        rejected = self.rejected.copy()
        for reject in receipt.rejects:
            self.first_reject = self.first_reject or reject
            rejected[reject.reason] += 1
            if rejected[reject.reason] <= _SHOWN_PER_REASON or time.monotonic() - self._shown_at > _SECONDS_BETWEEN:
                log.warning(f"Rejected {reject}.")
                self._shown_at = time.monotonic()
            else:
                self._hidden += 1
        self.rejected = rejected

    def report(self) -> None:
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
        log.info(" ".join(parts))

    def nothing_usable(self, sources: str) -> InputError:
        if self.first_reject:
            return InputError(f"{sources} holds no usable event. The first fault: {self.first_reject}")
        causes = " or ".join(SKIP_REASONS[reason] for reason in self.skipped) or None
        return InputError(
            f"{sources} holds no usable event: " + (f"its rows are all {causes}" if causes else "it has no rows")
        )
