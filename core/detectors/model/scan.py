"""What the tracker asks of a paper's online scan. Only those two need it; other signals are plain watchers."""

from dataclasses import dataclass
from typing import Protocol

from shiftwatch.core.native.arrays import Ints, State
from shiftwatch.core.results import Finding, Fit


@dataclass(frozen=True)
class Pace:
    """A model's time scales, in events."""

    shortest: int
    """Changes closer than this are one change."""
    spike: int
    """A change that is undone within this was a spike."""
    reports: tuple[int, int]
    """The least and the most between periodic segment records."""
    searches: tuple[int, int]
    """The same, between runs of the retrospective method."""

    def search_after(self, now: int) -> int:
        """They come at doubling event counts, and then evenly."""
        least, most = self.searches
        return min(least << (now // least).bit_length(), (now // most + 1) * most)

    def report_gap(self, now: int) -> int:
        return min(max(now // 20, self.reports[0]), self.reports[1])


class Scan(Protocol):
    now: int
    """How many of the ledger's events have been scanned."""
    pace: Pace

    @property
    def events_per_alarm(self) -> int:
        """Events per false alarm."""

    @property
    def evidence(self) -> float:
        """The largest statistic over its threshold."""

    @property
    def dispersions(self) -> dict[str, float]:
        """Per signal, how many times noisier than the model the stream is taken to be."""

    def skip_to(self, start: int) -> None:
        """Makes a new scan begin at this event of a stream that is under way."""

    def scan(self, until: int) -> Finding | None:
        """Move `now` on to `until`, or to the first alarm."""

    def look_again(self, start: int, level: float) -> Finding | None:
        """The first change since `start` that the retrospective method finds. `level` is the chance of a false one."""

    def adopt(self, finding: Finding, replaces_latest: bool) -> None:
        """From here on, compare with what followed the change that was just found."""

    def retract(self, start: int) -> None:
        """The latest change was none: the segment from `start` goes on."""

    def cuts(self, start: int) -> list[int]:
        """Where the retrospective method cuts the events from `start` until now."""

    def review(self, finding: Finding, origin: int, start: int, first: int, end: int) -> Finding:
        """Locate the latest change again, from `first` on, with the events that came after its alarm at `origin`."""

    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        """Whether the stream is back to what it was from `start` until the earlier change."""

    def lasted(self, finding: Finding, origin: int, start: int) -> int | None:
        """Of a change that is no longer there: where it ended, if it was too large to have been chance."""

    def keep_bounds(self, *bounds: int) -> None:
        """Segments that start or end at these positions will be fitted, perhaps long from now."""

    def fit(self, start: int, end: int) -> Fit: ...

    def recent(self, start: int) -> Fit | None:
        """A fit of the events since `start`, where so few say something."""

    def renumber(self, kept: Ints) -> None: ...

    def save(self) -> State: ...

    def load(self, state: State) -> None: ...
