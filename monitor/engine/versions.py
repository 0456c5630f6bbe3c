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
from shiftwatch.core.status import FINAL, UNSCORED, VOID
from shiftwatch.core.stream.event_buffer import ContestBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.fixtures import Fixture, Fixtures
from shiftwatch.monitor.engine.intake import Admitted, Intake
from shiftwatch.monitor.engine.race_assembler import Closed, RaceAssembler

Columns = Mapping[str, Array]
_MAX_TAKEN_BACK = 10_000
_LABELS = ("competitions", "seasons")
_CONTENT = ("keys", "lineups", "outcomes", "margins", "home", "contexts", "stamps", *_LABELS)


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


@dataclass(frozen=True)
class _Version:
    """What one row says of a match, whichever side it has first. A label of 0 is not given, and nor is `NO_TIME`."""

    key: int
    sides: list[frozenset[int]]
    result: tuple[Any, ...]
    time: int
    labels: dict[str, int]

    def has_sides_of(self, earlier: "_Version", buffer: ContestBuffer) -> bool:
        """Whether each side shares a member with one of the earlier version's. A forgotten name may be any."""
        pairings = (zip(self.sides, sides, strict=True) for sides in (earlier.sides, earlier.sides[::-1]))
        return any(all(own & other or _is_forgotten(other, buffer) for own, other in pairs) for pairs in pairings)

    def is_of(self, earlier: "_Version", buffer: ContestBuffer) -> bool:
        """Whether it is of the same match as an earlier one with its id. A deletion may have no sides."""
        seasons = {self.labels["seasons"], earlier.labels["seasons"]} - {0}
        return len(seasons) < 2 and (not any(self.sides) or self.has_sides_of(earlier, buffer))

    def over(self, earlier: "_Version") -> "_Version":
        """This version, with the earlier one's time and labels where it has none."""
        labels = {name: label or earlier.labels[name] for name, label in self.labels.items()}
        return replace(self, time=earlier.time if self.time == NO_TIME else self.time, labels=labels)

    def corrects(self, earlier: "_Version", buffer: ContestBuffer) -> bool:
        """Whether it says something else. A match of someone who has been forgotten stays as it is."""
        return self.over(earlier) != earlier and not any(_is_forgotten(side, buffer) for side in earlier.sides)


