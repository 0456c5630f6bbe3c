"""The league detector: keeps a stream's ratings, and reports turns and changes in the whole order.

A subclass has the rating update for matches or for races, and says what a competitor's results were. A change in the
whole order closes a segment, and the retrospective search later reviews it.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.outputs import Segment
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.bradley_terry.drivers import with_ranks
from shiftwatch.core.models.ratings.contexts import ContextOffsets
from shiftwatch.core.models.ratings.history import RatingHistory
from shiftwatch.core.native.arrays import Array, Floats, Ints, Row, State, Table
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.results import Finding, Fit, Position
from shiftwatch.core.search.interface import Model, Options, cuts_of, likelihood_ratios
from shiftwatch.core.search.position import place
from shiftwatch.core.signals.league import turns
from shiftwatch.core.signals.league.tables import LeagueTables
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.signals.signal import MODEL, StreamContext
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import YEAR_SECONDS

_MIN_TURN_SIZE = 0.3
"""The smallest mean surprise, in standard deviations, of a turn that is noticed."""
_MAX_MATES = 4
"""The most team-mates that one alert names. They share their results, so they often turn together."""
_MIN_TURNING = (5, 0.2)
"""The search looks for a new order if this number of competitors are turning, and also this share of those active."""
_SEARCH_SPANS = 3
"""The search covers this multiple of the events in which the change may lie. Only a recent change is sudden."""
SEARCH_CELLS = (10, 10)
"""The cells in the search's grid, which is coarse so that it is quick."""
_REVIEW_DELAYS = 3
"""A change in the order is reviewed after this multiple of its delay, and no sooner than a competitor may be idle."""
_REVIEW_LEVEL = 0.01
"""If the search then finds no cut, the change stands only if the fits on either side differ at this level."""
_MAX_STARTS = 100


class Alarm(NamedTuple):
    """A sum that has crossed its threshold."""

    sums: Row
    subject: int
    """The id of a competitor, or a negative code for what concerns the whole league."""
    is_team: bool = False


@dataclass(frozen=True)
class Review:
    """A change in the whole order that is still to be reviewed, at the event count `due`."""

    key: str
    finding: Finding
    period: float
    raised: int
    due: int


