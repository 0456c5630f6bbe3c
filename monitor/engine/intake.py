"""The first step for a stream's events: turns names into ids, rejects unusable events and skips duplicates."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import (
    LAST_RANKED,
    RANKED,
    IngestResult,
    Reject,
    count_names,
    is_bare_deletion,
    is_plain,
    kind_codes,
    names_in,
    numbers,
    text_buffers,
)
from shiftwatch.connectors.wire.rejects import refusals
from shiftwatch.core.event_kind import EDGES, KINDS, RACES, EventKind, ModelName, kind_of
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints, State, grown
from shiftwatch.core.native.name_table import NO_NAME, UNKNOWN, Activity, NameTable, RecentNames, fingerprints
from shiftwatch.core.native.state import ById, Renumbering, Stateful
from shiftwatch.core.native.text import interleaved
from shiftwatch.core.status import FINAL
from shiftwatch.core.stream.match_buffer import completed
from shiftwatch.monitor.engine import room
from shiftwatch.monitor.engine.identities import Identities, identified
from shiftwatch.monitor.engine.race_assembler import Closed, RaceAssembler

RECENT_IDS = 100_000
"""Events in each of the two generations of ids that a stream remembers, to recognise duplicates."""
_LABELS = ("competition", "season")
_MAX_LABELS = 10_000
"""The most competitions, and the most seasons, in a stream."""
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
    is_repeat: Flags = field(default_factory=lambda: np.zeros(0, np.bool_))
    """For matches: whether a result with this id and these sides has come before. Such a match may be a correction."""
    races: int = 0
    """The number of new races."""

    def receipt(self, events: pa.RecordBatch, late: int = 0) -> IngestResult:
        """The counts for the batch that was admitted. A whole ranking is one event."""
        accepted = int(np.count_nonzero(events["outcome"].to_numpy()[self.rows] != RANKED))
        return IngestResult(accepted, late, rejects=self.rejects, skipped=self.skipped, races=self.races)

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
    labels: dict[str, NameTable]
    """The names of the competitions, and of the seasons."""
    arrivals: int
    """The number of rows that the stream has been given."""
    last_used: Annotated[Ids, ById()]
    """By id: `arrivals` at its last event, in units of `_USE_UNIT`."""

    def __init__(self, model: ModelName) -> None:
        self.model, self.kind = model, kind_of(model)
        self.names, self.recent_ids = NameTable(), RecentNames(RECENT_IDS)
        self.identities = None
        self.labels = {name: NameTable() for name in _LABELS}
        self.arrivals = 0
        self.last_used = np.zeros(0, np.int32)

    def values_to_save(self) -> dict[str, Any]:
        return {"last_used": self.last_used[: self.names.count]}

    def load(self, state: State) -> None:
        # An optional part is loaded only into one that is there.
        self.identities = state["identities"] and Identities()
        super().load(state)

    def identify(self, events: pa.RecordBatch) -> pa.RecordBatch:
        """Returns the events with each party under one name: by its id, or for competitors whatever the case.

        Competitions and seasons likewise keep their first spelling.
        """
        for name in () if self.kind is EDGES else _LABELS:
            if events[name].null_count < len(events):
                spelt = _first_spellings(events[name], self.labels[name])
                events = events.set_column(events.schema.get_field_index(name), name, spelt)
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
        admitted = self._admit(
            self.identify(events) if self.kind is EDGES else events, np.arange(len(events)), limit, activity
        )
        self.arrivals += len(events)
        return admitted

    def _note_use(self, ids: Ids, places: Ints) -> None:
        """`places` has the place of each id's event among the rows that are being admitted."""
        self.last_used = grown(self.last_used, self.names.count + 1)
        # UNKNOWN falls on the spare last place.
        np.maximum.at(self.last_used, ids, ((self.arrivals + places) // _USE_UNIT).astype(np.int32))
        self.last_used[-1] = 0

    def _own_rows(self, events: pa.RecordBatch) -> tuple[Ints, list[Reject], Counter[str]]:
        """Returns the rows of the stream's kind, and the rejects and counts of the others."""
        is_own = kind_codes(events) == self.kind.code
        if is_own.all():
            return np.arange(len(events)), [], Counter()
        # A deletion that has only an id does not say what kind of event it is about.
        is_ignored = ~is_own & is_bare_deletion(events)
        is_foreign = ~is_own & ~is_ignored
        rejects = wrong_kind(events.filter(is_foreign), self.model) if is_foreign.any() else []
        return np.flatnonzero(is_own), rejects, +Counter(not_new=int(is_ignored.sum()))

    def _admit(self, events: pa.RecordBatch, places: Ints, limit: int, activity: Activity | None) -> Admitted:
        rows, rejects, skipped = self._own_rows(events)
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
        if self.kind is EDGES:
            admitted = Admitted(columns, rows, rejects, skipped)
            has_ids = events["id"].null_count < len(events)
            return admitted.only(~self._repeats(admitted, events), "duplicate") if has_ids else admitted
        ids = events["id"].take(rows)
        columns["keys"] = fingerprints(*text_buffers(ids.fill_null(""))) * ids.is_valid().to_numpy(zero_copy_only=False)
        columns |= {f"{name}s": self._labelled(events[name].take(rows), self.labels[name]) for name in _LABELS}
        if self.kind is RACES:
            columns |= {"finished": columns["finished"] > 0, "is_final": events["status"].to_numpy()[rows] == FINAL}
            return Admitted(columns, rows, rejects, skipped)
        admitted = Admitted(completed(columns), rows, rejects, skipped)
        return replace(admitted, is_repeat=self._repeats(admitted, events))

    @staticmethod
    def _labelled(texts: pa.StringArray, labels: NameTable) -> Ids:
        """Numbers competitions or seasons from 1. One that is missing, or past the limit, is 0."""
        numbers = np.zeros(len(texts), np.int32)
        if texts.null_count < len(texts):
            is_given = texts.is_valid().to_numpy(zero_copy_only=False)
            ids = labels.ids(text_buffers(texts.drop_null()), _MAX_LABELS)
            numbers[is_given] = np.where(ids == UNKNOWN, 0, ids + 1)
        return numbers

    def keep_names(self, renumbering: Renumbering) -> None:
        """Drops the names that are not kept, and rewrites the duplicate keys, which contain ids."""
        self.names = self.names.only(renumbering.kept)
        if self.identities:
            self.identities.keep(self.names)
        tables = []
        for table in (self.recent_ids.older, self.recent_ids.newer):
            text, bounds = table.texts(np.arange(table.count))
            pairs = (bounds[1:, None] + np.arange(-_PAIR_BYTES, 0)).ravel()
            text[pairs] = renumbering.ids(text[pairs].view("<i4")).astype("<i4").view(np.uint8)
            tables.append(NameTable.of((text, bounds)))
        self.recent_ids.older, self.recent_ids.newer = tables

    def admit_starters(
        self, races: RaceAssembler, events: pa.RecordBatch, limit: int, activity: Activity | None = None
    ) -> tuple[Admitted, dict[str, Array], list[Closed]]:
        """Admits rows of races. Also returns the rows of the races that they close, and those races."""
        # A bare deletion takes back a whole ranking.
        outcomes = pc.if_else(is_bare_deletion(events), pa.scalar(LAST_RANKED, pa.int8()), events["outcome"])
        events = events.set_column(events.schema.get_field_index("outcome"), "outcome", outcomes)
        rows, rejects, skipped = self._own_rows(events)
        found = races.sort(events.take(rows))
        closed = [race._replace(row=int(rows[race.row])) for race in found.closed]
        is_kept = found.races >= 0
        kept = rows[is_kept]
        admitted = self._admit(events.take(kept), kept, limit, activity and activity.repeated(kept, 1))
        self.arrivals += len(events)
        whole = races.completed(admitted.columns | {"races": found.races[is_kept][admitted.rows]}, len(closed))
        is_new = found.is_new[is_kept][admitted.rows]
        columns = {name: column[is_new] for name, column in admitted.columns.items()}
        rejects += found.rejects + admitted.rejects
        new = Admitted(columns, kept[admitted.rows][is_new], rejects, skipped + found.skipped, races=found.begun)
        return new, whole, closed

    def _repeats(self, admitted: Admitted, events: pa.RecordBatch) -> Flags:
        """Marks the final events whose id has come before with the same names. A post may mention several accounts."""
        is_repeat = np.zeros(len(admitted.rows), np.bool_)
        if events["id"].null_count == len(events):
            return is_repeat
        named = events["id"].is_valid().to_numpy(zero_copy_only=False) & (events["status"].to_numpy() == FINAL)
        named = named[admitted.rows]
        ids = events["id"].take(admitted.rows[named])
        pairs = np.c_[admitted.columns["first"], admitted.columns["second"]][named]
        pairs = np.ascontiguousarray(pairs if self.kind is EDGES else np.sort(pairs, axis=1), "<i4")
        parties = pa.Array.from_buffers(pa.binary(_PAIR_BYTES), len(pairs), [None, pa.py_buffer(pairs)])
        keys = text_buffers(pc.binary_join_element_wise(ids.cast(pa.binary()), parties.cast(pa.binary()), b""))
        is_repeat[named] = ~self.recent_ids.fresh(keys)
        return is_repeat


def _first_spellings(texts: pa.StringArray, labels: NameTable) -> pa.StringArray:
    """Gives each text the spelling that it has in `labels`, whatever its case. Adds those that are new."""
    given = texts.drop_null().unique()
    if (labels.ids(text_buffers(given), 0) != UNKNOWN).all():
        return texts
    known = {own.lower(): own for own in map(labels.__getitem__, range(labels.count))}
    spellings = []
    for text in given.to_pylist():
        if text.lower() not in known and labels.count < _MAX_LABELS:
            labels.ids(text_buffers(pa.array([text])), _MAX_LABELS)
            known[text.lower()] = text
        spellings.append(known.get(text.lower(), text))
    return pa.array(spellings, pa.string()).take(pc.index_in(texts, given))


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
