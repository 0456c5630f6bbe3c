"""Joins a stream's rows, one for each starter, into races.

A race is open until its ranking ends, a row of another race comes, or the source has been quiet for a while. So it may
be split over batches and restarts. Only a closed race is rated. A row that differs from a closed race opens it
again, as a correction.
"""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, starmap
from typing import Annotated, NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import LAST_RANKED, STARTER, Reject, numbers, text_buffers
from shiftwatch.connectors.wire.rejects import refusals
from shiftwatch.core.event_kind import MAX_STARTER_GAP, MAX_STARTERS, MIN_RACE_GAP
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints
from shiftwatch.core.native.name_table import fingerprints
from shiftwatch.core.native.state import IdColumns, Stateful
from shiftwatch.core.status import FINAL
from shiftwatch.core.stream.race_buffer import BUFFERED_RACES, BUFFERED_STARTERS
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY, HOUR, NO_TIME

_MAX_QUIET = HOUR
"""An open race is closed once ticks have covered this long without a row of it."""
_TAKEN_BACK = -0.5
"""The result of a starter whose row is not final. Others are positions, or below that if it did not finish."""


@dataclass
class _Race:
    """A race's name, the time of its latest row, and each starter's result by the fingerprint of its name."""

    name: str | None
    competition: str | None
    time: int
    results: dict[int, float] = field(default_factory=dict)
    teams: dict[int, int] = field(default_factory=dict)
    """The fingerprint of each starter's team, or 0 for none. A race that an earlier version stored has no entries."""
    number: int | None = None
    """Its key among the closed races, if it has been closed before."""
    is_whole: bool = False
    """Whether it is given as one ranking, which leaves nobody else in it."""

    def copy(self) -> "_Race":
        return replace(self, results=dict(self.results), teams=dict(self.teams))

    def has_team(self, key: int, team: int) -> bool:
        """Whether a starter's team is nothing new. That holds too if the row gives none."""
        return not team or team == self.teams.get(key, team)

    def takes(self, time: int, is_ranking: bool, key: int, result: float) -> bool:
        """Whether a row with this race's name belongs to it, and not to a later race of the same name.

        Starters may finish hours apart. So after a gap of hours, a row is of another race only if this one already
        has its competitor, `key`, or its place, `result`. After days, it must also take the next place.
        """
        gap = 0 if NO_TIME in (time, self.time) else abs(time - self.time)
        if is_ranking:
            return gap == 0
        if not MIN_RACE_GAP <= gap < MAX_STARTER_GAP:
            return gap < MIN_RACE_GAP
        if gap >= DAY and result != len(self.results) + 1:
            return False
        return key not in self.results and not (result >= 0 and result in self.results.values())


@dataclass(frozen=True)
class _ClosedRace:
    """A race that has been rated. Its results are seldom read again, so they are kept as arrays."""

    name: str
    competition: str | None
    time: int
    number: int
    keys: Ints
    results: Floats
    teams: Ints

    @cached_property
    def race(self) -> _Race:
        keys = self.keys.tolist()
        results = dict(zip(keys, self.results.tolist(), strict=True))
        teams = dict(zip(keys, self.teams.tolist(), strict=False))
        return _Race(self.name, self.competition, self.time, results, teams, self.number)


class Closed(NamedTuple):
    """A race that has been closed, by the row `row`."""

    row: int
    name: str | None
    revises: bool
    has_changed: bool
    is_whole: bool
    was_void: bool
    """Whether its earlier version had been taken back."""


class Sorted(NamedTuple):
    """What becomes of some rows. Races are numbered from the first that was open."""

    races: Ints
    """Each row's race, or -1 if the row is left out."""
    is_new: Flags
    """Which rows are neither corrections nor repeats."""
    closed: list[Closed]
    rejects: list[Reject]
    skipped: Counter[str]
    begun: int
    """The number of new races."""


