"""Each competitor's offset in each context that it has played in, such as a surface, a map or a track."""

from typing import Annotated, Any

import numpy as np

from shiftwatch.core.native.arrays import Array, Ids, Ints, Table, grown, row_type
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import Renumbering, Stateful

OFFSET = row_type(key=np.int64, mean=np.float64, precision=np.float64)
"""A normal belief about one offset.

`key` joins the two ids, and `precision` is what results have added to the prior's.
"""


class ContextOffsets(Stateful):
    """A table with an `OFFSET` row for each pair of a competitor and a context.

    Memory grows only with the pairs seen.
    """

    table: Annotated[Table, OFFSET]

    def __init__(self) -> None:
        self.table, self._rows = np.zeros(0, OFFSET), dict[int, int]()

    def rows(self, competitors: Ids, contexts: Ids) -> Ints:
        """The row of each pair, or `NO_NAME` where either id is. The arrays are broadcast, and new pairs get rows."""
        given = (competitors != NO_NAME) & (contexts != NO_NAME)
        rows = np.full(given.shape, NO_NAME, np.int64)
        if given.any():
            keys = (competitors.astype(np.int64) << 32 | contexts)[given]
            rows[given] = [self._rows.setdefault(key, len(self._rows)) for key in keys.tolist()]
            self.table = grown(self.table, len(self._rows))
            self.table["key"][rows[given]] = keys
        return rows

    def learnt(self) -> tuple[Ints, Ints, Array]:
        """The competitor, the context and the offset of each pair that has had a result."""
        table = self.table[self.table["precision"] > 0]
        return table["key"] >> 32, table["key"] & 0xFFFFFFFF, table["mean"]

    def renumber(self, renumbering: Renumbering) -> None:
        """Renumbers both ids in each key, and drops the pairs that have lost either."""
        table = self.table[: len(self._rows)]
        competitors = renumbering.ids(table["key"] >> 32).astype(np.int64)
        contexts = renumbering.ids(table["key"] & 0xFFFFFFFF)
        table["key"] = competitors << 32 | contexts
        self.table = table[(competitors != NO_NAME) & (contexts != NO_NAME)]
        self.after_load()

    def values_to_save(self) -> dict[str, Any]:
        return {"table": self.table[: len(self._rows)]}

    def after_load(self) -> None:
        self._rows = {key: row for row, key in enumerate(self.table["key"].tolist())}
