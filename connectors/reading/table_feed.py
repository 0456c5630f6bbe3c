"""Reads a series of in-memory tables as parts of one feed, all in the same way."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.conventions import learn_conventions, learn_dates, result_codes, result_words
from shiftwatch.connectors.reading.diagnostics.checks import check_event_ids
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk, flat_table
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Rows
from shiftwatch.connectors.reading.values.results import result
from shiftwatch.connectors.reading.values.validate import Games, validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading

_MAX_REMEMBERED = 100
"""The limit on remembered sets of column names, and on a result column's words, in case they never repeat."""
_ORIGIN = "data"


@dataclass(frozen=True)
class _Columns:
    """How tables with one set of column names are read."""

    layout: Layout
    compact_dates: bool
    serial_times: bool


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

    A table that shows earlier results to have been misread is refused. So the events are those of one large table.
    """

    given: Reading
    """The user's options, which override anything that is learnt."""

    def read(self, table: pa.Table) -> tuple[Batch, "TableFeed"]:
        """Returns the table's events, and a feed that has also learnt from this table."""
        table = flat_table(table)
        names = frozenset(table.column_names)
        known = self.columns.get(names)
        # Until a table has shown a date, a later one may.
        is_settled = known is not None and known.layout.has_time
        chunk = arrow_chunk(table, _ORIGIN, 1, self.given, known.layout if known and is_settled else None)
        if known and not known.layout.blank_is_home and _has_away_marks(chunk.rows[0]):
            raise InputError(
                f"{_ORIGIN}: an @ in these rows shows that the home games of earlier tables were misread. "
                "Start a new Monitor, with a first table that has an away game too"
            )
        feed = self
        if not known or not is_settled:
            reading = learn_conventions(iter([chunk]), _ORIGIN, self.reading_for(names))
            known = _Columns(chunk.rows[0].layout, reading.compact_dates, reading.serial_times)
            if len(table):
                columns = dict(list(self.columns.items())[-_MAX_REMEMBERED:]) | {names: known}
                feed = replace(self, columns=columns, day_first=reading.day_first)
        if feed.day_first is None:
            feed = replace(feed, day_first=learn_dates(iter([chunk]), _ORIGIN, self.given).day_first)
        if not self.given.results and (coded := result_words(chunk.rows[0])):
            feed = feed._with_words(*coded)
        reading = replace(feed.reading_for(names), compact_dates=known.compact_dates, serial_times=known.serial_times)
        check_event_ids(chunk.rows[0])
        return validate(chunk, reading, Games()), feed

    def reading_for(self, names: Collection[str]) -> Reading:
        """Returns the options for reading events whose fields have these names."""
        codes = (result_codes(column, words, _ORIGIN) for column, words in self.words.items() if column in names)
        day_first = self.day_first if self.given.day_first is None else self.given.day_first
        return replace(self.given, results=self.given.results or next(codes, ()), day_first=day_first)

    def to_store(self) -> Learnt:
        """What has been learnt, without the layouts that a preset gave, since the preset will give those again."""
        columns = {names: known for names, known in self.columns.items() if not known.layout.preset}
        return Learnt(columns, self.words, self.day_first)

    def _with_words(self, column: str, words: set[str]) -> "TableFeed":
        earlier = self.words.get(column, set())
        words = set(sorted(earlier | words, key=lambda word: (len(word), word))[:_MAX_REMEMBERED])
        before, after = (dict(result_codes(column, own, _ORIGIN)) for own in (earlier, words))
        if any(_meaning(word, before) != _meaning(word, after) for word in earlier):
            raise InputError(
                f"{_ORIGIN}: these rows show that the results of earlier tables were misread. Start a new Monitor, "
                'and say what the codes mean, as in results="first=1,second=2,draw=0"'
            )
        return replace(self, words={**self.words, column: words})


def _has_away_marks(rows: Rows) -> bool:
    columns = [column for field, column in rows.layout.fields if field in ("venue", "opponent")]
    return not rows.layout.preset and any(pc.any(pc.starts_with(rows.column(own), "@")).as_py() for own in columns)


def _meaning(word: str, codes: Mapping[str, int | None]) -> str:
    """Returns a result word's outcome as text for comparing, since the NaN of an unplayed match equals nothing."""
    with suppress(ValueError):
        return str(float(result(word, codes)))
    return "rejected"
