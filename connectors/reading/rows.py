"""Decoded rows, and the tally of which of them are still to be used."""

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
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints

_LONGEST_SHOWN = 60


@dataclass(frozen=True)
class Rows:
    """Decoded rows with one layout. A column is text, and empty where a row has no value."""

    layout: Layout
    column: Callable[[str], pa.StringArray]
    data: Callable[[int], bytes]
    origin: str
    places: Ints
    items: Ids | None = None
    open_ended: bool = False


@dataclass(frozen=True)
class Chunk:
    """What a decoder made of some input."""

    rows: list[Rows] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)


def flags(column: pa.BooleanArray) -> Flags:
    return np.asarray(column.to_numpy(zero_copy_only=False))


class Sieve:
    """A row stays `alive` until it is skipped or rejected, which is noted in `batch` once."""

    def __init__(self, rows: Rows, batch: Batch) -> None:
        self.rows, self.batch, self.fields, self.count = rows, batch, dict(rows.layout.fields), len(rows.places)
        self.items = np.zeros(self.count, np.int32) if rows.items is None else rows.items
        self.alive = np.ones(self.count, np.bool_)

    def text(self, name: str) -> pa.StringArray:
        return self.rows.column(self.fields[name])

    def numbers(
        self, name: str, parse: Callable[[str], float], reason: str | None, text: pa.StringArray = None
    ) -> Array:
        """A number per row, and NaN where there is none."""
        if name not in self.fields:
            return np.full(self.count, np.nan)
        text = pc.utf8_ltrim(self.text(name), NOT_TEXT) if text is None else text
        values, codes = self.distinct(
            self.fields[name], text, parse, None if name in self.rows.layout.guessed else reason
        )
        return np.array(values, np.float64)[codes]

    def distinct(
        self,
        column: str,
        text: pa.StringArray,
        parse: Callable[[str], Any],
        reason: str | None,
        among: Flags | bool = True,
    ) -> tuple[list[Any], Ids]:
        """Each distinct value is judged once. One that is not understood is None; with a `reason` it costs its rows."""
        encoded, values, faults = text.dictionary_encode(), [], {}
        for code, value in enumerate(encoded.dictionary.to_pylist()):
            try:
                values.append(parse(value))
            except ValueError as error:
                shown = value.lstrip(NOT_TEXT)[:_LONGEST_SHOWN] + "…" * (len(value) > _LONGEST_SHOWN)
                cause = (
                    error.errors()[0]["msg"].removeprefix("Value error, ")
                    if isinstance(error, ValidationError)
                    else error
                )
                faults[code] = f'{column} is "{shown}"; {cause}', value
                values.append(None)
        codes = encoded.indices.to_numpy()
        if faults and reason:
            self.reject(np.isin(codes, list(faults)) & among, reason, column, lambda row: faults[codes[row]])
        return values, codes

    def skip(self, rows: Flags, reason: str) -> None:
        self.batch.skipped += Counter({reason: int((rows & self.alive).sum())})
        self.alive &= ~rows

    def reject(self, rows: Flags, reason: str, column: str | None, fault: Callable[[int], tuple[str, str]]) -> None:
        """`fault` gives a row's message, and the value in `column` that it is about."""
        for row in np.flatnonzero(rows & self.alive).tolist():
            place, (message, value) = (self.rows.origin, int(self.rows.places[row]), int(self.items[row])), fault(row)
            self.batch.rejects.append(Reject(*place, reason, message, self.rows.data(row), column, value))
            self.alive[row] = False