class RaceAssembler(Stateful):
    """The open race of one stream, and the races that were closed lately."""

    held: Annotated[dict[str, Array], IdColumns(("competitors", "teams", "contexts"))]
    """The columns of the open race's accepted rows."""
    _open: _Race | None
    _closed: dict[int, _ClosedRace]
    """The named races, numbered in the order in which they were first closed."""
    _quiet: int

    def __init__(self) -> None:
        self.held = {}
        self._open = None
        self._closed = {}
        self._by_name: dict[str | None, tuple[int, ...]] = {}
        self._remembered = self._quiet = 0

    @property
    def open_rows(self) -> int:
        """The number of accepted rows that have not been rated."""
        return len(self.held.get("competitors", ()))

    @property
    def is_open(self) -> bool:
        return self.open_rows > 0

    def trial(self) -> "RaceAssembler":
        """Returns a copy that `sort` may change."""
        other = copy(self)
        other._open = self._open and self._open.copy()
        other._closed = dict(self._closed)
        other._by_name = dict(self._by_name)
        return other

    def sort(self, events: pa.RecordBatch) -> Sorted:
        """Gives each row its race. Skips a repeated row, and one that is not final and changes nothing."""
        keys = fingerprints(*text_buffers(events["first"])).view(np.int64).tolist()
        text, bounds = text_buffers(events["second"])
        teams = (fingerprints(text, bounds).view(np.int64) * (np.diff(bounds) > 0)).tolist()
        positions = np.nan_to_num(numbers(events, "margin"), nan=np.inf)
        results = np.where(numbers(events, "home"), positions, -1 - positions)
        results = np.where(numbers(events, "status") == FINAL, results, _TAKEN_BACK).tolist()
        rows = zip(
            *(events[name].to_pylist() for name in ("id", "competition", "time", "outcome", "home")), strict=True
        )
        races = np.full(len(events), -1)
        is_new = np.zeros(len(events), np.bool_)
        closed: list[Closed] = []
        skipped = Counter[str]()
        too_many = []
        begun = 0
        for row, (name, competition, time, code, has_finished) in enumerate(rows):
            is_ranking = code != STARTER
            race = self._named(name, competition, time)
            if race and not race.takes(time, is_ranking, keys[row], results[row]):
                race = None
            known = race.results.get(keys[row], _TAKEN_BACK) if race else _TAKEN_BACK
            if known == results[row] == _TAKEN_BACK and not (race and is_ranking):
                skipped["unplayed" if has_finished or is_ranking else "non_starter"] += code in (STARTER, LAST_RANKED)
                continue
            is_known = race and known == results[row] and race.has_team(keys[row], teams[row])
            if is_known and not is_ranking:
                skipped["duplicate"] += 1
                continue
            if race is None or race is not self._open or race.is_whole != is_ranking:
                closed += [self._close(row)] if self._open else []
                earlier = race and self._named(name, competition, time)
                race = self._open = earlier.copy() if earlier else _Race(name, competition, time)
                begun += not earlier
                race.competition = race.competition or competition
                race.is_whole = is_ranking
                race.results = {} if is_ranking else race.results
            if len(race.results) == MAX_STARTERS and keys[row] not in race.results:
                too_many.append(row)
                continue
            race.results[keys[row]] = results[row]
            race.teams[keys[row]] = teams[row]
            race.time = time
            races[row] = len(closed)
            earlier = self._earlier(race)
            is_new[row] = not (earlier and earlier.results) if is_ranking else known == _TAKEN_BACK
            self._quiet = 0
            if code == LAST_RANKED:
                closed.append(self._close(row))
            if not is_new[row] and code in (STARTER, LAST_RANKED):
                is_same = is_ranking and not closed[-1].has_changed
                skipped["duplicate" if is_same else "taken_back" if results[row] == _TAKEN_BACK else "correction"] += 1
        fault = f"its race has reached the limit of {MAX_STARTERS:,} starters"
        rejects = refusals(events.take(too_many), "too_large", fault) if too_many else []
        return Sorted(races, is_new, closed, rejects, +skipped, begun)

    def completed(self, columns: Mapping[str, Array], closed: int) -> dict[str, Array]:
        """Adds accepted rows, whose column `races` is from `sort`. Returns the rows of the first `closed` races."""
        joined = {name: np.concatenate([self.held.get(name, own[:0]), own]) for name, own in columns.items()}
        done = int(np.searchsorted(joined["races"], closed))
        self.held = {name: own[done:] for name, own in joined.items()} | {"races": joined["races"][done:] * 0}
        return {name: own[:done] for name, own in joined.items()}

    def close(self) -> tuple[dict[str, Array], Closed]:
        """Closes the open race. Also returns its rows."""
        return self.completed({name: own[:0] for name, own in self.held.items()}, 1), self._close(0)

    def is_over(self, tick: Tick) -> bool:
        """Counts a tick. Returns whether the open race has now waited long enough for more rows."""
        self._quiet += tick.time - tick.since
        return self._quiet >= _MAX_QUIET

    def after_load(self) -> None:
        self._remembered = sum(len(race.results) for race in self._closed.values())
        self._by_name = {}
        for number, race in self._closed.items():
            self._by_name[race.name] = (*self._by_name.get(race.name, ()), number)

    def _named(self, name: str | None, competition: str | None, time: int) -> _Race | None:
        """The race of this name at this time, or else the latest of this name. It is in no other competition."""
        if self._open and (self._open.name, self._open.competition, self._open.time) == (name, competition, time):
            return self._open
        latest: _Race | _ClosedRace | None = None
        open_race = [self._open] if self._open and self._open.name == name else []
        numbers = reversed(self._by_name.get(name, ()))
        closed = (self._closed[own] for own in numbers if not (self._open and own == self._open.number))
        for race in chain[_Race | _ClosedRace](open_race, closed):
            if competition and race.competition not in (competition, None):
                continue
            if race.time == time:
                latest = race
                break
            latest = latest or race
        return latest.race if isinstance(latest, _ClosedRace) else latest

    def _earlier(self, race: _Race) -> _Race | None:
        """The version with which a race was closed before."""
        return self._closed[race.number].race if race.number is not None else None

    def _close(self, row: int) -> Closed:
        race, self._open = self._open, None
        assert race
        race.results = {key: result for key, result in race.results.items() if result != _TAKEN_BACK}
        race.teams = {key: race.teams.get(key, 0) for key in race.results}
        earlier = self._earlier(race)
        is_same = earlier and race.results == earlier.results and all(starmap(earlier.has_team, race.teams.items()))
        if race.name:
            self._remember(race.name, race)
        return Closed(
            row=row,
            name=race.name,
            revises=earlier is not None,
            has_changed=not is_same,
            is_whole=race.is_whole,
            was_void=bool(earlier and not earlier.results),
        )

    def _remember(self, name: str, race: _Race) -> None:
        number = race.number
        if number is None:
            number = next(reversed(self._closed), -1) + 1
            self._by_name[name] = (*self._by_name.get(name, ()), number)
        else:
            self._remembered -= len(self._closed[number].results)
        self._closed[number] = _ClosedRace(
            name=name,
            competition=race.competition,
            time=race.time,
            number=number,
            keys=np.fromiter(race.results, np.int64),
            results=np.fromiter(race.results.values(), np.float64),
            teams=np.fromiter(race.teams.values(), np.int64),
        )
        self._remembered += len(race.results)
        while len(self._closed) > BUFFERED_RACES or self._remembered > BUFFERED_STARTERS:
            oldest = self._closed.pop(next(iter(self._closed)))
            self._remembered -= len(oldest.results)
            if later := self._by_name.pop(oldest.name)[1:]:
                self._by_name[oldest.name] = later
