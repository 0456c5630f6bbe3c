"""Converts rows to edges."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import EDGE_SIDES
from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values.lists import EMPTY_LIST, NO_TARGET
from shiftwatch.connectors.reading.values.names import ids_of, names_of, renamed, skip_placeholders
from shiftwatch.connectors.wire.batch import NO_OUTCOME, ROLE_SEPARATOR
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.kept import kept_column
from shiftwatch.core.status import FINAL


def edges_of(checker: RowChecker, reading: Reading, shared: Mapping[str, Any], has_lists: bool) -> dict[str, Any]:
    """Reads the rows as edges. `shared` has the columns of any kind of event. Returns the further ones of a batch."""
    layout = checker.rows.layout
    checker.skip(shared["status"] != FINAL, "not_new")
    if layout.posts or has_lists:
        no_target = pa.array([EMPTY_LIST, ""] if layout.posts else [EMPTY_LIST])
        checker.skip(as_mask(pc.is_in(checker.text("target"), no_target)), "not_an_edge")
        checker.skip(as_mask(pc.equal(checker.text("target"), NO_TARGET)), "no_target")
    columns: dict[str, Any] = {"outcome": np.full(checker.count, NO_OUTCOME, np.int8)}
    for side, column in zip(EDGE_SIDES, ("first", "second"), strict=True):
        skip_placeholders(checker, checker.text(side), reading)
        names = names_of(checker, side, reading)
        ids = ids_of(checker, side, names, reading)
        if ids.null_count < len(ids) and not layout.preset:
            # Sources and targets may be numbered apart, as users and pages are.
            ids = pc.binary_join_element_wise(side, ids, ROLE_SEPARATOR)
        columns[column] = renamed(names, reading)
        columns[f"{column}_id"] = ids
    if reading.keep:
        kept = dict(layout.kept)
        columns["kept"] = kept_column({name: checker.rows.column(kept.get(name, name)) for name in reading.keep})
    return columns
