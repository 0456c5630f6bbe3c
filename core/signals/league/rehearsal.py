"""Rates matches one at a time on copies of a league's rows, to learn which will be the first to raise an alarm.

It runs the league's own loop, and nothing is published from it.
"""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from shiftwatch.core.native.arrays import grown
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.signals.league import match_update
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.tables import rating_times
from shiftwatch.core.stream.timing.watermark_kernel import Timing

_FIRST_ROWS = 128


class Rehearsal:
    """Good until the league's next event or tick, and until `is_due` has said yes."""

    def __init__(self, league: MatchLeague) -> None:
        self._league = league
        self._now = league.now
        self._due = min(league.due, league.budget.due, league.top_ratings_due + 1)
        self._limits = league.limits
        self._watermark = league.buffer.watermark.trial()
        tables = league.tables
        self._tables = deepcopy(
            tables._replace(teams=tables.teams[:0], sums=tables.sums[:0], offsets=tables.offsets[:0])
        )
        self._banks = self._tables.league["banks"].item()
        self._rows: dict[int, int] = {}
        """By id: the row of each competitor that has been copied."""
        self._match = _blank_match(1)
        self._timing = Timing.zeros(1)

    def is_due(
        self, sides: Sequence[Sequence[int]], result: tuple[int, int, float], time: int, competition: int
    ) -> bool:
        """Takes the next match, which has no context. Returns whether the league may have output for it.

        `result` is its outcome, whether it has a home side, and its margin. A newcomer may have any unused id.
        """
        if self._now + 1 >= self._due or competition >= len(self._tables.competitions):
            return True
        width = max(len(sides[0]), len(sides[1]))
        if width != self._match.lineups.shape[2]:
            self._match = _blank_match(width)
        match = self._match
        match.lineups.fill(NO_NAME)
        for side, members in enumerate(sides):
            for slot, member in enumerate(members):
                match.lineups[0, side, slot] = self._row(member)
        match.outcomes[0], match.home[0], match.margins[0] = result
        match.competitions[0] = competition
        match.times[0] = time
        timing = self._watermark.read(match.times, self._timing)
        match.times[:] = rating_times(timing.times, timing.fronts)
        alarm = match_update.update_ratings(match._replace(start=self._now), self._tables, self._limits)[1]
        self._now += 1
        # When margins come into use, the rows that have not been copied change too.
        return alarm != match_update.NO_ALARM or self._tables.league["banks"].item() != self._banks

    def _row(self, competitor: int) -> int:
        if competitor not in self._rows:
            row = self._rows[competitor] = len(self._rows)
            tables = self._tables
            if row == len(tables.teams):
                size = 2 * row + _FIRST_ROWS
                tables = self._tables = tables._replace(teams=grown(tables.teams, size), sums=grown(tables.sums, size))
            if competitor < len(self._league.teams):
                tables.teams[row] = self._league.teams[competitor]
            if competitor < len(self._league.sums):
                tables.sums[row] = self._league.sums[competitor]
        return self._rows[competitor]


def _blank_match(width: int) -> match_update.MatchBatch:
    """A batch of one match, with room for this number of members on each side."""
    return match_update.MatchBatch(
        lineups=np.zeros((1, 2, width), np.int32),
        offsets=np.full((1, 2, width), NO_NAME, np.int64),
        outcomes=np.zeros(1, np.int8),
        home=np.zeros(1, np.int8),
        margins=np.zeros(1, np.float32),
        times=np.zeros(1, np.int64),
        competitions=np.zeros(1, np.int32),
        chances=np.zeros(1, match_update.CHANCES),
        trace=np.zeros((1, 2, width), match_update.TRACE),
        start=0,
    )
