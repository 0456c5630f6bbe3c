"""The first step for a stream's events: turns names into ids, rejects unusable events and skips duplicates."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import (
    RANKED,
    Reject,
    count_names,
    is_plain,
    kind_codes,
    names_in,
    numbers,
    refusals,
    text_buffers,
)
from shiftwatch.core.event_kind import EDGES, KINDS, RACES, EventKind, ModelName, kind_of
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints, State, grown
from shiftwatch.core.native.name_table import NO_NAME, UNKNOWN, Activity, NameTable, RecentNames, fingerprints
from shiftwatch.core.native.state import ById, Renumbering, Stateful
from shiftwatch.core.native.text import interleaved
from shiftwatch.core.status import FINAL
from shiftwatch.monitor.engine import room
from shiftwatch.monitor.engine.identities import Identities, identified
from shiftwatch.monitor.engine.race_assembler import RaceAssembler

RECENT_IDS = 100_000
"""Events in each of the two generations of ids that a stream remembers, to recognise duplicates."""
_USE_UNIT = 256
"""Events in one unit of `last_used`, so that 32 bits last for 500 billion events."""
_PAIR_BYTES = 8
"""Bytes at the end of an event's duplicate key: the int32 ids of its two names."""


@dataclass(frozen=True)
class Admitted:
    """The outcome of intake. `rows` are the accepted events' rows in the batch, and `columns` hold those events."""

    columns: dict[str, Array]
    rows: Ints
    rejects: list[Reject]
    skipped: Counter[str]
    repeats: dict[str, Array] | None = None
    """Columns of the duplicate matches. The column `after` counts the accepted rows that came before each."""

    def corrected(self, count: int) -> "Admitted":
        """Returns a copy in which `count` of the skipped duplicates are counted as corrections instead."""
        return replace(self, skipped=self.skipped + Counter(correction=count) - Counter(duplicate=count))

    def count(self, events: pa.RecordBatch) -> int:
        """Returns the number of accepted events, in which a whole ranking counts once."""
        return int(np.count_nonzero(events["outcome"].to_numpy()[self.rows] != RANKED))

    def only(self, kept: Flags, reason: str) -> "Admitted":
        """Keeps the events that `kept` marks, and counts the others as skipped for `reason`."""
        if kept.all():
            return self
        skipped = self.skipped + Counter({reason: len(kept) - int(kept.sum())})
        columns = {name: column[kept] for name, column in self.columns.items()}
        return Admitted(columns, self.rows[kept], self.rejects, skipped)


