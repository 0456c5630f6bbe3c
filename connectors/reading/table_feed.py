"""Tables in memory that are parts of one feed, and so must all be read in the same way."""

from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.conventions import SAMPLE_ROWS, learn_conventions
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk, flat_table, text_table
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.values.validate import Games, validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import State

# Sets of column names. It bounds the memory of a caller whose columns never repeat.
_MOST_REMEMBERED = 100
_ORIGIN = "data"
_WITHOUT_IDS = ("id", "")


@dataclass(frozen=True)
class Conventions:
    """How tables with these columns are read, and the first rows, as text, from which that was learnt."""

    sample: pa.Table
    reading: Reading
    layout: Layout

    def read(self, table: pa.Table) -> Batch:
        return validate(arrow_chunk(table, _ORIGIN, 1, self.reading, self.layout), self.reading, Games())


class TableFeed:
    """Learns the meaning of the columns from the feed's first rows, in however many tables those come.

    If later rows show that earlier ones were misread, they are refused. So the events are those of one large table.
    """

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._known: dict[tuple[str, ...], Conventions] = {}

    def conventions_for(self, table: pa.Table) -> Conventions:
        """Those of the earlier tables and this one together. Nothing changes until they are given to `remember`."""
        table = flat_table(table)
        earlier = self._known.get(tuple(table.column_names))
        if earlier and len(earlier.sample) >= SAMPLE_ROWS:
            return earlier
        rows = pa.concat_tables([earlier.sample, text_table(table)]) if earlier else table
        chunk = arrow_chunk(rows, _ORIGIN, 1, self.reading)
        reading, _ = learn_conventions(iter([chunk]), _ORIGIN, self.reading)
        conventions = Conventions(text_table(rows[:SAMPLE_ROWS]), reading, chunk.rows[0].layout)
        if earlier:
            _check_agreement(earlier, conventions)
        return conventions

    def remember(self, conventions: Conventions) -> None:
        self._known[tuple(conventions.sample.column_names)] = conventions
        if len(self._known) > _MOST_REMEMBERED:
            del self._known[next(iter(self._known))]

    def save(self) -> list[State]:
        return [
            {
                "columns": known.sample.column_names,
                "cells": [column.to_pylist() for column in known.sample.columns],
                "results": known.reading.results,
                "day_first": known.reading.day_first,
                "compact_dates": known.reading.compact_dates,
                "without_ids": _WITHOUT_IDS in known.reading.mapping,
            }
            for known in self._known.values()
        ]

    def load(self, states: list[State]) -> None:
        """What the user now says of the input comes before what was learnt."""
        given = self.reading
        for state in states:
            sample = pa.table([pa.array(cells, pa.string()) for cells in state["cells"]], state["columns"])
            reading = replace(
                given,
                results=given.results or tuple(map(tuple, state["results"])),
                day_first=state["day_first"] if given.day_first is None else given.day_first,
                compact_dates=state["compact_dates"],
                mapping=given.mapping + (_WITHOUT_IDS,) * (state["without_ids"] and "id" not in dict(given.mapping)),
            )
            # With another map, these columns may no longer be events at all.
            with suppress(InputError):
                self.remember(Conventions(sample, reading, arrow_chunk(sample, _ORIGIN, 1, given).rows[0].layout))


def _check_agreement(earlier: Conventions, later: Conventions) -> None:
    if (earlier.reading, earlier.layout) == (later.reading, later.layout):
        return
    before, after = (conventions.read(earlier.sample).events for conventions in (earlier, later))
    # Ids change nothing until one is repeated.
    if all(pc.count_distinct(own["id"]).as_py() == pc.count(own["id"]).as_py() for own in (before, after)):
        before, after = before.drop_columns("id"), after.drop_columns("id")
    # As text, since a margin of NaN equals nothing.
    if repr(before.to_pylist()) == repr(after.to_pylist()):
        return
    if earlier.reading.results != later.reading.results:
        subject, remedy = "results", 'say what the codes mean, as in results="first=1,second=2,draw=0"'
    elif earlier.reading.day_first != later.reading.day_first:
        subject, remedy = "dates", "give date_order"
    elif earlier.reading.mapping != later.reading.mapping:
        subject, remedy = "ids", 'give map={"id": ""} to do without them, or name their column in map'
    else:
        subject, remedy = "columns", "name the columns in map, or make the first table larger"
    raise InputError(
        f"{_ORIGIN}: these rows show that the {subject} of the {len(earlier.sample):,} rows in earlier tables were "
        f"misread. Start a new Monitor, and {remedy}"
    )
