"""The way into a stream: names become ids, and what cannot or should not count is set aside."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import Reject, kind_codes, numbers, refusals, text_buffers
from shiftwatch.core.event_kind import EDGES, KINDS, ModelName, kind_of
from shiftwatch.core.native.arrays import Array, Flags, Ints, State
from shiftwatch.core.native.name_table import UNKNOWN, NameTable, RecentNames, fingerprints
from shiftwatch.core.native.text import interleaved

RECENT_IDS = 100_000
_PAIR_BYTES = 8


@dataclass(frozen=True)
class Admitted:
    """`columns` hold the events in `rows`."""

    columns: dict[str, Array]
    rows: Ints
    rejects: list[Reject]
    skipped: Counter[str]
    repeats: dict[str, Array] | None = None
    """Matches that came again, and `after` how many of `rows`."""

    def corrected(self, count: int) -> "Admitted":
        """So many of the repeats were corrections."""
        return replace(self, skipped=self.skipped + Counter(correction=count) - Counter(duplicate=count))

    def only(self, kept: Flags, reason: str) -> "Admitted":
        if kept.all():
            return self
        skipped = self.skipped + Counter({reason: len(kept) - int(kept.sum())})
        columns = {name: column[kept] for name, column in self.columns.items()}
        return Admitted(columns, self.rows[kept], self.rejects, skipped)


class Intake:
    def __init__(self, model: ModelName) -> None:
        self.model, self.kind = model, kind_of(model)
        self.names, self.recent_ids = NameTable(), RecentNames(RECENT_IDS)
        self.bare_ids: RecentNames | None = None
        """Those that format 1 had seen. It knew an event by its id alone."""
        self.bare_left = RECENT_IDS
        """How many more ids are looked up there."""

    def admit(self, events: pa.RecordBatch, limit: int) -> Admitted:
        count, rejects = len(events), []
        valid = kind_codes(events) == self.kind.code
        if not valid.all():
            rejects += wrong_kind(events.filter(~valid), self.model)
        rows, ids = np.flatnonzero(valid), np.zeros((2, count), np.int32)
        # Ids go by order of appearance, event after event, so that they do not depend on where batches end.
        usable = events if len(rows) == count else events.take(rows)
        names = interleaved(*text_buffers(usable["first"]), *text_buffers(usable["second"]))
        ids[:, rows if len(rows) < count else slice(None)] = self.names.ids(names, limit).reshape(-1, 2).T
        if ids.min(initial=0) == UNKNOWN:
            over = (ids == UNKNOWN).any(axis=0)
            rejects += too_many_names(events.filter(over), self.model, limit)
            valid &= ~over
            rows = np.flatnonzero(valid)
        columns = {"first": ids[0], "second": ids[1]} | {name: numbers(events, own) for name, own in self.kind.columns}
        if len(rows) < count:
            columns = {name: column[rows] for name, column in columns.items()}
        if self.kind is not EDGES:
            columns["keys"] = np.zeros(len(rows), np.uint64)
        admitted = Admitted(columns, rows, rejects, Counter())
        return admitted if events["id"].null_count == count else self._without_repeats(admitted, events)

    def renumber(self, kept: Ints) -> dict[int, int]:
        """Recent events are known by their parties' ids. Returns each one's key as it was, and as it is."""
        numbers, keys = np.full(self.names.count + 1, UNKNOWN, "<i4"), dict[int, int]()
        numbers[kept], self.names = np.arange(len(kept)), self.names.only(kept)
        for table in (self.recent_ids.older, self.recent_ids.newer):
            text, bounds = table.texts(np.arange(table.count))
            before, pairs = fingerprints(text, bounds), (bounds[1:, None] + np.arange(-_PAIR_BYTES, 0)).ravel()
            text[pairs] = numbers[text[pairs].view("<i4")].view(np.uint8)
            table.load({"text": text, "bounds": bounds})
            if self.kind is not EDGES:
                keys |= zip(before.tolist(), fingerprints(text, bounds).tolist(), strict=True)
        return keys

    def save(self) -> State:
        return {
            "names": self.names.save(),
            "recent_ids": self.recent_ids.save(),
            "bare_ids": self.bare_ids and self.bare_ids.save() | {"left": self.bare_left},
        }

    def load(self, state: State) -> None:
        self.names.load(state["names"])
        if state["recent_ids"]:
            self.recent_ids.load(state["recent_ids"])
        if state["bare_ids"]:
            self.bare_ids, self.bare_left = RecentNames(RECENT_IDS), state["bare_ids"].get("left", RECENT_IDS)
            self.bare_ids.load(state["bare_ids"])

    def _without_repeats(self, admitted: Admitted, events: pa.RecordBatch) -> Admitted:
        """An event is its id and its parties: one post may mention several accounts."""
        columns, fresh = admitted.columns, np.ones(len(admitted.rows), np.bool_)
        named = events["id"].is_valid().to_numpy(zero_copy_only=False)[admitted.rows]
        ids, pairs = events["id"].take(admitted.rows[named]), np.c_[columns["first"], columns["second"]][named]
        pairs = np.ascontiguousarray(pairs if self.kind is EDGES else np.sort(pairs, axis=1), "<i4")
        parties = pa.Array.from_buffers(pa.binary(_PAIR_BYTES), len(pairs), [None, pa.py_buffer(pairs)]).cast(
            pa.binary()
        )
        keys = text_buffers(pc.binary_join_element_wise(ids.cast(pa.binary()), parties, b""))
        fresh[named] = self.recent_ids.fresh(keys)
        if self.bare_ids:
            fresh[named] &= ~self.bare_ids.holds(text_buffers(ids)) | (np.arange(len(ids)) >= self.bare_left)
            self.bare_left -= len(ids)
            self.bare_ids = self.bare_ids if self.bare_left > 0 else None
        if self.kind is EDGES:
            return admitted.only(fresh, "duplicate")
        columns["keys"][named] = fingerprints(*keys)
        repeats = {name: column[~fresh] for name, column in columns.items()} | {"after": np.cumsum(fresh)[~fresh]}
        return replace(admitted.only(fresh, "duplicate"), repeats=None if fresh.all() else repeats)


def wrong_kind(events: pa.RecordBatch, model: ModelName) -> list[Reject]:
    fault = f"it is {KINDS[kind_codes(events)[0]].singular}, but its stream has the {model} model"
    return refusals(events, "wrong_kind", fault)


def too_many_names(events: pa.RecordBatch, model: ModelName, limit: int) -> list[Reject]:
    what = kind_of(model).parties
    return refusals(events, f"too_many_{what}", f"its stream has reached the limit of {limit:,} {what} (--max-{what})")


def too_many_streams(events: pa.RecordBatch, limit: int) -> list[Reject]:
    fault = f"there are {limit:,} streams already, which is the limit (--max-streams)"
    return refusals(events, "too_many_streams", fault)