class Intake(Stateful):
    """One stream's name table and recent event ids."""

    names: NameTable
    recent_ids: RecentNames
    identities: Identities | None
    """None until it is needed."""
    arrivals: int
    """The number of rows that the stream has been given."""
    last_used: Annotated[Ids, ById()]
    """By id: `arrivals` at its last event, in units of `_USE_UNIT`."""

    def __init__(self, model: ModelName) -> None:
        self.model, self.kind = model, kind_of(model)
        self.names, self.recent_ids = NameTable(), RecentNames(RECENT_IDS)
        self.identities = None
        self.arrivals = 0
        self.last_used = np.zeros(0, np.int32)

    def values_to_save(self) -> dict[str, Any]:
        return {"last_used": self.last_used[: self.names.count]}

    def load(self, state: State) -> None:
        # An optional part is loaded only into one that is there.
        self.identities = state["identities"] and Identities()
        super().load(state)

    def identify(self, events: pa.RecordBatch) -> pa.RecordBatch:
        """Returns the events with each party under one name: by its id, or for competitors whatever the case."""
        has_ids = min(events["first_id"].null_count, events["second_id"].null_count) < len(events)
        if not has_ids and (self.kind is EDGES or not len(events)):
            return events
        self.identities = self.identities or Identities()
        return identified(events, self.identities, ignore_case=self.kind is not EDGES)

    def rows_with_room(self, events: pa.RecordBatch, limit: int) -> int:
        """How many of these events to admit before making room: 0 if the first needs room, and some can be made."""
        if self.names.remembered + count_names(events) <= limit:
            return len(events)
        events = events[: room.LOOK_AHEAD_EVENTS]
        names, counts = names_in(events)
        rows = room.rows_without_room(self.names, names, np.repeat(np.arange(len(events)), counts.sum(axis=1)), limit)
        if len(rows) and rows[0] == 0:
            last_used = self.last_used[: self.names.count][~self.names.gone]
            enough_idle = room.kth_smallest(last_used, room.min_forgotten(limit), self.arrivals // _USE_UNIT)
            rows = rows[self._idle_before(self.arrivals + rows) > enough_idle]
        return int(rows[0]) if len(rows) else len(events)

    def count_new(self, events: pa.RecordBatch) -> int:
        """The number of names in these events that the stream does not know."""
        return int(np.count_nonzero(self.names.ids(text_buffers(names_in(events)[0].unique()), 0) == UNKNOWN))

    def idlest(self, most: int) -> Ints:
        """The ids of at most `most` names that are not in use, longest idle first."""
        last_used = self.last_used[: self.names.count]
        return room.idlest(last_used, ~self.names.gone & (last_used < self._idle_before(self.arrivals)), most)

    @staticmethod
    def _idle_before(arrivals: Any) -> Any:
        return (arrivals - room.MIN_IDLE_EVENTS) // _USE_UNIT

    def admit(self, events: pa.RecordBatch, limit: int, activity: Activity | None = None) -> Admitted:
        """Turns names into ids and drops duplicates. Rejects events of the wrong kind, or with a name past `limit`."""
        admitted = self._admit(self.identify(events), np.arange(len(events)), limit, activity)
        self.arrivals += len(events)
        return admitted

    def _note_use(self, ids: Ids, places: Ints) -> None:
        """`places` has the place of each id's event among the rows that are being admitted."""
        self.last_used = grown(self.last_used, self.names.count + 1)
        # UNKNOWN falls on the spare last place.
        np.maximum.at(self.last_used, ids, ((self.arrivals + places) // _USE_UNIT).astype(np.int32))
        self.last_used[-1] = 0

    def _usable_rows(self, events: pa.RecordBatch) -> tuple[Ints, list[Reject], Counter[str]]:
        """Returns the rows that are final and of the stream's kind, and the rejects and counts of the others."""
        is_own = kind_codes(events) == self.kind.code
        rejects = [] if is_own.all() else wrong_kind(events.filter(~is_own), self.model)
        rows = np.flatnonzero(is_own & (events["status"].to_numpy() == FINAL))
        return rows, rejects, +Counter(unplayed=int(is_own.sum()) - len(rows))

    def _admit(self, events: pa.RecordBatch, places: Ints, limit: int, activity: Activity | None) -> Admitted:
        rows, rejects, skipped = self._usable_rows(events)
        usable = events if len(rows) == len(events) else events.take(rows)
        # Ids go by order of appearance, event after event, so that they do not depend on where batches end.
        if self.kind is not RACES and is_plain(usable).all():
            names = interleaved(*text_buffers(usable["first"]), *text_buffers(usable["second"]))
            ids = self.names.ids(names, limit, activity and activity.repeated(rows, 2))
            self._note_use(ids, np.repeat(places[rows], 2))
            ids = ids.reshape(-1, 2).T.copy()
            columns, known = {"first": ids[0], "second": ids[1]}, (ids != UNKNOWN).all(axis=0)
        else:
            texts, counts = names_in(usable)
            ids = self.names.ids(text_buffers(texts), limit, activity and activity.repeated(rows, counts.sum(axis=1)))
            self._note_use(ids, np.repeat(places[rows], counts.sum(axis=1)))
            columns, known = _id_columns(ids, counts, self.kind)
        columns |= {name: numbers(usable, own) for name, own in self.kind.columns}
        if not known.all():
            rejects += too_many_names(usable.filter(~known), self.model, limit)
            columns, rows = {name: column[known] for name, column in columns.items()}, rows[known]
        if self.kind is RACES:
            return Admitted(columns | {"finished": columns["finished"] > 0}, rows, rejects, skipped)
        if self.kind is not EDGES:
            columns["keys"] = np.zeros(len(rows), np.uint64)
        admitted = Admitted(columns, rows, rejects, skipped)
        return admitted if events["id"].null_count == len(events) else self._without_repeats(admitted, events)

    def keep_names(self, renumbering: Renumbering) -> dict[int, int]:
        """Drops the names that are not kept, and rewrites the duplicate keys, which contain ids.

        For matches, returns a mapping from each key's old fingerprint to its new one.
        """
        self.names = self.names.only(renumbering.kept)
        if self.identities:
            self.identities.keep(self.names)
        keys: dict[int, int] = {}
        tables = []
        for table in (self.recent_ids.older, self.recent_ids.newer):
            text, bounds = table.texts(np.arange(table.count))
            before = fingerprints(text, bounds)
            pairs = (bounds[1:, None] + np.arange(-_PAIR_BYTES, 0)).ravel()
            text[pairs] = renumbering.ids(text[pairs].view("<i4")).astype("<i4").view(np.uint8)
            tables.append(NameTable.of((text, bounds)))
            if self.kind is not EDGES:
                keys |= zip(before.tolist(), fingerprints(text, bounds).tolist(), strict=True)
        self.recent_ids.older, self.recent_ids.newer = tables
        return keys

    def admit_starters(
        self, races: RaceAssembler, events: pa.RecordBatch, limit: int, activity: Activity | None = None
    ) -> tuple[Admitted, dict[str, Array], list[tuple[int, str | None]]]:
        """Admits rows of races. Also returns the rows of the races that they close, and for each of those races the
        row that closed it and its name."""
        events = self.identify(events)
        rows, rejects, skipped = self._usable_rows(events)
        found = races.sort(events.take(rows))
        closed, kept = [(int(rows[row]), name) for row, name in found.closed], rows[found.races >= 0]
        admitted = self._admit(events.take(kept), kept, limit, activity and activity.repeated(kept, 1))
        self.arrivals += len(events)
        whole = races.completed(admitted.columns | {"races": found.races[found.races >= 0][admitted.rows]}, len(closed))
        admitted = Admitted(
            admitted.columns, kept[admitted.rows], rejects + found.rejects + admitted.rejects, skipped + found.skipped
        )
        return admitted, whole, [closed[race] for race in np.unique(whole["races"]).tolist()]

    def _without_repeats(self, admitted: Admitted, events: pa.RecordBatch) -> Admitted:
        """Drops duplicates. The key is an event's id and its two names, since a post may mention several accounts."""
        columns, fresh = admitted.columns, np.ones(len(admitted.rows), np.bool_)
        named = events["id"].is_valid().to_numpy(zero_copy_only=False)[admitted.rows]
        ids, pairs = events["id"].take(admitted.rows[named]), np.c_[columns["first"], columns["second"]][named]
        pairs = np.ascontiguousarray(pairs if self.kind is EDGES else np.sort(pairs, axis=1), "<i4")
        parties = pa.Array.from_buffers(pa.binary(_PAIR_BYTES), len(pairs), [None, pa.py_buffer(pairs)])
        keys = text_buffers(pc.binary_join_element_wise(ids.cast(pa.binary()), parties.cast(pa.binary()), b""))
        fresh[named] = self.recent_ids.fresh(keys)
        if self.kind is EDGES:
            return admitted.only(fresh, "duplicate")
        columns["keys"][named] = fingerprints(*keys)
        repeats = {name: column[~fresh] for name, column in columns.items()} | {"after": np.cumsum(fresh)[~fresh]}
        return replace(admitted.only(fresh, "duplicate"), repeats=None if fresh.all() else repeats)


def _id_columns(ids: Ids, counts: Array, kind: EventKind) -> tuple[dict[str, Array], Flags]:
    """Arranges the ids of `names_in` as columns. Also returns which events have no name that is UNKNOWN."""
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    table = np.full((len(counts), 3, counts.max(initial=1)), NO_NAME, np.int32)
    table[cells // 3, cells % 3, np.arange(len(ids)) - np.searchsorted(cells, cells)] = ids
    first, second, contexts = table[:, :, 0].T.copy()
    known = np.bincount(cells[ids == UNKNOWN] // 3, minlength=len(counts)) == 0
    if kind is RACES:
        return {"competitors": first, "teams": second, "contexts": contexts}, known
    return {"first": first, "second": second, "contexts": contexts, "lineups": table[:, :2].copy()}, known


def wrong_kind(events: pa.RecordBatch, model: ModelName) -> list[Reject]:
    fault = f"it is {KINDS[kind_codes(events)[0]].singular}, but its stream has the {model} model"
    return refusals(events, "wrong_kind", fault)


def too_many_names(events: pa.RecordBatch, model: ModelName, limit: int) -> list[Reject]:
    parties = kind_of(model).parties
    fault = f"its stream has reached the limit of {limit:,} {parties} (--max-{parties})"
    return refusals(events, f"too_many_{parties}", fault)


def too_many_streams(events: pa.RecordBatch, limit: int) -> list[Reject]:
    fault = f"there are {limit:,} streams already, which is the limit (--max-streams)"
    return refusals(events, "too_many_streams", fault)
