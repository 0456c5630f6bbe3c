"""A bounded buffer of columns that have one row per event."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from shiftwatch.core.native.arrays import Array, Immutable, State, columns_of, grown, table_of
from shiftwatch.core.native.state import Renumbering, Stateful


class ColumnBuffer(Stateful):
    """Named columns addressed by event index, from `first` up to `end`.

    Old rows are dropped, but at least the `capacity` events before the last append are kept.
    """

    columns: dict[str, Array]
    first: int
    end: int

    def __init__(
        self,
        capacity: int,
        immutable: bool = False,
        id_columns: Sequence[str] = (),
        row_types: Mapping[str, np.dtype[Any]] | None = None,
    ) -> None:
        """`immutable` promises that no appended row is ever changed, so that a snapshot need not copy the rows.

        `id_columns` are the columns that hold ids, and `row_types` has the type of each column that is a table.
        """
        self.capacity = capacity
        self.immutable = immutable
        self.id_columns = id_columns
        self.row_types = row_types or {}
        self.columns = {}
        self.first = 0
        self.end = 0

    def append(self, rows: Mapping[str, Array], padding: int = 0) -> None:
        """A column of arrays is as wide as its widest row. Other rows are filled out with `padding`."""
        for name, values in rows.items():
            column = self.columns[name] if name in self.columns else values[:0].copy()
            self.columns[name] = _widened(column, values, padding)
        self.extend(count := len(next(iter(rows.values()))))
        for name, values in rows.items():
            self.get(name, self.end - count, self.end)[:] = _widened(values, self.columns[name], padding)

    def extend(self, count: int) -> None:
        """Adds `count` rows, which the caller must fill."""
        # Old rows are dropped only once they exceed half the capacity, so that copying is cheap per event.
        if self.end - self.first > self.capacity * 3 // 2:
            for name, column in self.columns.items():
                # A snapshot may still be reading the old column.
                self.columns[name] = np.empty_like(column)
                self.columns[name][: self.capacity] = column[self.end - self.first - self.capacity :][: self.capacity]
            self.first = self.end - self.capacity
        self.end += count
        self.columns = {name: grown(column, self.end - self.first) for name, column in self.columns.items()}

    def splice(self, start: int, end: int, rows: Mapping[str, Array], padding: int = 0) -> None:
        """Puts other rows, which may be more or fewer, in place of a range."""
        later = {name: self.get(name, end, self.end).copy() for name in self.columns}
        capacity = self.capacity
        # Nothing may be dropped here, or what is kept would depend on the batches.
        self.capacity = 2**60
        self.end = start
        for own in filter(None, (rows, later)):
            self.append(own, padding)
        self.capacity = capacity

    def get(self, name: str, start: int, end: int) -> Array:
        """A view of one column, for the events from `start` up to `end`."""
        if start < self.first:
            raise IndexError(f"event {start} has left the buffer")
        return self.columns[name][start - self.first : end - self.first]

    def item(self, name: str, index: int) -> int:
        """One event's value in a column of whole numbers."""
        if index < self.first:
            raise IndexError(f"event {index} has left the buffer")
        value: int = self.columns[name].item(index - self.first)
        return value

    def referenced_ids(self) -> Iterator[Array]:
        """Rows before the last `capacity` are never read again."""
        for name in self.id_columns if self.columns else ():
            yield self.get(name, max(self.end - self.capacity, self.first), self.end)

    def renumber(self, renumbering: Renumbering) -> None:
        for name in self.id_columns if self.columns else ():
            self.columns[name] = renumbering.ids(self.get(name, self.first, self.end))

    def values_to_save(self) -> dict[str, Any]:
        kind = Immutable if self.immutable else np.ndarray
        used = {name: self.get(name, self.first, self.end).view(kind) for name in self.columns}
        return {"columns": {name: columns_of(rows) if name in self.row_types else rows for name, rows in used.items()}}

    def after_load(self) -> None:
        stored: State = self.columns
        for name, column in stored.items():
            stored[name] = table_of(self.row_types[name], column) if name in self.row_types else np.asarray(column)


def _widened(column: Array, other: Array, padding: int) -> Array:
    """The column itself if its last axis is as long as the other's, or else a padded copy."""
    if column.ndim == 1 or column.shape[-1] >= other.shape[-1]:
        return column
    wider = np.full((*column.shape[:-1], other.shape[-1]), padding, column.dtype)
    wider[..., : column.shape[-1]] = column
    return wider
