"""The way into a stream: names become ids, and what cannot or should not count is set aside."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import EDGE, Reject, numbers, refusals, text_buffers
from shiftwatch.core.arrays import Array, Flags, Ints, State
from shiftwatch.core.names import UNKNOWN, NameTable, RecentNames
from shiftwatch.core.results import ModelName
from shiftwatch.monitor.streams.kinds import EDGES, kind_of

RECENT_IDS = 100_000


@dataclass(frozen=True)
class Admitted:
    """`columns` hold the events in `rows`. `valid` marks every row that was not refused, repeats included."""

    columns: dict[str, Array]
    rows: Ints
    valid: Flags
    rejects: list[Reject]
    skipped: Counter[str]

    def only(self, kept: Flags, reason: str) -> "Admitted":
        if kept.all():
            return self
        skipped = self.skipped + Counter({reason: len(kept) - int(kept.sum())})
        columns = {name: column[kept] for name, column in self.columns.items()}
        return Admitted(columns, self.rows[kept], self.valid, self.rejects, skipped)


class Intake:
    def __init__(self, model: ModelName) -> None:
        self.model, self.kind = model, kind_of(model)
        self.names, self.recent_ids = NameTable(), RecentNames(RECENT_IDS)

    def admit(self, events: pa.RecordBatch, limit: int) -> Admitted:
        count, rejects, what = len(events), [], self.kind.parties
        valid = (numbers(events, "outcome") == EDGE) == (self.kind is EDGES)
        if not valid.all():
            fault = f"it is {self.kind.foreign}, but its stream has the {self.model} model"
            rejects += refusals(events.filter(~valid), "wrong_kind", fault)
        rows, ids = np.flatnonzero(valid), np.zeros((2, count), np.int32)
        # Ids go by order of appearance, event after event, so that they do not depend on where batches end.
        names = pa.concat_arrays([events["first"], events["second"]]).take(np.add.outer(rows, [0, count]).ravel())
        ids[:, rows if len(rows) < count else slice(None)] = self.names.ids(text_buffers(names), limit).reshape(-1, 2).T
        if ids.min(initial=0) == UNKNOWN:
            over = (ids == UNKNOWN).any(axis=0)
            fault = f"its stream has reached the limit of {limit:,} {what} (--max-{what})"
            rejects += refusals(events.filter(over), f"too_many_{what}", fault)
            valid &= ~over
            rows = np.flatnonzero(valid)
        columns = {"first": ids[0], "second": ids[1]} | {name: numbers(events, own) for name, own in self.kind.columns}
        if len(rows) < count:
            columns = {name: column[rows] for name, column in columns.items()}
        admitted = Admitted(columns, rows, valid, rejects, Counter())
        if events["id"].null_count == count:
            return admitted
        fresh, named = np.ones(len(rows), np.bool_), events["id"].is_valid().to_numpy(zero_copy_only=False)[rows]
        fresh[named] = self.recent_ids.fresh(text_buffers(events["id"].take(rows[named])))
        return admitted.only(fresh, "duplicate")

    def save(self) -> State:
        return {"names": self.names.save(), "recent_ids": self.recent_ids.save()}

    def load(self, state: State) -> None:
        self.names.load(state["names"])
        self.recent_ids.load(state["recent_ids"])
