"""The way into a stream: names become ids, and what cannot or should not count is set aside."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.batch import EDGE, Batch, numbers, refusals, text_buffers
from shiftwatch.core.arrays import Flags, Ids, Ints
from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.names import UNKNOWN, NameTable, RecentNames
from shiftwatch.core.results import ModelName
from shiftwatch.monitor.settings import InputSettings

RECENT_IDS = 100_000


def model_for(events: pa.RecordBatch, settings: InputSettings) -> ModelName:
    """A stream's first event decides, unless the user has."""
    return settings.model or ("directed" if events["outcome"][0].as_py() == EDGE else "bradley-terry")


def name_limit(model: ModelName, settings: InputSettings) -> int:
    return settings.max_teams if model == "bradley-terry" else settings.max_nodes


def only(rows: Ints, kept: Flags, reason: str, notes: Batch) -> Ints:
    """The rows that a filter kept. The others are noted as skipped."""
    if kept.all():
        return rows
    notes.skipped += Counter({reason: len(rows) - int(kept.sum())})
    return rows[kept]


@dataclass(frozen=True)
class Admitted:
    """`valid` marks the events that were not refused, and `kept` those of them that are no repeats."""

    first: Ids
    second: Ids
    valid: Flags
    kept: Flags

    def matches(self, events: pa.RecordBatch) -> Matches:
        return Matches(self.first, self.second, numbers(events, "outcome"), numbers(events, "home"))[self.kept]


class Intake:
    STORED = ("names", "recent_ids")

    def __init__(self, model: ModelName) -> None:
        self.model = model
        self.names, self.recent_ids = NameTable(), RecentNames(RECENT_IDS)

    def admit(self, events: pa.RecordBatch, limit: int, notes: Batch) -> Admitted:
        """What is refused or skipped goes into `notes`."""
        count, of_edges = len(events), self.model != "bradley-terry"
        valid = (numbers(events, "outcome") == EDGE) == of_edges
        if not valid.all():
            fault = f"it is {'a match' if of_edges else 'an edge'}, but its stream has the {self.model} model"
            notes.rejects += refusals(events.filter(~valid), "wrong_kind", fault)
        rows, ids = np.flatnonzero(valid), np.zeros((2, count), np.int32)
        # Ids go by order of appearance, event after event, so that they do not depend on where batches end.
        names = pa.concat_arrays([events["first"], events["second"]]).take(np.add.outer(rows, [0, count]).ravel())
        ids[:, rows if len(rows) < count else slice(None)] = self.names.ids(text_buffers(names), limit).reshape(-1, 2).T
        if ids.min(initial=0) == UNKNOWN:
            over, what = (ids == UNKNOWN).any(axis=0), "nodes" if of_edges else "teams"
            fault = f"its stream has reached the limit of {limit:,} {what} (--max-{what})"
            notes.rejects += refusals(events.filter(over), f"too_many_{what}", fault)
            valid &= ~over
        kept = valid.copy()
        if events["id"].null_count < count:
            rows = np.flatnonzero(valid & events["id"].is_valid().to_numpy(zero_copy_only=False))
            kept[rows] = self.recent_ids.fresh(text_buffers(events["id"].take(rows)))
            notes.skipped += Counter(duplicate=int(valid.sum() - kept.sum()))
        return Admitted(ids[0], ids[1], valid, kept)
