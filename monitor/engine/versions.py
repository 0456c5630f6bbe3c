"""Sorts out the versions of a stream's matches or races. The last version of each wins.

The result is a list of steps for the event buffer. A stream runs its detectors after each, and `detect` and `inspect`
only apply them.
"""

from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from shiftwatch.core.event_kind import RACES, EventKind
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.name_table import NO_NAME, Activity
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.status import FINAL, VOID
from shiftwatch.core.stream.event_buffer import ContestBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.monitor.desk.fixtures import Fixture, Fixtures
from shiftwatch.monitor.engine.intake import Admitted, Intake
from shiftwatch.monitor.engine.race_assembler import Closed, RaceAssembler

Columns = Mapping[str, Array]
_MAX_TAKEN_BACK = 10_000
_CONTENT = ("keys", "first", "second", "lineups", "outcomes", "margins", "home", "contexts", "competitions", "seasons")


@dataclass(frozen=True)
class Addition:
    """New events. `rows` has the row of the batch that completed each, and `races` the names of races."""

    rows: Ints
    columns: Columns
    races: Sequence[str | None] = ()


@dataclass(frozen=True)
class Correction:
    """A new version of the event at `index`. Without `columns`, the event is taken back."""

    row: int
    index: int
    columns: Columns | None


Step = Addition | Correction


class Versions(Stateful):
    """What a stream must remember, besides its event buffer, to tell what a match or a race is a version of."""

    fixtures: Fixtures
    races: RaceAssembler | None
    _taken_back: deque[int]
    """The keys of the latest matches that were taken back. A result with such an id is no repeat."""

    def __init__(self, kind: EventKind) -> None:
        self.fixtures = Fixtures()
        self.races = RaceAssembler() if kind is RACES else None
        self._taken_back = deque(maxlen=_MAX_TAKEN_BACK)
        self._unnoted: deque[tuple[int, dict[str, Any]]] = deque()

    def after_load(self) -> None:
        self._taken_back = deque(self._taken_back, _MAX_TAKEN_BACK)

    def sort(
        self,
        events: pa.RecordBatch,
        intake: Intake,
        buffer: ContestBuffer,
        earliest: int,
        limit: int,
        activity: Activity | None = None,
    ) -> tuple[Admitted, Iterator[Step]]:
        """Admits a batch. Returns its new events, and the steps. Each must be applied before the next is taken.

        No event before the index `earliest` is corrected.
        """
        events = intake.identify(events)
        if self.races:
            admitted, rows, closed = intake.admit_starters(self.races, events, limit, activity)
            return admitted, _race_steps(rows, closed, cast(RaceBuffer, buffer), earliest)
        admitted = intake.admit(events, limit, activity)
        if not len(admitted.rows):
            return admitted, iter(())
        statuses = events["status"].to_numpy()[admitted.rows]
        if self.fixtures.count or (statuses != FINAL).any():
            versions = events.take(admitted.rows).select(list(Fixture.__annotations__)).to_pylist()
            self._unnoted = deque(zip(admitted.rows.tolist(), versions, strict=True))
        is_new, corrections = self._match_versions(admitted, statuses, buffer, earliest)
        reasons = np.select([is_new, statuses == VOID, statuses != FINAL], ["", "unplayed", "fixture"], "duplicate")
        reasons = reasons.astype(object)
        for k, correction in corrections:
            reasons[k] = "correction" if correction.columns else "taken_back"
        new = replace(admitted.only(is_new, "duplicate"), skipped=admitted.skipped + Counter(reasons[~is_new]))
        return new, _match_steps(new, np.cumsum(is_new), corrections)

    def note_fixtures(self, end: int) -> None:
        """Brings the fixtures up to this row of the batch that was last sorted."""
        while self._unnoted and self._unnoted[0][0] < end:
            version = self._unnoted.popleft()[1]
            version["home"] = bool(version["home"])
            self.fixtures.note(Fixture(**version))

    def close_race(self, buffer: ContestBuffer, earliest: int) -> Iterator[Step]:
        """The step for the open race, if there is one."""
        if not (self.races and self.races.is_open):
            return iter(())
        rows, closed = self.races.close()
        return _race_steps(rows, [closed], cast(RaceBuffer, buffer), earliest)

    def _match_versions(
        self, admitted: Admitted, statuses: Array, buffer: ContestBuffer, earliest: int
    ) -> tuple[Flags, list[tuple[int, Correction]]]:
        """Returns which of the admitted matches are new, and the corrections that others make, by their numbers."""
        columns = admitted.columns
        keys = columns["keys"]
        is_new = (statuses == FINAL) & ~admitted.is_repeat
        keys_in_doubt = keys[~is_new & (keys != 0)]
        if not len(keys_in_doubt):
            return is_new, []
        # By key and sides: a match's index if none had been taken back, and its content.
        latest: dict[int, dict[Any, tuple[int, Any]]] = {key: {} for key in keys_in_doubt.tolist()}
        if earliest < buffer.end:
            known = {name: buffer.get(name, earliest, buffer.end) for name in _CONTENT}
            for k, key, sides, content in _contents(known, keys_in_doubt):
                latest[key][sides] = earliest + k, content
        places = buffer.end + np.cumsum(is_new) - is_new
        revived = 0
        removed: list[int] = []
        corrections = []
        for k, key, sides, content in _contents(columns, keys_in_doubt):
            own = latest[key]
            next_place = int(places[k]) + revived
            oldest = next_place - len(removed) - buffer.lookback
            if statuses[k] == FINAL and sides not in own:
                if not is_new[k] and key in self._taken_back:
                    self._taken_back.remove(key)
                    is_new[k] = True
                    revived += 1
                if is_new[k]:
                    own[sides] = next_place, content
                continue
            # A deletion may have only the id.
            for pair in list(own) if sides[0] == NO_NAME else {sides} & own.keys():
                place, earlier = own[pair]
                index = place - bisect_left(removed, place)
                if index < oldest or (statuses[k] == FINAL and content == earlier):
                    continue
                if statuses[k] == FINAL:
                    own[pair] = place, content
                    version = {name: column[k : k + 1] for name, column in columns.items()}
                    corrections.append((k, Correction(int(admitted.rows[k]), index, version)))
                else:
                    del own[pair]
                    insort(removed, place)
                    self._taken_back.append(key)
                    corrections.append((k, Correction(int(admitted.rows[k]), index, None)))
        return is_new, corrections