class LeagueDetector(LeagueTables):
    """The running ratings of one stream, and its tests. If the signal is off, it only rates."""

    trace: ColumnBuffer
    """The forecast before each event, and the ratings after it."""
    offsets: ContextOffsets
    throttle: Annotated[Table, turns.THROTTLE]
    peaks: Annotated[Table, peaks.PEAKS]
    top_ratings: Floats
    """The best ratings, in ascending order. They are sorted again at the index `top_ratings_due`."""
    top_ratings_due: int
    earlier_starts: list[Moment]
    """The starts of the latest closed segments."""
    review: Review | None
    history: RatingHistory

    def __init__(self, stream: StreamContext, pace: Pace, trace: ColumnBuffer) -> None:
        super().__init__(stream.buffer, pace)
        self.budget = stream.budget
        self.rarity = stream.rarity
        self.options = stream.options
        self.trace = trace
        self.offsets = ContextOffsets()
        self.throttle = np.zeros(1, turns.THROTTLE)
        self.peaks = np.zeros((), peaks.PEAKS)
        self.top_ratings = np.zeros(0)
        self.top_ratings_due = 0
        self.earlier_starts = []
        self.review = None
        self.history = RatingHistory(spacing=pace.reports[0])

    @abstractmethod
    def _updater(self, start: int, end: int) -> Callable[[int], Alarm | None]:
        """Returns a function that rates these events up to a given one, or to the first alarm, and moves `now` on."""

    @abstractmethod
    def _turn(self, alarm: Alarm, fall: int, position: Position) -> Change | None:
        """Returns the change behind an alarm, and restarts its tests. None if the results do not show it yet."""

    @abstractmethod
    def _history(self, start: int, end: int) -> Model:
        """A range of events, for the search."""

    @abstractmethod
    def _order_finding(self, position: Position, start: int) -> Finding:
        """Explains a change in the whole order, against the events from `start` on."""

    @abstractmethod
    def forget_order(self) -> None:
        """Restarts the tests, so that a new order is not also reported as turns."""

    @abstractmethod
    def _fit(self, start: int, end: int) -> Fit: ...

    @property
    def due(self) -> int:
        return min(super().due, self.review.due if self.review else NEVER)

    def watch(self, start: int, end: int) -> Iterator[Change | Segment]:
        if start == 0 < end or self.now < start:
            self.now = self.first_index = self.reported = start
            self.start = Moment(start, self.buffer.date(start, start + 1))
            self.trace.first = self.trace.end = self.buffer.row(start)
        peaks.drop_before(self.peaks, self.rarity.start.index)
        self.trace.capacity = self.buffer.rows.capacity
        if (untraced := self.buffer.row(end) - self.trace.end) > 0:
            self.trace.append(self._blank_trace(untraced))
        update = self._updater(start, end)
        while self.now < end:
            history_due = self.history.due(self.now)
            alarm = update(min(end, self._refresh_top_ratings(), self.due, history_due))
            if self.now == history_due:
                active = self._active(self._competitors[0])
                self.history.add(self.now, self.buffer.time(self.now - 1, self.now), active, self._ratings(active)[0])
            if alarm:
                yield from self._raise(alarm)
            if self.review and self.now >= self.review.due:
                yield from self._review(self.review)
            if self.now >= super().due:
                self.reported = self.now
                if not self.is_rerunning:
                    yield self.open_segment()

    def open_segment(self) -> Segment:
        now = self.buffer.moment(self.now)
        return Segment(self.start, now, now, self._buffered_fit(self.start.index, self.now), closed=False)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, ratings=self.table())

    @property
    def starts(self) -> list[Moment]:
        return [*self.earlier_starts, self.start]

    def checkpoint(self) -> State:
        with self._without_past():
            return super().checkpoint()

    def rewind(self, state: State, now: int) -> None:
        with self._without_past():
            super().rewind(state, now)
        self.trace.end = self.buffer.row(now)
        self.trace.first = min(self.trace.first, self.trace.end)
        self.history.drop_after(now)

    @contextmanager
    def _without_past(self) -> Iterator[None]:
        """Sets aside the trace and the history. A checkpoint needs neither, since their earlier rows never change."""
        past = self.trace, self.history
        self.trace = ColumnBuffer(0)
        self.history = RatingHistory(1)
        try:
            yield
        finally:
            self.trace, self.history = past

    @abstractmethod
    def _blank_trace(self, rows: int) -> dict[str, Array]: ...

    def _events_per_alarm(self, untimed: int) -> float:
        """The budget. By default it is a year, or `untimed` events in a stream without times."""
        requested = self.budget.requested
        events = requested.events or self.budget.events_in(requested.seconds or YEAR_SECONDS) or untimed
        return float(events) if MODEL in self.options.signals else np.inf

    def _buffered_fit(self, start: int, end: int) -> Fit:
        start = max(start, self.oldest_index)
        fit = self._fit(start, end) if start < end else Fit()
        return replace(fit, strengths=fit.strengths and self._without_expired(fit.strengths))

    def _refresh_top_ratings(self) -> int:
        """Sorts the best ratings again if that is due. Returns the index at which it is next due."""
        if self.now >= self.top_ratings_due:
            self.top_ratings = np.sort(self._standings(self._active(self._competitors[0])))[-turns.MAX_RANK :]
            self.top_ratings_due = self.now + max(self._max_idle, min(self.now // 20, 50 * self._max_idle))
        return self.top_ratings_due

    def _standings(self, active: Ints) -> Floats:
        """The values by which it is judged who matters."""
        return self._ratings(active)[0]

    @staticmethod
    def _turning_too(sums: Table, mates: Array, fall: int, statistic: float) -> list[int]:
        """The mates whose sums are at least halfway to `statistic`, on a log scale, largest first."""
        own = sums["statistic"][mates, fall]
        close = own**2 >= statistic
        return list(mates[close][np.argsort(-own[close], kind="stable")][:_MAX_MATES].tolist())

    def _change(self, finding: Finding, alarm: Alarm, before: Fit, after: Fit) -> Change:
        """A new change, whose size is the mean surprise in the alarm's sums."""
        fall = int(alarm.sums["statistic"].argmax())
        self.throttle["excess_alerts"] += 1
        size = abs(float(alarm.sums["total"][fall])) / max(float(alarm.sums["count"][fall]), 1.0)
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

    def _raise(self, alarm: Alarm) -> Iterator[Change | Segment]:
        """Handles an alarm: as a change in the whole order if many are turning at once, or else as a turn."""
        fall = int(alarm.sums["statistic"].argmax())
        if alarm.subject >= 0 and (position := self._new_order(alarm.sums["statistic"][fall])):
            yield from self._close_segment(self._order_finding(position, self._search_start), alarm)
            return
        start = max(int(alarm.sums["since"][fall]), self.oldest_index)
        # The interval is a third of the delay either side.
        reach = (self.now - start) // 3
        change = self._turn(alarm, fall, Position(start, max(start - reach, self.oldest_index), start + reach))
        if change:
            yield change
        else:
            alarm.sums["statistic"][fall] /= 2

    @property
    def _search_start(self) -> int:
        return max(self.now - _SEARCH_SPANS * 2 * self._max_idle, self.start.index, self.oldest_index)

    def _new_order(self, statistic: float) -> Position | None:
        """Where the search finds a recent change, if many competitors' sums are halfway to this one on a log scale."""
        ratings, sums = self._competitors
        active = self._active(ratings)
        turning = np.count_nonzero(sums["statistic"][active].max(axis=1) ** 2 >= statistic)
        if self.review or turning < max(_MIN_TURNING[0], _MIN_TURNING[1] * len(active)):
            return None
        start = self._search_start
        history = self._history(start, self.now)
        cuts = [0, *self._cuts(history)]
        if len(cuts) < 2 or history.events - cuts[-1] > 2 * self._max_idle:
            return None
        near = place(history, cuts[-2], cuts[-1], history.events)
        return Position(cuts[-1], min(near.low, cuts[-1]), max(near.high, cuts[-1])).shifted(start)

    def _cuts(self, history: Model) -> list[int]:
        return cuts_of(self.options.search, history, Options()) if history.events >= 2 * history.shortest else []

    def _close_segment(self, finding: Finding, alarm: Alarm) -> Iterator[Change | Segment]:
        """Reports a change in the whole league."""
        change = self._change(finding, alarm, Fit(), Fit())
        if "strengths" in finding.signals:
            self.forget_order()
            wait = max(_REVIEW_DELAYS * (self.now - finding.position.index), self._max_idle)
            self.review = Review(change.key, finding, change.period, raised=self.now, due=self.now + wait)
        self.earlier_starts = self.starts[-_MAX_STARTS:]
        yield from self._cut_at(change)

    def _cut_at(self, change: Change) -> Iterator[Change | Segment]:
        """Starts the open segment at a change. Yields the change with its fits and ranks, and the segment before it."""
        previous = self.earlier_starts[-1]
        finding = change.finding
        cut = finding.position.index
        self.start = Moment(cut, self.buffer.time(cut, self.now))
        before = self._buffered_fit(previous.index, cut)
        after = self._buffered_fit(cut, self.now)
        nodes = [driver.node for driver in finding.drivers]
        drivers = with_ranks(finding.drivers, self.table_at(cut, nodes), after.strengths)
        yield replace(
            change, finding=replace(finding, drivers=drivers), time=self.start.time, before=before, after=after
        )
        yield Segment(previous, self.start, self.buffer.moment(self.now), fit=before, closed=True)

    def _review(self, review: Review) -> Iterator[Change | Segment]:
        """Searches the events around the latest change in the order. It may then move, or be taken back."""
        self.review = None
        old = review.finding.position
        start = max(
            old.index - _SEARCH_SPANS * (self.now - old.index), self.earlier_starts[-1].index, self.oldest_index
        )
        if self.start.index != old.index or start >= old.index:
            return
        history = self._history(start, self.now)
        earliest = old.low - (review.raised - old.index)
        cuts = [cut for cut in self._cuts(history) if earliest <= start + cut < review.raised]
        change = Change(
            now=self.now, key=review.key, finding=review.finding, time=self.start.time, period=review.period
        )
        if cuts:
            cut = min(cuts, key=lambda cut: abs(start + cut - old.index))
            new = place(history, 0, cut, history.events).shifted(start)
            if not new.low <= old.index <= new.high and new.index < review.raised:
                yield from self._retract_open_segment(review)
                yield from self._cut_at(replace(change, finding=self._order_finding(new, start)))
            return
        gain = likelihood_ratios(history, 0, history.events, np.array([old.index - start]))[0]
        if scipy.special.chdtrc(history.dimension(old.index - start, history.events), gain) > _REVIEW_LEVEL:
            yield replace(change, is_refuted=True)
            yield from self._retract_open_segment(review)
            self.start = self.earlier_starts.pop()
            if self.now < super().due:
                yield self.open_segment()

    def _retract_open_segment(self, review: Review) -> Iterator[Segment]:
        """Replaces the open segment with an empty one, if it has been published with a start that no longer holds."""
        if self.reported >= review.raised:
            yield Segment(self.start, self.start, self.buffer.moment(self.now), fit=Fit(), closed=True)
