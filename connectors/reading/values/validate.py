"""Validates rows of text into a batch of events.

A column of ordinary values is checked all at once. In any other column, each distinct value is checked once.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.aliases import name_key
from shiftwatch.connectors.reading.layout import BY_ID, EDGE_SIDES, RACE_SIDES
from shiftwatch.connectors.reading.rows import Chunk, RowChecker, Rows, as_mask
from shiftwatch.connectors.reading.values import statuses
from shiftwatch.connectors.reading.values.contests import joined_with, labels_of, round_order
from shiftwatch.connectors.reading.values.edges import edges_of
from shiftwatch.connectors.reading.values.expansion import bounded_parts, parsed_weight, repeats_rows, total_expansion
from shiftwatch.connectors.reading.values.filters import keep_matching
from shiftwatch.connectors.reading.values.lists import EMPTY_LIST, expand_lists
from shiftwatch.connectors.reading.values.matches import GamesSeen, matches_of
from shiftwatch.connectors.reading.values.names import names_of, or_null, renamed
from shiftwatch.connectors.reading.values.pairs import pair_rows
from shiftwatch.connectors.reading.values.races import starters_of
from shiftwatch.connectors.reading.values.timestamps import times_of
from shiftwatch.connectors.wire.batch import NO_EVENTS, SCHEMA, Batch, events_of, joined, labels
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading
from shiftwatch.core.native.arrays import Array, Ints
from shiftwatch.core.status import FINAL, VOID
from shiftwatch.core.units import NO_TIME

_MAX_HELD_BYTES = 2**30
"""The most that rows may expand to for a caller that needs all their events at once."""


@dataclass
class Games:
    """What is remembered of input that has a row for each team of a game."""

    seen: GamesSeen = field(default_factory=Counter)
    waiting: dict[str, str] = field(default_factory=dict)
    """For `pair_rows`: the teams whose opponent's row has not come yet."""


def validate(chunk: Chunk, reading: Reading, games: Games | None = None) -> Batch:
    """Returns all of a chunk's events and rejects in one batch. A source uses `validate_parts` instead."""
    if (size := total_expansion(chunk, reading)) > _MAX_HELD_BYTES:
        cause = f"lists and weights expand to {size:,.0f} bytes, past the limit of {_MAX_HELD_BYTES:,} at once"
        raise InputError(f"{chunk.rows[0].origin}s: their {cause}; give fewer at a time")
    return joined(validate_parts(chunk, reading, games))


def validate_parts(chunk: Chunk, reading: Reading, games: Games | None = None) -> Iterator[Batch]:
    """Yields a chunk's events and rejects in batches of a bounded size."""
    return (validate_part(part, reading, games) for part in bounded_parts(chunk, reading))


def validate_part(chunk: Chunk, reading: Reading, games: Games | None = None) -> Batch:
    """Returns the batch of one of `bounded_parts`. `games` carries over between the parts of one input."""
    batch = Batch(rejects=list(chunk.rejects), skipped=+chunk.skipped)
    deletions: list[pa.RecordBatch] = []
    parts = [_events(rows, reading, batch, games, deletions) for rows in chunk.rows if len(rows.places)]
    parts += filter(len, deletions)
    if len(parts) > 1:
        batch.events = pa.concat_batches(parts).sort_by([("place", "ascending"), ("item", "ascending")])
    elif parts:
        batch.events = parts[0]
    batch.rejects.sort(key=lambda reject: (reject.place, reject.item))
    return batch


def validate_all(chunks: Iterable[Chunk], reading: Reading) -> Iterator[tuple[Chunk, Batch]]:
    """Yields each chunk of one input with each of its batches."""
    games = Games()
    return ((chunk, batch) for chunk in chunks for batch in validate_parts(chunk, reading, games))


