"""A copy of what the desk needs of a league. It is quick to take, so the stream need not wait for the answers."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes.evidence import times_at
from shiftwatch.core.models.ratings.history import PAST_RATING
from shiftwatch.core.models.ratings.table import Appearances
from shiftwatch.core.native.arrays import Flags, Floats, Ints, Table, row_type, table_of
from shiftwatch.core.native.name_table import NO_NAME, NameTable
from shiftwatch.core.results import Strengths
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.fixtures import Fixture
from shiftwatch.monitor.desk.forecaster import Forecaster

COMPETITOR = row_type(
    id=np.int32, value=np.float32, error=np.float32, matches=np.int32, is_active=np.bool_, is_team=np.bool_
)
"""Someone who has played. `value` is above the centre of today's table. A team is one whose members start in races."""
APPEARANCE = row_type(
    index=np.int64,
    time=np.int64,
    competitor=np.int32,
    is_team=np.bool_,
    opponent=np.int32,
    result=np.int16,
    margin=np.float32,
    rating=np.float32,
    chance=np.float32,
    competition=np.int16,
    season=np.int16,
)
"""A competitor in one event. `result` is an outcome or a place, `rating` is above the table's centre at the time, and
`chance` was its forecast chance of winning. `opponent` is the first member of the other side."""
CALIBRATION = row_type(count=np.int64, forecast=np.float64, happened=np.float64)
"""Sums over the forecasts of a win that lay in one tenth of the range."""
_BINS = 10
_MAX_SHARED_APPEARANCES = 8000
_MAX_SHARED_PAST_RATINGS = 8000
_MAX_SHARED_FIXTURES = 3000


@dataclass(frozen=True)
class TrackRecord:
    """How the forecasts of the buffered events did."""

    events: int
    log_loss: float
    """The sum over those events."""
    favourites_won: int
    calibration: Annotated[Table, CALIBRATION]


