"""A league's tables, now and at earlier events: who is in them, and in which place."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from shiftwatch.core.models.bradley_terry.drivers import with_ranks
from shiftwatch.core.models.ratings import table
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Floats, Ints, Table
from shiftwatch.core.results import Driver, Strengths
from shiftwatch.core.signals.segments.periodic import Pace, PeriodicSegments
from shiftwatch.core.stream.event_buffer import ContestBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME


class LeagueTables(PeriodicSegments):
    """Reads the ratings that a subclass keeps."""

    now: int
    first_index: int
    """The index of the first event that was rated."""

    def __init__(self, buffer: ContestBuffer, pace: Pace) -> None:
        super().__init__(buffer, pace, Moment(0, 0), 0)
        self.buffer: ContestBuffer = buffer
        self.first_index = 0

    @abstractmethod
    def appearances(self, start: int, end: int) -> Appearances:
        """The competitors in a range of events, with their results and ratings."""

    @property
    @abstractmethod
    def gap(self) -> float:
        """The usual number of the stream's events from one of a competitor's events to its next."""

    @property
    @abstractmethod
    def _competitors(self) -> tuple[Table, Table]:
        """The tables of the competitors' ratings and of their tests' sums, by id."""

    @abstractmethod
    def _ratings(self, competitors: Ints) -> tuple[Floats, Floats]:
        """These competitors' ratings in log-odds, and their standard errors."""

    @abstractmethod
    def _competitions_of(self, competitors: Ints) -> Ints:
        """The competition in which each is ranked, or 0."""

    @property
    def oldest_index(self) -> int:
        return max(self.buffer.oldest_index(self.now), self.first_index)

    def table(self, competition: int = 0) -> Strengths:
        """The ratings of those who have not stopped: in one competition, or by default in all."""
        active = self._active(self._competitors[0])
        active = active[self._competitions_of(active) == competition] if competition else active
        return self._without_expired(table.table_of_ratings(active, *self._ratings(active)))

    def everyone(self) -> tuple[Strengths, Ints]:
        """The ratings of all who have played, not centred, and their numbers of events."""
        played = self._competitors[0]["played"]
        rated = np.flatnonzero(played)
        return Strengths(rated, *self._ratings(rated)), played[rated]

    def table_at(self, index: int, including: Sequence[int] = (), competition: int = 0) -> Strengths | None:
        """The table as it was at an earlier index, or None if the buffer has no event before it.

        The competitors in `including` are in it however long they had been idle.
        """
        is_timed = self.buffer.time(index, self.now) != NO_TIME
        start = max(index - self._max_idle if is_timed else 0, self.oldest_index)
        season = self._season_start(index)
        if season and index - season < table.SETTLED_GAPS * self.gap:
            start, index = max(season - self._max_idle, self.oldest_index), season
        elif season:
            start = max(start, season)
        if start >= index:
            return None
        earlier = self.appearances(start, index)
        if including and not np.isin(including, earlier.competitors).all():
            earlier = self.appearances(self.oldest_index, index)
            earlier = earlier.only((earlier.indices >= start) | np.isin(earlier.competitors, including))
        if competition:
            oldest = self.oldest_index
            earlier = earlier.only(
                self.buffer.get("competitions", oldest, index)[earlier.indices - oldest] == competition
            )
        return self._without_expired(table.former(earlier))

    @property
    def _max_idle(self) -> int:
        """The number of events for which a typical competitor may be idle before it counts as having stopped."""
        return table.max_idle_events(self.gap, max(self.pace.shortest / 4, 1))

    def _season_start(self, now: int) -> int:
        """The index of the first event after the stream's last long break, if that was recent enough to matter."""
        start = max(now - 2 * self._max_idle, self.oldest_index)
        return table.after_last_break(self._times(start, now), start)

    def _active(self, competitors: Table) -> Ints:
        if not self.now:
            return np.zeros(0, np.int64)
        time = int(self._times(self.now - 1, self.now)[0])
        season = self._season_start(self.now)
        since = season if self.now - season >= table.SETTLED_GAPS * self.gap else 0
        return table.active(competitors, self.now, time, self._max_idle, since)

    def _without_expired(self, strengths: Strengths) -> Strengths:
        return strengths.without(self.buffer.forgotten(strengths.teams))

    def _times(self, start: int, end: int) -> Ints:
        return rating_times(self.buffer.get("times", start, end), self.buffer.get("fronts", start, end))

    def _tables_around(self, index: int, competitor: int) -> tuple[Strengths | None, Strengths]:
        """The table of a competitor's competition, at an earlier index and now."""
        competition = int(self._competitions_of(np.array([competitor]))[0])
        return self.table_at(index, competition=competition), self.table(competition)

    def _ranked(
        self, drivers: Sequence[Driver], index: int, tables: tuple[Strengths | None, Strengths] | None = None
    ) -> tuple[Driver, ...]:
        """The drivers, with their places in their competitions' tables at an earlier index and now.

        `tables` are the first driver's `_tables_around`, if they are at hand.
        """
        ranked: list[Driver] = []
        nodes = [driver.node for driver in drivers]
        season = self._season_start(self.now)
        # In a season's first rounds it is not yet known who has left.
        is_unsettled = season and self.now - season < table.SETTLED_GAPS * self.gap
        competitions = self._competitions_of(np.array(nodes, np.int64)).tolist()
        for driver, competition in zip(drivers, competitions, strict=True):
            before, now = tables if tables and competition == competitions[0] else (None, self.table(competition))
            if not (before and np.isin(nodes, before.teams).all()):
                before = self.table_at(index, nodes, competition)
            ranked += with_ranks([driver], before, None if is_unsettled else now)
        return tuple(ranked)


def rating_times(times: Ints, fronts: Ints) -> Ints:
    """The times to rate events at. A late or misdated result must not make its competitors look idle."""
    return np.where(times == NO_TIME, times, np.maximum(times, fronts))
