"""Answers questions about a league. The API, `Monitor`, the dashboard and the report all ask here.

A LookupError or a ValueError carries a message for the user.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR
from shiftwatch.connectors.wire.records import SIDE_JOINER
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.native.arrays import Ints, Row, Table
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.core.results import Z95
from shiftwatch.monitor.desk.fixtures import Fixture
from shiftwatch.monitor.desk.league_copy import LeagueCopy
from shiftwatch.monitor.desk.name_search import NameSearch
from shiftwatch.monitor.desk.standings import Points, Season
from shiftwatch.monitor.records.estimates import rounded
from shiftwatch.monitor.records.evidence import RESULTS
from shiftwatch.monitor.records.view import View

_MAX_LISTED_COMPETITIONS = 20
_MAX_RESULTS = 50
"""The latest results in a profile."""
_MAX_HISTORY_POINTS = 400


class LazyRows(Sequence[View]):
    """A list whose rows are made only when they are read."""

    def __init__(self, items: Sequence[Any] | Table, make: Callable[[Any], View]) -> None:
        self._items = items
        self._make = make

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, key: Any) -> Any:
        return list(map(self._make, self._items[key])) if isinstance(key, slice) else self._make(self._items[key])


class Desk:
    """Reads a copy of a league, so it needs no lock."""

    def __init__(self, league: LeagueCopy, points: Points) -> None:
        self.league = league
        self.points = points
        self.forecaster = league.forecaster
        self.names = league.forecaster.names
        self._outlooks: dict[str | None, list[View]] = {}

    @property
    def is_of_races(self) -> bool:
        return bool(self.forecaster.field)

    def ratings(self, competition: str | None = None, search: str = "", teams: bool = False) -> Sequence[View]:
        """Today's table, or that of a competition's latest season. With `teams`, that of the teams in races."""
        everyone = self.league.competitors
        wanted = everyone["is_team"] == teams
        if competition:
            members = self.forecaster.ids(Season.latest(self.league, self._competition(competition)).names)
            wanted &= np.isin(everyone["id"], members)
        else:
            wanted &= everyone["is_active"]
        table = everyone[wanted]
        if competition:
            table = table[np.argsort(Z95 * table["error"] - table["value"], kind="stable")]
        places = np.arange(len(table))
        if search:
            places = places[NameSearch(self.names, table["id"].astype(np.int64)).containing(search)]
        return LazyRows(places, lambda place: self._rating(table[place], int(place) + 1))

    def fixtures(self, competition: str | None = None) -> Sequence[View]:
        """The matches that are scheduled or in play, soonest first, each with its forecast."""
        competition = competition and self._competition(competition)
        return LazyRows(
            [own for own in self.league.fixtures if competition in (None, "", own.competition)], self._fixture
        )

    def outlook(self, competition: str | None = None) -> list[View]:
        if self.is_of_races:
            raise ValueError("This stream is of races, so it has no table of points.")
        known = self.league.competitions
        league = self.league
        recent = league.appearances["competition"][len(league.appearances) // 2 :]
        if not recent.all() or any(not own.competition for own in league.fixtures):
            known = []
        if not competition and len(known) > 1:
            raise ValueError(f"Give a competition: {self._listed_competitions()}.")
        competition = self._competition(competition) if competition else next(iter(known), None)
        if competition not in self._outlooks:
            self._outlooks[competition] = Season.latest(self.league, competition).outlook(self.points)
        return self._outlooks[competition]

    def accuracy(self) -> View:
        """How the forecasts did that were made before each buffered match or race."""
        record = self.league.record
        return {
            "matches": record.events,
            "log_loss": rounded(record.log_loss / record.events) if record.events else None,
            "favourite_won": rounded(record.favourites_won / record.events) if record.events else None,
            "calibration": [
                {"forecast": rounded(forecast / count), "observed": rounded(happened / count), "count": count}
                for count, forecast, happened in record.calibration.tolist()
                if count
            ],
        }

    def forecast(
        self,
        first: Sequence[str] = (),
        second: Sequence[str] = (),
        neutral: bool = False,
        context: str | None = None,
        competitor: Sequence[str] = (),
    ) -> View:
        """The chances in a match between two sides, or in a race."""
        shared = {"context": context} if context else {}
        if not (first or second):
            field = list(map(self.search.exact, competitor))
            starters = [
                {"competitor": name, "strength": rounded(strength), "p_win": rounded(chance)}
                for name, strength, chance in self.forecaster.race(field, context)
            ]
            return {"starters": starters} | shared | self._remarks(field)
        if not (first and second) or competitor:
            raise ValueError("Expected first and second, or for a race competitor.")
        sides = [[member for text in side for member in self.search.side(text)] for side in (first, second)]
        competition = next((own.competition for own in self.league.fixtures if own.first in sides[0] + sides[1]), None)
        return self._match(sides[0], sides[1], not neutral, context, competition) | {"neutral": neutral} | shared

    def profile(self, name: str) -> View:
        """One competitor, past or present: its rating, the rating's history, and its latest results."""
        name = self.search.exact(name)
        everyone = self.league.competitors
        found = self._places(name)
        involved = [own for own in self.league.fixtures if name in f"{own.first}\0{own.second}".split(MEMBER_SEPARATOR)]
        coming = list(map(self._fixture, involved[:_MAX_RESULTS]))
        if not len(found):
            return {"name": name, "matches": 0, "stopped": False, "history": [], "results": [], "fixtures": coming}
        row = everyone[found[0]]
        played = self.appearances_of(row)
        history = self._history(row, _MAX_HISTORY_POINTS)
        rank = int(np.count_nonzero(everyone["is_team"][: found[0] + 1] == row["is_team"]))
        if not row["is_active"] and history:
            row = row.copy()
            row["value"] = history[-1]["value"]
        return self._rating(row, rank if row["is_active"] else None) | {
            "stopped": not row["is_active"],
            "history": history,
            "results": list(map(self._result, played[::-1][:_MAX_RESULTS])),
            "fixtures": coming,
        }

    def history(self, name: str, most_points: int) -> list[View] | None:
        """The history in the profile of exactly this name, or None for someone who has not played."""
        found = self._places(name)
        return self._history(self.league.competitors[found[0]], most_points) if len(found) else None

    @cached_property
    def busiest(self) -> Ints:
        """The ids of those who have played, by their number of matches."""
        everyone = self.league.competitors
        return everyone["id"][np.argsort(-everyone["matches"], kind="stable")].astype(np.int64)

    def appearances_of(self, competitor: Row) -> Table:
        keys, order = self._by_competitor
        key = 2 * int(competitor["id"]) + int(competitor["is_team"])
        return self.league.appearances[order[np.searchsorted(keys, key) : np.searchsorted(keys, key, "right")]]

    @cached_property
    def _by_competitor(self) -> tuple[Ints, Ints]:
        keys = 2 * self.league.appearances["competitor"].astype(np.int64) + self.league.appearances["is_team"]
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    @cached_property
    def search(self) -> NameSearch:
        """Searches those who have played, the busiest first, and those who only have fixtures."""
        everyone = self.league.competitors
        sides = {side for own in self.league.fixtures for side in (own.first, own.second)}
        awaited = self.forecaster.ids(sorted({member for side in sides for member in side.split(MEMBER_SEPARATOR)}))
        newcomers = np.setdiff1d(awaited, np.append(everyone["id"], UNKNOWN))
        return NameSearch(self.names, np.append(self.busiest, newcomers).astype(np.int64))

    @cached_property
    def _stopped(self) -> set[int]:
        everyone = self.league.competitors
        return set(everyone["id"][~everyone["is_active"] & ~everyone["is_team"]].tolist())

    def _places(self, name: str) -> Ints:
        """The rows among the competitors that have this name. A team may share one with a starter."""
        return np.flatnonzero(self.league.competitors["id"] == self.forecaster.ids([name])[0])

    def _competition(self, name: str) -> str:
        known = self.league.competitions
        found = name if name in known else next((own for own in known if own.casefold() == name.casefold()), None)
        if found is None:
            raise LookupError(f"There is no competition called {name}. This stream has {self._listed_competitions()}.")
        return found

    def _listed_competitions(self) -> str:
        known = self.league.competitions
        more = len(known) - _MAX_LISTED_COMPETITIONS
        return (", ".join(known[:_MAX_LISTED_COMPETITIONS]) or "none") + (f" and {more:,} more" if more > 0 else "")

    def _rating(self, row: Row, rank: int | None) -> View:
        value = float(row["value"])
        reach = Z95 * float(row["error"])
        estimate = {"value": rounded(value), "low": rounded(value - reach), "high": rounded(value + reach)}
        return {"name": self.names[row["id"]], "rank": rank, **estimate, "matches": int(row["matches"])}

    def _fixture(self, fixture: Fixture) -> View:
        first, second = (side.split(MEMBER_SEPARATOR) for side in (fixture.first, fixture.second))
        context = fixture.context if self.forecaster.knows_context(fixture.context) else None
        listed = {"id": fixture.id, "time": format_time(fixture.time), "competition": fixture.competition}
        return listed | self._match(first, second, fixture.home, context, fixture.competition)

    def _match(
        self, first: list[str], second: list[str], home: bool, context: str | None, competition: str | None
    ) -> View:
        chances = self.forecaster.match(first, second, home, context, self.league.competition_number(competition))
        found: View = {"first": SIDE_JOINER.join(first), "second": SIDE_JOINER.join(second)}
        found |= zip(("p_first", "p_draw", "p_second"), map(rounded, chances), strict=True)
        return found | self._remarks(first + second)

    def _remarks(self, names: list[str]) -> View:
        """Lists those who have no result yet, and those who have stopped, if there are any."""
        ids = dict(zip(names, self.forecaster.ids(names), strict=True))
        remarks = {
            "newcomers": [name for name, own in ids.items() if not self.forecaster.is_rated(own)],
            "stopped": [name for name, own in ids.items() if own in self._stopped],
        }
        return {key: own for key, own in remarks.items() if own}

    def _history(self, row: Row, most_points: int) -> list[View]:
        """The rating after each buffered result, and before those at intervals. It ends with that in today's table."""
        league = self.league
        past = league.past_ratings
        known_from = league.appearances["index"][0] if len(league.appearances) else 0
        past = past[(past["competitor"] == row["id"]) & (past["index"] < known_from) & ~row["is_team"]]
        points = [(index, league.past_times[index], rating) for index, _, rating in past.tolist()]
        points += self.appearances_of(row)[["index", "time", "rating"]].tolist()
        points = points[:: -(len(points) // most_points + 1)][::-1]
        if row["is_active"] and league.past_times:
            points.append((now := max(league.past_times), league.past_times[now], float(row["value"])))
        return [{"index": index, "time": format_time(time), "value": round(value, 3)} for index, time, value in points]

    def _result(self, row: Row) -> View:
        shared = {"index": int(row["index"]), "time": format_time(int(row["time"])), "rating": rounded(row["rating"])}
        if self.is_of_races:
            return shared | {"place": int(row["result"]) or None}
        appearances = self.league.appearances
        indices = appearances["index"]
        match = appearances[bisect_left(indices, row["index"]) : bisect_right(indices, row["index"])]
        opponents = [self.names[own] for own in match["competitor"][match["opponent"] != row["opponent"]]]
        return shared | {
            "opponent": SIDE_JOINER.join(opponents),
            "opponents": opponents,
            "result": RESULTS[row["result"]],
            "margin": None if np.isnan(row["margin"]) else float(row["margin"]),
            "p_win": rounded(row["chance"]),
        }
