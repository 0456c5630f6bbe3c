"""Joins a stream's rows, one for each starter, into races.

A race is open until its ranking ends, a row of another race comes, or the source has been quiet for a while. So it may
be split over batches and restarts. Only a closed race is rated.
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
from shiftwatch.core.native.arrays import Array, Floats, Ints
from shiftwatch.core.native.name_table import fingerprints
from shiftwatch.core.native.state import IdColumns, Stateful
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY, HOUR, NO_TIME

_MAX_QUIET = HOUR
"""An open race is closed once ticks have covered this long without a row of it."""
_MAX_REMEMBERED_RACES = 1000
_MAX_REMEMBERED_STARTERS = 200_000
"""The latest races within both limits are remembered, to recognise a row that is sent again or comes too late."""
_FAULTS = {
    "twice": ("invalid_result", "its competitor already has another result in this race; give each race its own event"),
    "closed": ("late_starter", "its race has been rated already; send the rows of one race together"),
    "full": ("too_large", f"its race has reached the limit of {MAX_STARTERS:,} starters"),
}
"""The reason and the message of each kind of reject."""


@dataclass
class _Race:
    """A race's name, the time of its latest row, and each starter's result by the fingerprint of its name."""

    name: str | None
    time: int
    results: dict[int, float] = field(default_factory=dict)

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


class Sorted(NamedTuple):
    """What becomes of some rows. Races are numbered from the first that was open."""

    races: Ints
    """Each row's race, or -1 if the row is left out."""
    closed: list[tuple[int, str | None]]
    """For each race that is now closed: the row that closed it, and its name."""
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
        """Gives each row its race. Skips a row that repeats an earlier one, and rejects one that contradicts it."""
        keys = fingerprints(*text_buffers(events["first"])).view(np.int64).tolist()
        positions = np.nan_to_num(numbers(events, "margin"), nan=np.inf)
        results = np.where(numbers(events, "home"), positions, -1 - positions).tolist()
        rows = zip(events["id"].to_pylist(), events["time"].to_pylist(), events["outcome"].to_pylist(), strict=True)
        races, closed, faults = np.full(len(events), -1), list[tuple[int, str | None]](), dict[str, list[int]]()
        for row, (name, time, code) in enumerate(rows):
            race = self._named(name)
            if race is None or not race.takes(time, code != STARTER, keys[row], results[row]):
                closed += [(row, self._close())] if self._open else []
                race = self._open = _Race(name, time)
            if (known := race.results.get(keys[row])) is not None:
                faults.setdefault("repeat" if known == results[row] else "twice", []).append(row)
            elif race is not self._open or len(race.results) == MAX_STARTERS:
                faults.setdefault("full" if race is self._open else "closed", []).append(row)
            else:
                race.results[keys[row]], race.time, races[row], self._quiet = results[row], time, len(closed), 0
            if code == LAST_RANKED and race is self._open:
                closed.append((row, self._close()))
        skipped = Counter(duplicate=len(faults.pop("repeat", ())))
        rejects = [reject for kind, own in faults.items() for reject in refusals(events.take(own), *_FAULTS[kind])]
        return Sorted(races, closed, rejects, +skipped)

    def completed(self, columns: Mapping[str, Array], closed: int) -> dict[str, Array]:
        """Adds accepted rows, whose column `races` is from `sort`. Returns the rows of the first `closed` races."""
        joined = {name: np.concatenate([self.held.get(name, own[:0]), own]) for name, own in columns.items()}
        done = int(np.searchsorted(joined["races"], closed))
        self.held = {name: own[done:] for name, own in joined.items()} | {"races": joined["races"][done:] * 0}
        return {name: own[:done] for name, own in joined.items()}

    def close(self) -> tuple[dict[str, Array], str | None]:
        """Closes the open race. Returns its rows and its name."""
        return self.completed({name: own[:0] for name, own in self.held.items()}, 1), self._close()

    def is_over(self, tick: Tick) -> bool:
        """Counts a tick. Returns whether the open race has now waited long enough for more rows."""
        self._quiet += tick.time - tick.since
        return self._quiet >= _MAX_QUIET

    def after_load(self) -> None:
        self._remembered = sum(len(race.results) for race in self._closed.values())

    def _named(self, name: str | None) -> _Race | None:
        """The latest open or closed race of this name, if any."""
        if self._open and self._open.name == name:
            return self._open
        closed = self._closed.get(name or "")
        return closed.race if closed else None

    def _close(self) -> str | None:
        """Closes the open race, and returns its name."""
        race, self._open = self._open, None
        assert race
        if race.name:
            replaced = self._closed.pop(race.name, None)
            keys = np.fromiter(race.results, np.int64)
            results = np.fromiter(race.results.values(), np.float64)
            self._closed[race.name] = _ClosedRace(race.name, race.time, keys, results)
            self._remembered += len(race.results) - (len(replaced.results) if replaced else 0)
            while len(self._closed) > _MAX_REMEMBERED_RACES or self._remembered > _MAX_REMEMBERED_STARTERS:
                self._remembered -= len(self._closed.pop(next(iter(self._closed))).results)
        return race.name
