"""Decoded rows, and the record of which rows validation has skipped or rejected."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import ValidationError

from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.wire.batch import Batch, Reject
from shiftwatch.connectors.wire.events import NOT_TEXT
from shiftwatch.connectors.wire.rejects import rejects_of
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints

_MAX_SHOWN_CHARS = 60
"""The most characters of a bad value that a message quotes."""


@dataclass(frozen=True)
class Rows:
    """Decoded rows that share a layout. `origin`, `places` and `items` locate each row in the input."""

    layout: Layout
    column: Callable[[str], pa.StringArray]
    """Returns the named column as text, which is empty where a row has no value."""
    data: Callable[[int], bytes]
    """Returns a row's bytes, for its dead letter."""
    origin: str
    places: Ints
    items: Ids | None = None
    open_ended: bool = False
    """Whether rows may have any fields, as in JSON, rather than a table's fixed columns."""

    @property
    def item_numbers(self) -> Ids:
        return np.zeros(len(self.places), np.int32) if self.items is None else self.items


@dataclass(frozen=True)
class Chunk:
    """A decoder's output for a piece of input: its rows by layout, its rejects, and counts of skipped rows."""

    rows: list[Rows] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)


def as_mask(column: pa.BooleanArray) -> Flags:
    return np.asarray(column.to_numpy(zero_copy_only=False))


class RowChecker:
    """Parses the cells of some rows, and tracks which rows are still `usable`.

    A row that is skipped or rejected is recorded in `batch` once, with the first reason.
    """

    def __init__(self, rows: Rows, batch: Batch) -> None:
        self.rows = rows
        self.batch = batch
        self.fields = dict(rows.layout.fields)
        self.count = len(rows.places)
        self.items = rows.item_numbers
        self.usable = np.ones(self.count, np.bool_)

    def text(self, name: str) -> pa.StringArray:
        return self.rows.column(self.fields[name])

    def words(self, name: str) -> pa.StringArray:
        """A field's cells, trimmed, with JSON's true and false as text."""
        return pc.utf8_trim_whitespace(pc.utf8_ltrim(self.text(name), NOT_TEXT))

    def numbers(
        self,
        name: str,
        parse: Callable[[str], float],
        reason: str | None,
        text: pa.StringArray = None,
        among: Flags | bool = True,
    ) -> Array:
        """Parses the field `name`, or `text` in its place, into a number per row, as `distinct` does. NaN is none."""
        if name not in self.fields:
            return np.full(self.count, np.nan)
        text = pc.utf8_ltrim(self.text(name), NOT_TEXT) if text is None else text
        values, codes = self.distinct(self.fields[name], text, parse, reason, among)
        return np.array(values, np.float64)[codes]

    def distinct(
        self,
        column: str,
        text: pa.StringArray,
        parse: Callable[[str], Any],
        reason: str | None,
        among: Flags | bool = True,
    ) -> tuple[list[Any], Ids]:
        """Parses each distinct value of `text` once. Returns the results, and each row's index into them.

        A value that does not parse gives None. With a `reason`, its rows are rejected too, if they are in `among`.
        """
        encoded = text.dictionary_encode()
        values = []
        faults = {}
        for code, value in enumerate(encoded.dictionary.to_pylist()):
            try:
                values.append(parse(value))
            except ValueError as error:
                shown = value.lstrip(NOT_TEXT)[:_MAX_SHOWN_CHARS] + ("…" if len(value) > _MAX_SHOWN_CHARS else "")
                cause: object = error
                if isinstance(error, ValidationError):
                    cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                faults[code] = f'{column} is "{shown}"; {cause}', value
                values.append(None)
        codes = encoded.indices.to_numpy()
        if faults and reason:
            self.reject(np.isin(codes, list(faults)) & among, reason, column, lambda row: faults[codes[row]])
        return values, codes

    def skip(self, rows: Flags, reason: str) -> None:
        if count := np.count_nonzero(rows & self.usable):
            self.batch.skipped[reason] += int(count)
            self.usable &= ~rows

    def reject(self, rows: Flags, reason: str, column: str | None, fault: Callable[[int], tuple[str, str]]) -> None:
        """Rejects the usable rows in the mask `rows`. `fault` gives a row's message and its bad value in `column`."""
        chosen = np.flatnonzero(rows & self.usable)
        if not len(chosen):
            return
        self.batch.rejects += rejects_of(
            self.rows.origin,
            self.rows.places[chosen],
            self.items[chosen],
            reason=reason,
            fault=lambda k: fault(chosen[k]),
            data=lambda start, _: self.rows.data(chosen[start]),
            column=column,
        )
        self.usable[chosen] = False
