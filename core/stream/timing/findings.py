"""What a watermark has learnt about a feed's timestamps, for the user."""

from dataclasses import dataclass

from shiftwatch.core.stream.timing.lateness import high_quantile
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.stream.timing.watermark_kernel import JUMP_WITNESSES, WITNESSES

_MIN_FALLING_SHARE = 0.05
"""The input runs newest first if this share of its events is in long runs of falling timestamps."""


@dataclass(frozen=True)
class TimingFindings:
    """The state of one stream's timestamps. Times are in microseconds."""

    events: int
    """The number of events that have a timestamp."""
    resolution: int
    lateness: int
    ahead: int
    behind: int
    """`ahead` and `behind` count the strays."""
    newest_first: bool
    replayed: tuple[int, int, int] | None
    """The longest run of events whose time had already passed: its count, and its first and last timestamps."""

    @staticmethod
    def of(watermark: Watermark) -> "TimingFindings":
        counts = watermark.tables.counts[0]
        events, (run, first, last) = int(counts["events"]), counts["longest"].tolist()
        newest_first = bool(counts["falling"] >= max(_MIN_FALLING_SHARE * events, WITNESSES))
        replayed = (run, first, last) if run >= JUMP_WITNESSES and first <= last else None
        ahead = int(counts["ahead"])
        return TimingFindings(
            events,
            watermark.step,
            int(high_quantile(watermark.tables.disorder[0])),
            ahead,
            int(counts["behind"]),
            newest_first,
            replayed,
        )
