"""Reads a series of in-memory tables as parts of one feed, all in the same way."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.conventions import (
    SAMPLE_ROWS,
    learn_conventions,
    learn_dates,
    result_codes,
    result_words,
)
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk, flat_table, text_table
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.reading.values.results import result
from shiftwatch.connectors.reading.values.validate import Games, validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading

_MAX_REMEMBERED = 100
"""The limit on remembered sets of column names, and on a result column's words, in case they never repeat."""
_ORIGIN = "data"
_WITHOUT_IDS = ("id", "")
"""The entry of `Reading.mapping` that turns event ids off."""


@dataclass(frozen=True)
class _Columns:
    """How tables with one set of column names are read."""

    layout: Layout
    compact_dates: bool
    serial_times: bool
    without_ids: bool
    sample: dict[str, list[str | None]] | None
    """The rows so far, as text. The layout is learnt again with each table, until there are `SAMPLE_ROWS` rows."""


@dataclass(frozen=True)
class Learnt:
    """The columns, result codes and date order that have been learnt from a feed's tables so far."""

    columns: dict[frozenset[str], _Columns] = field(default_factory=dict)
    words: dict[str, set[str]] = field(default_factory=dict)
    """The words seen in each result column, by the column's name."""
    day_first: bool | None = None


@dataclass(frozen=True, kw_only=True)
class TableFeed(Learnt):
    """Reads each table by what it has learnt from the earlier ones.

    A table that shows earlier rows to have been misread is refused. So the events are those of one large table.
    """

    given: Reading
    """The user's options, which override anything that is learnt."""

    def read(self, table: pa.Table) -> tuple[Batch, "TableFeed"]:
        """Returns the table's events, and a feed that has also learnt from this table."""
        key = frozenset((table := flat_table(table)).column_names)
        known = self.columns.get(key)
        feed = self if known and known.sample is None else self._with_columns(table, known)
        chunk = feed._chunk(table)
        if feed.day_first is None:
            feed = replace(feed, day_first=learn_dates(iter([chunk]), _ORIGIN, self.given).day_first)
        if not self.given.results and (coded := result_words(chunk.rows[0])):
            feed = feed._with_words(*coded)
        if known and known.sample is not None and known.layout != feed.columns[key].layout:
            remedy = "name the columns in map, or make the first table larger"
            self._check_agreement(_as_table(known.sample), feed, "columns", remedy)
        if known and known.sample is not None and known.without_ids != feed.columns[key].without_ids:
            self._check_agreement(
                _as_table(known.sample), feed, "ids", 'give map={"id": ""}, or name their column in map'
            )
        return feed._validated(chunk, key), feed

    def reading_for(self, names: Collection[str]) -> Reading:
        """Returns the options for reading events whose fields have these names."""
        codes = (result_codes(column, words, _ORIGIN) for column, words in self.words.items() if column in names)
        day_first = self.day_first if self.given.day_first is None else self.given.day_first
        return replace(self.given, results=self.given.results or next(codes, ()), day_first=day_first)

    def to_store(self) -> Learnt:
        """What has been learnt, without the layouts that a preset gave, since the preset will give those again."""
        columns = {names: known for names, known in self.columns.items() if not known.layout.preset}
        return Learnt(columns, self.words, self.day_first)

    def _with_columns(self, table: pa.Table, known: _Columns | None) -> "TableFeed":
        if known and known.sample is not None:
            table = pa.concat_tables([_as_table(known.sample), text_table(table).select(list(known.sample))])
        chunk = arrow_chunk(table, _ORIGIN, 1, self.given)
        reading, _ = learn_conventions(iter([chunk]), _ORIGIN, self.reading_for(table.column_names))
        sample = text_table(table).to_pydict() if len(table) < SAMPLE_ROWS else None
        conventions = reading.compact_dates, reading.serial_times, _WITHOUT_IDS in reading.mapping
        learnt = _Columns(chunk.rows[0].layout, *conventions, sample)
        columns = dict(list(self.columns.items())[-_MAX_REMEMBERED:]) | {frozenset(table.column_names): learnt}
        return replace(self, columns=columns, day_first=reading.day_first)

    def _with_words(self, column: str, words: set[str]) -> "TableFeed":
        earlier = self.words.get(column, set())
        words = set(sorted(earlier | words, key=lambda word: (len(word), word))[:_MAX_REMEMBERED])
        before, after = (dict(result_codes(column, own, _ORIGIN)) for own in (earlier, words))
        if any(_meaning(word, before) != _meaning(word, after) for word in earlier):
            raise _misread("results", 'say what the codes mean, as in results="first=1,second=2,draw=0"')
        return replace(self, words={**self.words, column: words})

    def _chunk(self, table: pa.Table) -> Chunk:
        return arrow_chunk(table, _ORIGIN, 1, self.given, self.columns[frozenset(table.column_names)].layout)

    def _validated(self, chunk: Chunk, names: frozenset[str]) -> Batch:
        known, reading = self.columns[names], self.reading_for(names)
        mapping = reading.mapping + (_WITHOUT_IDS,) * known.without_ids
        reading = replace(reading, compact_dates=known.compact_dates, serial_times=known.serial_times, mapping=mapping)
        return validate(chunk, reading, Games())

    def _check_agreement(self, rows: pa.Table, later: "TableFeed", subject: str, remedy: str) -> None:
        """Raises InputError if the feed `later` reads the earlier `rows` differently from this feed."""
        names = frozenset(rows.column_names)
        before, after = (feed._validated(feed._chunk(rows), names).events for feed in (self, later))
        # Ids change nothing until one is repeated.
        if all(pc.count_distinct(own["id"]).as_py() == pc.count(own["id"]).as_py() for own in (before, after)):
            before, after = before.drop_columns("id"), after.drop_columns("id")
        # As text, since a margin of NaN equals nothing.
        if repr(before.to_pylist()) != repr(after.to_pylist()):
            raise _misread(subject, remedy)


def _as_table(sample: Mapping[str, list[str | None]]) -> pa.Table:
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in sample.items()})


def _meaning(word: str, codes: Mapping[str, int | None]) -> str:
    """Returns a result word's outcome as text for comparing, since the NaN of an unplayed match equals nothing."""
    with suppress(ValueError):
        return str(float(result(word, codes)))
    return "rejected"


def _misread(subject: str, remedy: str) -> InputError:
    fault = f"these rows show that the {subject} of earlier tables were misread"
    return InputError(f"{_ORIGIN}: {fault}. Start a new Monitor, and {remedy}")
