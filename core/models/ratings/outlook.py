"""An outlook: the few numbers for each competitor from which any match or race that is played now can be forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp
from typing import Annotated

import numpy as np

from shiftwatch.core.models.ratings import competitions, forecast, kalman, ordered_logit, races, regression
from shiftwatch.core.models.ratings.contexts import ContextOffsets
from shiftwatch.core.native.arrays import Floats, Row, Table, kernel, row_type, table_of
from shiftwatch.core.native.name_table import NO_NAME

PROSPECT = row_type(level=np.float64, extra=np.float64, ground=np.float64, variance=np.float64, known=np.bool_)
"""One competitor's part in a forecast, in log-odds.

`level` adds up over a line-up. `extra`, for form, experience and lay-off, is averaged over it, and so is `ground`,
which adds to home advantage.
"""
OFFSET = row_type(competitor=np.int64, context=np.int64, level=np.float64)
"""What a context adds to a competitor's `level`."""
_MAX_COPIED = 10_000
"""The competitors in races that are advanced at a time. Each takes 500 bytes meanwhile."""


@dataclass(frozen=True)
class Constants:
    """The part of an outlook that belongs to no competitor."""

    home: float = 0.0
    headcount: float = 0.0
    """The advantage of a side with one more member, times the size of a side."""
    width: float = 0.0
    """The reach of the draw band."""
    sharpness: float = 1.0
    """The factor on strengths in the chances of winning a race."""
    drift: float = 0.0
    """The variance that a rating gains in a year."""
    newcomers: int = 0
    """The number of prospects after those of the ids. They are for a newcomer in each competition, from none on."""


@dataclass(frozen=True)
class Outlook:
    """`prospects` has a `PROSPECT` row for each id. The pages' `forecast.js` repeats the two methods, for reports."""

    prospects: Annotated[Table, PROSPECT]
    offsets: Annotated[Table, OFFSET]
    constants: Constants

    def match(self, first: Sequence[int], second: Sequence[int], home: bool, context: int) -> tuple[float, float]:
        """The chances that the first side wins, and that it loses."""
        variance = self.prospects["variance"][[*first, *second]].sum()
        shrunk = ordered_logit.shrinkage(variance) * self.advantage(first, second, home, context)
        return ordered_logit.chances(ordered_logit.odds(shrunk), exp(self.constants.width))

    def advantage(self, first: Sequence[int], second: Sequence[int], home: bool, context: int) -> float:
        """The first side's lead in log-odds, if the ratings were exact."""
        rows = self.prospects[[*first, *second]]
        size = len(rows) / 2
        own = self._levels([*first, *second], context) + (rows["extra"] + self.constants.headcount) / size
        venue = self.constants.home + rows["ground"].sum() / size
        return float(own[: len(first)].sum() - own[len(first) :].sum() + home * venue)

    def race(self, field: Sequence[int], context: int) -> tuple[Floats, Floats]:
        """Each starter's strength, and its chance of winning."""
        levels = self._levels(field, context)
        strengths = (levels - levels.mean()) / np.sqrt(1 + 2 * self.prospects["variance"][list(field)])
        # With two starters, winning is finishing ahead, whose log-odds are the gap in strength with no `sharpness`.
        weights = np.exp((self.constants.sharpness if len(field) > 2 else 1) * (strengths - strengths.max()))
        return strengths, weights / weights.sum()

    def _levels(self, competitors: Sequence[int], context: int) -> Floats:
        levels = self.prospects["level"][list(competitors)]
        if context == NO_NAME:
            return levels
        own = self.offsets[(self.offsets["context"] == context) & np.isin(self.offsets["competitor"], competitors)]
        return np.asarray(levels + (np.array(competitors)[:, None] == own["competitor"]) @ own["level"])


def of_matches(teams: Table, offsets: ContextOffsets, leagues: Table, link: Row, levels: Table, time: int) -> Outlook:
    """The outlook at the league's latest time, or at `time` if that is later. `leagues` is a one-row table."""
    prospects = np.zeros(len(teams) + len(levels), PROSPECT)
    league = leagues.copy()[0]
    weights = link["weights"]
    _fill_prospects(teams, np.zeros(1, kalman.TEAM), league, link, levels, time, prospects)
    constants = Constants(
        home=float(weights[forecast.HOME] * kalman.averaged(league["homes"], league, league["banks"] - 1)),
        headcount=float(weights[forecast.HEADCOUNT]),
        width=forecast.width(link),
        drift=kalman.drift(league),
        newcomers=len(levels),
    )
    return Outlook(prospects, _offsets(offsets, weights[forecast.CONTEXT]), constants)


def of_races(tables: races.Tables, offsets: ContextOffsets, now: int) -> Outlook:
    """Each competitor is taken to stay with its last team."""
    series = tables.series[0]
    prospects = np.zeros(len(tables.competitors), PROSPECT)
    prospects["known"] = tables.competitors["played"] > 0
    teams = tables.teams.copy()
    for known in np.array_split(np.flatnonzero(prospects["known"]), len(prospects) // _MAX_COPIED + 1):
        count = len(known)
        copies = tables._replace(competitors=tables.competitors[known], teams=teams)
        starters = (
            np.arange(count, dtype=np.int32),
            copies.competitors["team"].astype(np.int32),
            np.full(count, NO_NAME),
        )
        results = np.zeros(count), np.ones(count, np.bool_), np.zeros((count, 2))
        terms, variances = races.predict(races.Race(*starters, *results, now, int(series["time"])), copies)
        prospects["level"][known] = (terms * series["weights"]).sum(axis=1)
        prospects["variance"][known] = variances[:, 0]
    weight = series["weights"][: races.FILTERS].sum() + series["weights"][races.CONTEXT]
    return Outlook(prospects, _offsets(offsets, weight), Constants(sharpness=float(series["sharpness"])))


def _offsets(offsets: ContextOffsets, weight: float) -> Table:
    competitors, contexts, means = offsets.learnt()
    return table_of(OFFSET, {"competitor": competitors, "context": contexts, "level": weight * means})


@kernel
def _fill_prospects(
    teams: Table, scratch: Table, league: Row, link: Row, levels: Table, time: int, prospects: Table
) -> None:
    """Advances `league` to `time` in place, and each competitor in `scratch`. Nobody is taken to be tired."""
    terms = np.empty(forecast.TERMS)
    weights = link["weights"]
    blank = scratch.copy()
    team = scratch[0]
    kalman.advance_league(league, time)
    for k in range(len(prospects)):
        if k >= len(teams):
            scratch[0] = blank[0]
            kalman.start(team, blank, np.zeros(2, np.int32), league, competitions.level_of(levels[k - len(teams)]))
        elif teams[k]["played"]:
            scratch[0] = teams[k]
            competitions.take_shift(team, levels)
            own = competitions.level_of(levels[team["plays_in"]])
            kalman.predict(team, league, league["time"], league["size"], own)
        else:
            continue
        forecast.start_terms(terms, league, 0)
        forecast.add_member(terms, team, 1.0, 1.0, 0, league["time"])
        terms[forecast.REST] = terms[forecast.HEADCOUNT] = 0.0
        level = weights[forecast.RATING] * terms[forecast.RATING] + weights[forecast.MARGIN] * terms[forecast.MARGIN]
        prospect = prospects[k]
        prospect["level"] = level
        prospect["extra"] = regression.dot(weights, terms) - level
        prospect["ground"] = weights[forecast.GROUND] * team["home_residual"]
        prospect["variance"] = team["variance"]
        prospect["known"] = k < len(teams)