def _events(
    rows: Rows, reading: Reading, batch: Batch, games: Games | None, deletions: list[pa.RecordBatch]
) -> pa.RecordBatch:
    """Returns the events in rows of one layout. Adds to `deletions`, and the rejects and skipped rows to `batch`."""
    layout = rows.layout
    if layout.preset:
        batch.presets.add(layout.preset.name)
        reading = replace(reading, split=layout.preset.split, results=layout.preset.results or reading.results)
    expanded = expand_lists(rows, reading)
    checker = RowChecker(expanded, batch)
    keep_matching(checker, reading)
    if layout.preset and "pair_by" in layout.preset.data:
        pair_rows(checker, layout.preset.data["pair_by"], games.waiting if games else None)
    columns: dict[str, Any] = {"status": _operations(checker), "id": pa.nulls(checker.count, pa.string())}
    if "id" in checker.fields:
        columns["id"] = or_null(names_of(checker, "id", reading, optional=True))
    if "id" in checker.fields and layout.sides not in (EDGE_SIDES, *RACE_SIDES):
        deletions.append(_bare_deletions(checker, reading, columns))
    if layout.sides == BY_ID:
        checker.reject(checker.usable, "missing_field", None, lambda _: (layout.question, ""))
        return NO_EVENTS
    if layout.sides == EDGE_SIDES:
        columns |= edges_of(checker, reading, columns, has_lists=expanded is not rows)
    else:
        columns |= {name: labels_of(checker, name, reading) for name in ("context", "competition", "season")}
        columns["round"] = checker.numbers("round", round_order, None).astype(np.float32)
    columns |= {"time": times_of(checker, reading), "stream": _streams(checker, reading)}
    columns |= {"origin": labels(rows.origin, checker.count), "place": expanded.places, "item": checker.items}
    if layout.sides in RACE_SIDES:
        chosen, starters = starters_of(checker, reading, columns)
        columns = {name: pa.array(column).take(chosen) for name, column in columns.items()} | starters
        return events_of(columns).filter(checker.usable[chosen])
    if layout.sides != EDGE_SIDES:
        columns |= matches_of(checker, reading, columns, games.seen if games else Counter())
    if repeats_rows(layout):
        return _repeated(events_of(columns), _weights(checker) * checker.usable)
    if "weight" in checker.fields and reading.asks:
        _reject_counts(checker)
    return events_of(columns) if checker.usable.all() else events_of(columns).filter(checker.usable)


def _bare_deletions(checker: RowChecker, reading: Reading, columns: dict[str, Any]) -> pa.RecordBatch:
    """Takes out the rows that take an event back by its id alone, as a database's log of changes does."""
    sides = checker.rows.layout.sides
    is_bare = checker.usable & as_mask(columns["id"].is_valid())
    for side in set(sides) - set(BY_ID):
        is_bare &= as_mask(pc.equal(checker.text(side), ""))
    if not is_bare.any():
        return NO_EVENTS
    is_bare &= (columns["status"] == VOID) | (
        checker.numbers("status", lambda text: statuses.known_status(text) or 0, None) == VOID
    )
    streams = _streams(checker, reading)
    is_bare &= checker.usable
    checker.usable &= ~is_bare
    nobody = pa.repeat("", checker.count)
    ids = joined_with(checker, columns["id"], "game")
    own = {"first": nobody, "second": nobody, "id": ids, "stream": streams, "time": np.full(checker.count, NO_TIME)}
    own |= {"outcome": np.zeros(checker.count, np.int8), "status": np.full(checker.count, VOID, np.int8)}
    own |= {"origin": labels(checker.rows.origin, checker.count), "place": checker.rows.places, "item": checker.items}
    return events_of(own).filter(is_bare)


def _operations(checker: RowChecker) -> Array:
    """Returns VOID for each row that deletes its event, or that only updates an edge, and FINAL for the others."""
    key = name_key(checker.fields.get("operation", ""))
    void = ("delete", "update") if checker.rows.layout.sides == EDGE_SIDES else ("delete",)
    if "operation" in checker.rows.layout.declared and "deleted" not in key:
        key = "operation"
    is_void = checker.numbers("operation", lambda text: statuses.operation(text, key) in void, None) == 1
    return np.where(is_void, VOID, FINAL).astype(np.int8)


def _streams(checker: RowChecker, reading: Reading) -> pa.DictionaryArray:
    if "stream" not in checker.fields:
        return labels(DEFAULT_STREAM, checker.count)
    text = pc.if_else(pc.equal(checker.text("stream"), EMPTY_LIST), "", checker.text("stream"))
    streams = or_null(renamed(names_of(checker, "stream", reading, text, optional=True), reading))
    return streams.fill_null(DEFAULT_STREAM).dictionary_encode()


def _weights(checker: RowChecker) -> Ints:
    weights = np.nan_to_num(checker.numbers("weight", parsed_weight, "invalid_weight"), nan=1).astype(np.int64)
    checker.skip(weights == 0, "weightless")
    return weights


def _reject_counts(checker: RowChecker) -> None:
    """Asks about an edge whose weight may be a count of edges, or may be a strength or a rating."""
    column = checker.fields["weight"]
    remedy = f"{shell_option('--map', f'weight={column}')} if it does, or --map weight= to count each row once"

    def fault(row: int) -> tuple[str, str]:
        return f'{column} is "{checker.words("weight")[row]}", which may count edges; give {remedy}', ""

    weights = checker.numbers("weight", lambda text: float(text.strip() or 1), None)
    checker.reject((weights > 1) & (weights == np.floor(weights)) | (weights == 0), "ambiguous", column, fault)


def _repeated(events: pa.RecordBatch, weights: Ints) -> pa.RecordBatch:
    """Repeats each event by its weight. The copies' ids end in #0, #1 and so on, so that they are not duplicates."""
    events = events.take(np.repeat(np.arange(len(weights)), weights))
    copies = pa.array(np.arange(len(events)) - np.repeat(np.cumsum(weights) - weights, weights)).cast(pa.string())
    return events.set_column(SCHEMA.get_field_index("id"), "id", pc.binary_join_element_wise(events["id"], copies, "#"))
