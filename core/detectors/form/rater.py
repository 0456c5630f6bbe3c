"""What the detectors of matches and of races share: the table of ratings, and the making of an alert about a turn."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from shiftwatch.core.detectors import peaks
from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.form import turns
from shiftwatch.core.detectors.outputs import Alert
from shiftwatch.core.detectors.rarity import RarityScale
from shiftwatch.core.models.bradley_terry.drivers import with_ranks
from shiftwatch.core.models.ratings import table
from shiftwatch.core.models.ratings.contexts import ContextOffsets
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Array, Floats, Ints, Row, State, Table, columns_of, table_of
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.results import Driver, Finding, Fit, Position, Strengths
from shiftwatch.core.units import NO_TIME

_MIN_TURN_SIZE = 0.55
"""About the smallest mean surprise, in standard deviations, of a turn that is noticed."""
_MAX_MATES = 4
"""The most team-mates that one alert names. They share their results, so they often turn together."""
_SHARED_TABLES = (("spending", turns.BUDGET), ("peaks", peaks.PEAKS))


class Rater(ABC):
    """The running ratings of one stream, and its tests for turns.

    `born` is the index of the first event that was rated, `spending` is a `turns.BUDGET`, and `trace` records the
    ratings after each event. `ladder` holds the best ratings in ascending order, as they were before `ladder_due`.
    """

    _TABLES: ClassVar[Sequence[tuple[str, np.dtype[Any]]]]
    """The name and row type of each saved table. The name is both an attribute and a stored key."""
    _TRACES: ClassVar[Sequence[tuple[str, np.dtype[Any]]]]
    """The name and row type of each column of `trace`."""

    def __init__(
        self, buffer: EventBuffer, budget: FalseAlarmBudget, rarity: RarityScale, alerts_on: bool, trace: ColumnBuffer
    ) -> None:
        self.buffer, self.budget, self.rarity, self.alerts_on, self.trace = buffer, budget, rarity, alerts_on, trace
        self.offsets, self.spending = ContextOffsets(), np.zeros(1, turns.BUDGET)
        self.peaks, self.ladder = np.zeros((), peaks.PEAKS), np.zeros(0)
        self.now = self.born = self.ladder_due = 0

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
        return max(self.buffer.oldest_index(self.now), self.born)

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

    def _refresh_ladder(self) -> int:
        """Takes the ladder anew if that is due. Returns the index at which it is next due."""
        if self.now >= self.ladder_due:
            self.ladder = np.sort(self._ratings(self._active())[0])[-turns.MAX_RANK :]
            self.ladder_due = self.now + max(self._max_idle, min(self.now // 20, 50 * self._max_idle))
        return self.ladder_due

    def _ranked(self, drivers: Sequence[Driver], index: int) -> tuple[Driver, ...]:
        """The drivers, with their places in the table at an earlier index and now."""
        return with_ranks(drivers, self.table_at(index, [driver.node for driver in drivers]), self.table())

    def _onset(self, sums: Row) -> tuple[int, Position]:
        """Whether a test's alarm is about a fall, and its position.

        The interval is a third of the delay either side.
        """
        fall = int(sums["wealth"].argmax())
        start = max(int(sums["since"][fall]), self.oldest_index)
        reach = (self.now - start) // 3
        return fall, Position(start, max(start - reach, self.oldest_index), start + reach)

    @staticmethod
    def _turning_too(sums: Table, mates: Array, fall: int, wealth: float) -> list[int]:
        """The mates whose sums are at least halfway to `wealth`, on a log scale, largest first."""
        own = sums["wealth"][mates, fall]
        close = own**2 >= wealth
        return list(mates[close][np.argsort(-own[close], kind="stable")][:_MAX_MATES].tolist())

    def _alert(self, finding: Finding, sums: Row, fall: int, before: Fit, after: Fit) -> Alert:
        """The alert about a turn, whose size is the mean surprise in `sums`."""
        self.spending["owed"] += 1
        size = abs(float(sums["total"][fall])) / max(float(sums["count"][fall]), 1.0)
        peaks.record_peak(self.peaks[()], self.now, self.now, size, 0)
        period = peaks.return_period(self.peaks[()], self.now, 0, _MIN_TURN_SIZE) or 1 / peaks.MAX_PEAKS
        now, position = self.buffer.moment(self.now), finding.position
        time, low, high = (self.buffer.time(index, self.now) for index in (position.index, position.low, position.high))
        rarity = self.rarity.rarity(key := f"ratings {self.now}", period, now, self.born)
        return Alert("new", key, finding, time, (low, high), now, before, after, rarity)

    def _save_ratings(self) -> State:
        trace = self.trace.save()
        trace["columns"] = {name: columns_of(rows) for name, rows in trace["columns"].items()}
        tables = {name: columns_of(getattr(self, name)) for name, _ in (*self._TABLES, *_SHARED_TABLES)}
        counts = {"now": self.now, "born": self.born, "ladder_due": self.ladder_due}
        return tables | counts | {"trace": trace, "ladder": self.ladder, "offsets": self.offsets.save()}

    def _load_ratings(self, state: State) -> None:
        for name, kind in (*self._TABLES, *_SHARED_TABLES):
            setattr(self, name, table_of(kind, state[name]))
        self.now, self.born, self.ladder_due = state["now"], state["born"], state["ladder_due"]
        self.ladder, trace, kinds = np.asarray(state["ladder"]), state["trace"], dict(self._TRACES)
        self.trace.load(trace | {"columns": {name: table_of(kinds[name], c) for name, c in trace["columns"].items()}})
        self.offsets.load(state["offsets"])