def _is_forgotten(side: frozenset[int], buffer: ContestBuffer) -> bool:
    return bool(len(buffer.gone) and buffer.forgotten(np.fromiter(side, np.int64)).any())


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
        self._replacing: set[int] = set()
        """The rows of the last batch that have replaced or removed a fixture."""
        self._unplayed: set[int] = set()
        """Those that are void, and take back no result."""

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
        self._replacing.clear()
        if self.races:
            admitted, rows, closed = intake.admit_starters(self.races, events, limit, activity)
            return admitted, _race_steps(rows, closed, cast(RaceBuffer, buffer), earliest)
        admitted = intake.admit(events := self._with_labels_of_fixtures(events), limit, activity)
        if not len(admitted.rows):
            return admitted, iter(())
        statuses = events["status"].to_numpy()[admitted.rows]
        if self.fixtures.count or (statuses != FINAL).any():
            versions = events.take(admitted.rows).select(list(Fixture.__annotations__)).to_pylist()
            self._unnoted = deque(zip(admitted.rows.tolist(), versions, strict=True))
        is_arrival = np.asarray(events["is_arrival"].fill_null(False))[admitted.rows]
        is_new, corrections, is_played = self._match_versions(admitted, statuses, is_arrival, buffer, earliest)
        if is_played.any():
            played = set(admitted.rows[is_played].tolist())
            self._unnoted = deque(entry for entry in self._unnoted if entry[0] not in played)
        reasons = np.select(
            [is_new, statuses == VOID, (statuses != FINAL) & ~is_played], ["", "unplayed", "fixture"], "duplicate"
        )
        reasons = reasons.astype(object)
        for k, correction in corrections:
            reasons[k] = "correction" if correction.columns else "taken_back"
        self._unplayed = set(admitted.rows[reasons == "unplayed"].tolist())
        new = replace(admitted.only(is_new, "duplicate"), skipped=admitted.skipped + Counter(reasons[~is_new]))
        return new, _match_steps(new, np.cumsum(is_new), corrections)

    def _with_labels_of_fixtures(self, events: pa.RecordBatch) -> pa.RecordBatch:
        """Gives a match that has no competition or season those of its fixture."""
        is_fixture = events["status"].to_numpy() != FINAL
        if not (self.fixtures.count or is_fixture.any()):
            return events
        ids = events["id"].to_pylist()
        for name in ("competition", "season"):
            labels = events[name].to_pylist()
            in_batch: dict[str, str] = {}
            for row, match_id in enumerate(ids):
                if match_id and not labels[row]:
                    stored = (getattr(own, name) for own in self.fixtures.with_id(match_id))
                    labels[row] = in_batch.get(match_id) or next(stored, None)
                if match_id and labels[row] and is_fixture[row]:
                    in_batch[match_id] = labels[row]
            events = events.set_column(events.schema.get_field_index(name), name, pa.array(labels, pa.string()))
        return events

    def note_fixtures(self, end: int) -> None:
        """Brings the fixtures up to this row of the batch that was last sorted."""
        while self._unnoted and self._unnoted[0][0] < end:
            row, version = self._unnoted.popleft()
            version["home"] = bool(version["home"])
            if self.fixtures.note(Fixture(**version)):
                self._replacing.add(row)

    def settled(self, admitted: Admitted, rows: int) -> Admitted:
        """Notes the last fixtures of a batch with this number of rows. One that was voided counts as taken back."""
        self.note_fixtures(rows)
        count = len(self._replacing & self._unplayed)
        return replace(admitted, skipped=admitted.skipped - Counter(unplayed=count) + Counter(taken_back=count))

    def close_race(self, buffer: ContestBuffer, earliest: int) -> Iterator[Step]:
        """The step for the open race, if there is one."""
        if not (self.races and self.races.is_open):
            return iter(())
        rows, closed = self.races.close()
        return _race_steps(rows, [closed], cast(RaceBuffer, buffer), earliest)

    def _match_versions(
        self, admitted: Admitted, statuses: Array, is_arrival: Flags, buffer: ContestBuffer, earliest: int
    ) -> tuple[Flags, list[tuple[int, Correction]], Flags]:
        """Returns which admitted matches are new, the corrections by their numbers, and which fixtures are played."""
        columns = admitted.columns
        keys = columns["keys"]
        is_new = (statuses == FINAL) & ~admitted.is_repeat
        is_played = np.zeros(len(keys), np.bool_)
        # Intake knows a repeat by the ids of each side's first name. A line-up or a forgotten name may change those.
        may_be_known = ~is_new | (columns["lineups"].shape[2] > 1) | buffer.gone.any()
        keys_in_doubt = keys[may_be_known & (keys != 0)]
        if not len(keys_in_doubt):
            return is_new, [], is_played
        # By key: each match, with the index that it would have if none had been taken back.
        latest: dict[int, dict[int, _Version]] = {key: {} for key in keys_in_doubt.tolist()}
        if earliest < buffer.end:
            known = {name: buffer.get(name, earliest, buffer.end) for name in _CONTENT}
            for k, version in _versions(known, keys_in_doubt):
                latest[version.key][earliest + k] = version
        places = buffer.end + np.cumsum(is_new) - is_new
        added = 0
        removed: list[int] = []
        corrections = []
        for k, version in _versions(columns | {"stamps": columns["times"]}, keys_in_doubt):
            own = latest[version.key]
            next_place = int(places[k]) + added
            earlier = [place for place, other in own.items() if version.is_of(other, buffer)]
            if statuses[k] == FINAL:
                was_new = is_new[k]
                is_next_season = any(version.has_sides_of(other, buffer) for other in own.values())
                is_new[k] = not earlier and (was_new or is_next_season or self._revive(version.key))
                added += int(is_new[k]) - int(was_new)
                if is_new[k]:
                    own[next_place] = version
            elif statuses[k] == UNSCORED:
                is_played[k] = bool(earlier)
                continue
            # When a later version arrived says nothing of when the match was played.
            version = replace(version, time=NO_TIME) if is_arrival[k] else version
            for place in earlier[-1:] if any(version.sides) else earlier:
                index = place - bisect_left(removed, place)
                if index < next_place - len(removed) - buffer.lookback:
                    continue
                if statuses[k] != FINAL:
                    del own[place]
                    insort(removed, place)
                    self._taken_back.append(version.key)
                    corrections.append((k, Correction(int(admitted.rows[k]), index, None)))
                elif version.corrects(own[place], buffer):
                    own[place] = version.over(own[place])
                    changed = {name: column[k : k + 1] for name, column in columns.items()}
                    changed |= {name: np.array([own[place].labels[name]], np.int32) for name in _LABELS}
                    changed["times"] = np.array([version.time])
                    corrections.append((k, Correction(int(admitted.rows[k]), index, changed)))
        return is_new, corrections, is_played

    def _revive(self, key: int) -> bool:
        """Whether a match with this key was taken back. It then no longer counts as such."""
        was_taken_back = key in self._taken_back
        if was_taken_back:
            self._taken_back.remove(key)
        return was_taken_back


def apply(steps: Iterator[Step], buffer: ContestBuffer) -> None:
    """Applies steps to a buffer that no detector reads."""
    for step in steps:
        if isinstance(step, Addition):
            buffer.add(step.columns)
        else:
            buffer.replace(step.index, step.columns)


def _versions(columns: Columns, keys: Array) -> Iterator[tuple[int, _Version]]:
    """Yields each match that has one of these keys, with its number."""
    rows = np.flatnonzero(np.isin(columns["keys"], keys))
    values = (columns[name][rows].tolist() for name in _CONTENT)
    for k, key, lineups, outcome, margin, home, context, time, *labels in zip(rows.tolist(), *values, strict=True):
        sides = [frozenset(side) - {NO_NAME} for side in lineups]
        sign = 1 if min(sides[0], default=0) < min(sides[1], default=0) else -1
        result = sign * outcome, None if margin != margin else sign * margin, sign * home, context
        yield k, _Version(key, sides[::sign], result, time, dict(zip(_LABELS, labels, strict=True)))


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
    keys = buffer.get("keys", earliest, buffer.end) if earliest < buffer.end else np.zeros(0, np.uint64)
    found = np.flatnonzero(keys == rows["keys"][0])
    if len(found) and (competition := rows["competitions"][0]):
        found = found[np.isin(buffer.get("competitions", earliest, buffer.end)[found], (0, competition))]
    index = None
    if len(found) and not race.was_void:
        # Races of one name are also told apart by their times.
        same = found[buffer.get("stamps", earliest, buffer.end)[found] == rows["times"][0]]
        index = earliest + int(same[-1] if len(same) else found[-1])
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