@dataclass(frozen=True)
class LeagueCopy:
    """It can be saved, so any worker of a group can answer for any stream."""

    forecaster: Forecaster
    competitors: Annotated[Table, COMPETITOR]
    """The active ones come first, in the order of their table."""
    appearances: Annotated[Table, APPEARANCE]
    past_ratings: Annotated[Table, PAST_RATING]
    past_times: dict[int, int]
    """The time at each index of `past_ratings`, and at the latest."""
    record: TrackRecord
    competitions: list[str]
    """Their names. A competition's number, like a season's, is its place in the list plus one."""
    seasons: list[str]
    fixtures: list[Fixture]
    """In order of time."""
    lacks_results: bool
    """Whether there were events before those in `appearances`."""
    lacks_fixtures: bool = False

    def competition_number(self, name: str | None) -> int:
        return self.competitions.index(name) + 1 if name in self.competitions else 0

    def shared(self) -> "LeagueCopy":
        """A smaller copy, for other workers."""
        past = self.past_ratings
        indices = np.unique(past["index"])[:: -(len(past) // _MAX_SHARED_PAST_RATINGS + 1)]
        # No event is cut in two.
        last_dropped = self.appearances["index"][:-_MAX_SHARED_APPEARANCES].max(initial=-1)
        return replace(
            self,
            appearances=self.appearances[self.appearances["index"] > last_dropped],
            past_ratings=past[np.isin(past["index"], indices)],
            fixtures=self.fixtures[:_MAX_SHARED_FIXTURES],
            lacks_results=self.lacks_results or len(self.appearances) > _MAX_SHARED_APPEARANCES,
            lacks_fixtures=len(self.fixtures) > _MAX_SHARED_FIXTURES,
        )


def copy_of(
    rater: MatchLeague | RaceLeague, names: NameTable, labels: Mapping[str, NameTable], fixtures: Iterable[Fixture]
) -> LeagueCopy:
    """`labels` has the names of the competitions and of the seasons."""
    fixtures = sorted(fixtures, key=lambda fixture: (fixture.time == NO_TIME, fixture.time))
    start, now = rater.oldest_index, rater.now
    history = rater.history
    competitors, centre = _competitors(rater.table(), *rater.everyone(), is_team=False)
    seen = rater.appearances(start, now) if now else None
    appearances = np.zeros(0, APPEARANCE)
    record = TrackRecord(0, 0.0, 0, np.zeros(_BINS, CALIBRATION))
    if seen:
        indices = np.append(history.centres["index"], now)
        centres = np.interp(seen.indices + 1, indices, np.append(history.centres["centre"], centre))
        appearances = _appearances(rater, seen, centres)
        record = _match_record(rater) if isinstance(rater, MatchLeague) else _race_record(rater)
    if seen and isinstance(rater, RaceLeague):
        teams, centre = _competitors(rater.team_table(), *rater.all_teams(), is_team=True)
        of_teams = _appearances(rater, rater.appearances(start, now, of_teams=True), np.array(centre))
        of_teams["is_team"] = True
        competitors = np.append(competitors, teams)
        appearances = np.append(appearances, of_teams)
        appearances = appearances[np.argsort(appearances["index"], kind="stable")]
    listed = {name: [table[k] for k in range(table.count)] for name, table in labels.items()}
    latest = {now: int(appearances["time"][-1])} if now else {}
    return LeagueCopy(
        forecaster=Forecaster.of(rater, deepcopy(names), fixtures[0].time if fixtures else NO_TIME),
        competitors=competitors[~rater.buffer.forgotten(competitors["id"].astype(np.int64))],
        appearances=appearances,
        past_ratings=history.ratings.copy(),
        past_times=dict(history.centres[["index", "time"]].tolist()) | latest,
        record=record,
        competitions=listed.get("competition", []),
        seasons=listed.get("season", []),
        fixtures=fixtures,
        lacks_results=start > 0,
    )


def _competitors(table: Strengths, everyone: Strengths, played: Ints, is_team: bool) -> tuple[Table, float]:
    """Returns the rows of `COMPETITOR`, and the centre of the table."""
    active = np.searchsorted(everyone.teams, table.teams[table.order])
    centre = float(everyone.values[active].sum() / max(len(active), 1))
    order = np.append(active, np.setdiff1d(np.arange(len(played)), active, assume_unique=True))
    columns = {"id": everyone.teams, "value": everyone.values - centre, "error": everyone.errors, "matches": played}
    columns = {name: column[order] for name, column in columns.items()}
    flags = {"is_active": np.arange(len(order)) < len(active), "is_team": np.full(len(order), is_team)}
    return table_of(COMPETITOR, columns | flags), centre


def _appearances(rater: MatchLeague | RaceLeague, seen: Appearances, centres: Floats) -> Table:
    rows = np.zeros(len(seen.indices), APPEARANCE)
    rows["index"] = seen.indices
    rows["time"] = times_at(rater.buffer, seen.indices, rater.now)
    rows["competitor"] = seen.competitors
    rows["opponent"] = NO_NAME
    rows["result"] = seen.results
    rows["rating"] = seen.ratings - centres
    span = rater.oldest_index, rater.now
    for name in ("competition", "season"):
        rows[name] = rater.buffer.get(f"{name}s", *span)[seen.indices - span[0]]
    if isinstance(rater, MatchLeague):
        lineups = rater.buffer.get("lineups", *span)
        matches, sides, _ = np.nonzero(lineups != NO_NAME)
        chances = rater.chances(*span)[matches]
        rows["opponent"] = lineups[matches, 1 - sides, 0]
        rows["margin"] = rater.buffer.get("margins", *span)[matches] * (1 - 2 * sides)
        rows["chance"] = np.where(sides, chances["loss"], chances["win"])
    return rows


def _match_record(rater: MatchLeague) -> TrackRecord:
    chances = rater.chances(rater.oldest_index, rater.now)
    outcomes = rater.buffer.get("outcomes", rater.oldest_index, rater.now)
    wins, losses = chances["win"].astype(np.float64), chances["loss"].astype(np.float64)
    given = np.select([outcomes > 0, outcomes < 0], [wins, losses], 1 - wins - losses)
    favourites_won = outcomes == np.where(wins >= losses, 1, -1)
    return _record(given, favourites_won, np.append(wins, losses), np.append(outcomes > 0, outcomes < 0))


def _race_record(rater: RaceLeague) -> TrackRecord:
    """A race counts by the chance that its winner was given. Its starters are in finishing order."""
    span = rater.oldest_index, rater.now
    chances = rater.traced(*span)["win"].astype(np.float64)
    winners = rater.buffer.bounds(*span)[:-1] - rater.buffer.row(span[0])
    favourites_won = chances[winners] == np.maximum.reduceat(chances, winners)
    # In a first race all chances are equal, and nobody is the favourite.
    favourites_won &= chances[winners] > np.minimum.reduceat(chances, winners)
    has_won = np.zeros(len(chances), np.bool_)
    has_won[winners] = True
    return _record(chances[winners], favourites_won, chances, has_won)


def _record(given: Floats, favourites_won: Flags, chances: Floats, has_won: Flags) -> TrackRecord:
    """`given` has the chance that each event's result was given, and `chances` every forecast of a win."""
    bins = np.minimum(chances * _BINS, _BINS - 1).astype(np.int64)
    sums = {"count": None, "forecast": chances, "happened": has_won}
    calibration = table_of(CALIBRATION, {name: np.bincount(bins, own, _BINS) for name, own in sums.items()})
    return TrackRecord(len(given), float(-np.log(given.clip(1e-4)).sum()), int(favourites_won.sum()), calibration)
