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
from typing import Annotated, NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import LAST_RANKED, STARTER, Reject, numbers, refusals, text_buffers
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
    time: int
    results: dict[int, float] = field(default_factory=dict)
    earlier: dict[int, float] | None = None
    """The results with which it was closed before, if it is being corrected."""
    is_whole: bool = False
    """Whether it is given as one ranking, which leaves nobody else in it."""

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
    time: int
    keys: Ints
    results: Floats

    @cached_property
    def race(self) -> _Race:
        return _Race(self.name, self.time, dict(zip(self.keys.tolist(), self.results.tolist(), strict=True)))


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


class RaceAssembler(Stateful):
    """The open race of one stream, and the races that were closed lately."""

    held: Annotated[dict[str, Array], IdColumns(("competitors", "teams", "contexts"))]
    """The columns of the open race's accepted rows."""
    _open: _Race | None
    _closed: dict[str, _ClosedRace]
    _quiet: int

    def __init__(self) -> None:
        self.held = {}
        self._open = None
        self._closed = {}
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
        other._open = self._open and replace(self._open, results=dict(self._open.results))
        other._closed = dict(self._closed)
        return other

    def sort(self, events: pa.RecordBatch) -> Sorted:
        """Gives each row its race. Skips a repeated row, and one that is not final and changes nothing."""
        keys = fingerprints(*text_buffers(events["first"])).view(np.int64).tolist()
        positions = np.nan_to_num(numbers(events, "margin"), nan=np.inf)
        results = np.where(numbers(events, "home"), positions, -1 - positions)
        results = np.where(numbers(events, "status") == FINAL, results, _TAKEN_BACK).tolist()
        rows = zip(events["id"].to_pylist(), events["time"].to_pylist(), events["outcome"].to_pylist(), strict=True)
        races = np.full(len(events), -1)
        is_new = np.zeros(len(events), np.bool_)
        closed: list[Closed] = []
        skipped = Counter[str]()
        too_many = []
        for row, (name, time, code) in enumerate(rows):
            is_ranking = code != STARTER
            race = self._named(name, time)
            if race and not race.takes(time, is_ranking, keys[row], results[row]):
                race = None
            known = race.results.get(keys[row], _TAKEN_BACK) if race else _TAKEN_BACK
            if known == results[row] and not (race and is_ranking):
                skipped["unplayed" if known == _TAKEN_BACK else "duplicate"] += code in (STARTER, LAST_RANKED)
                continue
            if race is None or race is not self._open or race.is_whole != is_ranking:
                closed += [self._close(row)] if self._open else []
                earlier = None if race is None else self._named(name, time)
                race = _Race(name, time, earlier=earlier.results if earlier else None, is_whole=is_ranking)
                self._open = race
                race.results = {} if is_ranking else dict(race.earlier or {})
            if len(race.results) == MAX_STARTERS and keys[row] not in race.results:
                too_many.append(row)
                continue
            race.results[keys[row]] = results[row]
            race.time = time
            races[row] = len(closed)
            is_new[row] = not race.earlier if is_ranking else known == _TAKEN_BACK
            self._quiet = 0
            if code == LAST_RANKED:
                closed.append(self._close(row))
            if not is_new[row] and code in (STARTER, LAST_RANKED):
                is_same = is_ranking and not closed[-1].has_changed
                skipped["duplicate" if is_same else "taken_back" if results[row] == _TAKEN_BACK else "correction"] += 1
        fault = f"its race has reached the limit of {MAX_STARTERS:,} starters"
        rejects = refusals(events.take(too_many), "too_large", fault) if too_many else []
        return Sorted(races, is_new, closed, rejects, +skipped)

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

    def _named(self, name: str | None, time: int) -> _Race | None:
        """The race of this name at this time, or else the latest open or closed one of this name, if any."""
        closed = self._closed.get(_dated(name, time))
        if self._open and self._open.name == name and (not closed or self._open.time == time):
            return self._open
        closed = closed or self._closed.get(name or "")
        return closed.race if closed else None

    def _close(self, row: int) -> Closed:
        race, self._open = self._open, None
        assert race
        race.results = {key: result for key, result in race.results.items() if result != _TAKEN_BACK}
        if race.name:
            key = _dated(race.name, race.time) if _dated(race.name, race.time) in self._closed else race.name
            replaced = self._closed.pop(key, None)
            if replaced and race.earlier is None and replaced.time != race.time:
                # That was an earlier race of this name.
                self._closed[_dated(race.name, replaced.time)] = replaced
                replaced = None
            keys = np.fromiter(race.results, np.int64)
            results = np.fromiter(race.results.values(), np.float64)
            self._closed[key] = _ClosedRace(race.name, race.time, keys, results)
            self._remembered += len(race.results) - (len(replaced.results) if replaced else 0)
            while len(self._closed) > BUFFERED_RACES or self._remembered > BUFFERED_STARTERS:
                self._remembered -= len(self._closed.pop(next(iter(self._closed))).results)
        revises = race.earlier is not None
        return Closed(row, race.name, revises, race.results != race.earlier, race.is_whole, race.earlier == {})


def _dated(name: str | None, time: int) -> str:
    """The key of a closed race that is not the latest of its name."""
    return f"{name}\0{time}"