def apply(steps: Iterator[Step], buffer: ContestBuffer) -> None:
    """Applies steps to a buffer that no detector reads."""
    for step in steps:
        if isinstance(step, Addition):
            buffer.add(step.columns)
        else:
            buffer.replace(step.index, step.columns)


def _contents(columns: Columns, keys: Array) -> Iterator[tuple[int, int, tuple[int, int], tuple[Any, ...]]]:
    """Yields the number, the key, the sides and the content of each match with one of these keys.

    The last two do not depend on which side comes first.
    """
    rows = np.flatnonzero(np.isin(columns["keys"], keys))
    values = (columns[name][rows].tolist() for name in _CONTENT)
    for k, key, first, second, lineups, outcome, margin, home, *labels in zip(rows.tolist(), *values, strict=True):
        sign = 1 if first < second else -1
        members = [sorted(set(side) - {NO_NAME}) for side in lineups[::sign]]
        result = sign * outcome, None if margin != margin else sign * margin, sign * home
        yield k, key, (min(first, second), max(first, second)), (members, result, labels)


def _match_steps(new: Admitted, new_so_far: Ints, corrections: list[tuple[int, Correction]]) -> Iterator[Step]:
    start = 0
    for end, correction in [*((int(new_so_far[k]), own) for k, own in corrections), (len(new.rows), None)]:
        if start < end:
            yield Addition(new.rows[start:end], {name: column[start:end] for name, column in new.columns.items()})
        if correction:
            yield correction
        start = end


def _race_steps(rows: Columns, closed: list[Closed], buffer: RaceBuffer, earliest: int) -> Iterator[Step]:
    """The steps for some closed races, whose starters are `rows`."""
    start = 0
    for end in [*(number for number, race in enumerate(closed) if race.revises), len(closed)]:
        new = _last_versions(rows, start, end)
        if len(new["races"]):
            numbers = np.unique(new["races"]).tolist()
            yield Addition(np.array([closed[k].row for k in numbers]), new, [closed[k].name for k in numbers])
        if end < len(closed) and closed[end].has_changed:
            yield from _race_correction(_of_races(rows, end, end + 1), closed[end], buffer, earliest)
        start = end + 1


def _race_correction(rows: Columns, race: Closed, buffer: RaceBuffer, earliest: int) -> Iterator[Step]:
    if not len(rows["races"]):
        return
    earliest = max(earliest, buffer.oldest_index(buffer.end))
    found = np.flatnonzero(buffer.get("keys", earliest, buffer.end) == rows["keys"][0]) if earliest < buffer.end else []
    index = earliest + int(found[-1]) if len(found) and not race.was_void else None
    if index is not None and not race.is_whole:
        earlier = buffer.starter_rows(index, index + 1)
        earlier |= {
            "is_final": np.ones(len(earlier["races"]), np.bool_),
            "races": earlier["races"] * 0 + rows["races"][0],
        }
        rows = {name: np.concatenate([earlier[name], rows[name]]) for name in earlier}
    rows = _last_versions(rows, int(rows["races"][0]), int(rows["races"][0]) + 1)
    if index is not None:
        yield Correction(race.row, index, rows if len(rows["races"]) else None)
    elif race.was_void and len(rows["races"]):
        yield Addition(np.array([race.row]), rows, [race.name])


def _of_races(rows: Columns, start: int, end: int) -> Columns:
    first, last = np.searchsorted(rows["races"], [start, end])
    return {name: column[first:last] for name, column in rows.items()}


def _last_versions(rows: Columns, start: int, end: int) -> Columns:
    """The starters of some races, each as of its last row, and without those that were taken back."""
    rows = _of_races(rows, start, end)
    keys = rows["races"].astype(np.int64) << 32 | rows["competitors"]
    lasts = np.sort(len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1])
    return {name: column[lasts[rows["is_final"][lasts]]] for name, column in rows.items()}
