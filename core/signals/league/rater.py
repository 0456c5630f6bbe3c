"""What the detectors of matches and of races share: the table of ratings, and the measuring of a turn."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.drivers import with_ranks
from shiftwatch.core.models.ratings import table
from shiftwatch.core.models.ratings.contexts import ContextOffsets
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Array, Floats, Ints, Row, Table
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Driver, Finding, Fit, Position, Strengths
from shiftwatch.core.signals.league import turns
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.units import NO_TIME

_MIN_TURN_SIZE = 0.55
"""About the smallest mean surprise, in standard deviations, of a turn that is noticed."""
_MAX_MATES = 4
"""The most team-mates that one alert names. They share their results, so they often turn together."""


class Rater(Stateful, ABC):
    """The running ratings of one stream, and its tests for turns."""

    now: int
    first_index: int
    """The index of the first event that was rated."""
    trace: ColumnBuffer
    """The ratings after each event."""
    offsets: ContextOffsets
    throttle: Annotated[Table, turns.THROTTLE]
    peaks: Annotated[Table, peaks.PEAKS]
    top_ratings: Floats
    """The best ratings, in ascending order. They are sorted again at the index `top_ratings_due`."""
    top_ratings_due: int

    def __init__(
        self, buffer: EventBuffer, budget: FalseAlarmBudget, rarity: RarityScale, alerts_on: bool, trace: ColumnBuffer
    ) -> None:
        self.buffer = buffer
        self.budget = budget
        self.rarity = rarity
        self.alerts_on = alerts_on
        self.trace = trace
        self.offsets = ContextOffsets()
        self.throttle = np.zeros(1, turns.THROTTLE)
        self.peaks = np.zeros((), peaks.PEAKS)
        self.top_ratings = np.zeros(0)
        self.now = self.first_index = self.top_ratings_due = 0

    @abstractmethod
    def appearances(self, start: int, end: int) -> Appearances:
        """The competitors in a range of events, with their results and ratings."""

    @property
    @abstractmethod
    def gap(self) -> float:
        """The usual number of the stream's events from one of a competitor's events to its next."""

    @property
    @abstractmethod
    def _max_idle(self) -> int:
        """The number of events for which a typical competitor may be idle before it counts as having stopped."""

    @abstractmethod
    def _active(self) -> Ints:
        """The competitors who have not stopped."""

    @abstractmethod
    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        """These competitors' ratings in log-odds, and their standard errors."""

    @property
    def oldest_index(self) -> int:
        return max(self.buffer.oldest_index(self.now), self.first_index)

    def table(self) -> Strengths:
        """The ratings of those who have not stopped."""
        active = self._active()
        return self._without_expired(table.table_of_ratings(active, *self._ratings(active)))

    def table_at(self, index: int, including: Sequence[int] = ()) -> Strengths | None:
        """The table as it was at an earlier index, or None if the buffer has no event before it.

        The competitors in `including` are in it however long they had been idle.
        """
        start = max(index - self._max_idle, self.oldest_index)
        if start >= index:
            return None
        earlier = self.appearances(start, index)
        if not np.isin(including, earlier.competitors).all():
            earlier = self.appearances(self.oldest_index, index)
            earlier = earlier.only((earlier.indices >= start) | np.isin(earlier.competitors, including))
        return self._without_expired(table.former(earlier))

    def _without_expired(self, strengths: Strengths) -> Strengths:
        return strengths.without(self.buffer.forgotten(strengths.teams))

    def _times(self, start: int, end: int) -> Ints:
        """The times to rate events at. A late or misdated result must not make its competitors look idle."""
        times, fronts = (self.buffer.get(name, start, end) for name in ("times", "fronts"))
        return np.where(times == NO_TIME, times, np.maximum(times, fronts))

    def _refresh_top_ratings(self) -> int:
        """Sorts the best ratings again if that is due. Returns the index at which it is next due."""
        if self.now >= self.top_ratings_due:
            self.top_ratings = np.sort(self._ratings(self._active())[0])[-turns.MAX_RANK :]
            self.top_ratings_due = self.now + max(self._max_idle, min(self.now // 20, 50 * self._max_idle))
        return self.top_ratings_due

    def _ranked(self, drivers: Sequence[Driver], index: int) -> tuple[Driver, ...]:
        """The drivers, with their places in the table at an earlier index and now."""
        return with_ranks(drivers, self.table_at(index, [driver.node for driver in drivers]), self.table())

    def _onset(self, sums: Row) -> tuple[int, Position]:
        """Whether a test's alarm is about a fall, and its position.

        The interval is a third of the delay either side.
        """
        fall = int(sums["statistic"].argmax())
        start = max(int(sums["since"][fall]), self.oldest_index)
        reach = (self.now - start) // 3
        return fall, Position(start, max(start - reach, self.oldest_index), start + reach)

    @staticmethod
    def _turning_too(sums: Table, mates: Array, fall: int, statistic: float) -> list[int]:
        """The mates whose sums are at least halfway to `statistic`, on a log scale, largest first."""
        own = sums["statistic"][mates, fall]
        close = own**2 >= statistic
        return list(mates[close][np.argsort(-own[close], kind="stable")][:_MAX_MATES].tolist())

    def _change(self, finding: Finding, sums: Row, fall: int, before: Fit, after: Fit) -> Change:
        """A turn, whose size is the mean surprise in `sums`."""
        self.throttle["excess_alerts"] += 1
        size = abs(float(sums["total"][fall])) / max(float(sums["count"][fall]), 1.0)
        peaks.record_peak(self.peaks[()], self.now, self.now, size, 0)
        return Change(
            now=self.now,
            key=f"ratings {self.now}",
            finding=finding,
            time=self.buffer.time(finding.position.index, self.now),
            period=peaks.return_period(self.peaks[()], self.now, 0, _MIN_TURN_SIZE) or 1 / peaks.MAX_PEAKS,
            history_from=self.first_index,
            before=before,
            after=after,
        )
