"""Validates rows of text into a batch of events.

A column of ordinary values is checked all at once. In any other column, each distinct value is checked once.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import EDGE_SIDES, MATCHUP, RACE_SIDES, RANKING, TEAM_OPPONENT
from shiftwatch.connectors.reading.rows import Chunk, RowChecker, Rows, as_mask
from shiftwatch.connectors.reading.values.expansion import bounded_parts, parsed_weight, total_expansion
from shiftwatch.connectors.reading.values.filters import keep_matching
from shiftwatch.connectors.reading.values.lists import EMPTY_LIST, NO_TARGET, expand_lists
from shiftwatch.connectors.reading.values.matches import MatchColumns, matches_of
from shiftwatch.connectors.reading.values.names import checked_name, names_of, renamed
from shiftwatch.connectors.reading.values.pairs import pair_rows
from shiftwatch.connectors.reading.values.races import starters_of
from shiftwatch.connectors.reading.values.timestamps import times_of
from shiftwatch.connectors.wire.batch import NO_OUTCOME, SCHEMA, Batch, joined, labels
from shiftwatch.connectors.wire.events import ABSENT, DEFAULT_STREAM, Reading
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.units import NO_TIME

_MAX_HELD_BYTES = 2**30
"""The most that rows may expand to for a caller that needs all their events at once."""


@dataclass
class Games:
    """What is remembered of input that has a row for each team of a game."""

    seen: Counter[tuple[str, bool]] = field(default_factory=Counter)
    """The number of times that each game has been seen from each side."""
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
    parts = [_events(rows, reading, batch, games) for rows in chunk.rows if len(rows.places)]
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


def _events(rows: Rows, reading: Reading, batch: Batch, games: Games | None) -> pa.RecordBatch:
    """Returns the events in rows of one layout, and adds the rejects, skipped rows and warnings to `batch`."""
    if preset := rows.layout.preset:
        reading = replace(reading, split=preset.split, results=preset.results or reading.results)
    checker, layout = RowChecker(expanded := expand_lists(rows, reading), batch), rows.layout
    count, matches, starters = checker.count, None, None
    batch.doubts += layout.doubts
    keep_matching(checker, reading)
    if preset and "pair_by" in preset.data:
        pair_rows(checker, preset.data["pair_by"], games.waiting if games else None)
    if layout.sides == EDGE_SIDES:
        if layout.posts or expanded is not rows:
            no_target = pa.array([EMPTY_LIST, ""] if layout.posts else [EMPTY_LIST])
            checker.skip(as_mask(pc.is_in(checker.text("target"), no_target)), "not_an_edge")
            checker.skip(as_mask(pc.equal(checker.text("target"), NO_TARGET)), "no_target")
        parties = [renamed(names_of(checker, side, reading), reading) for side in EDGE_SIDES]
        outcomes, margins = np.full(count, NO_OUTCOME, np.int8), np.full(count, np.nan, np.float32)
        body = [*parties, outcomes, np.zeros(count, np.int8), margins]
    elif layout.sides in RACE_SIDES:
        starters = starters_of(checker, reading)
        body = [starters.competitors, starters.teams, starters.codes, starters.finished, starters.positions]
    else:
        matches = matches_of(checker, reading)
        body = [matches.first, matches.second, matches.outcomes, matches.home, matches.margins]
    streams, ids, times = labels(DEFAULT_STREAM, count), pa.nulls(count, pa.string()), times_of(checker, reading)
    if "stream" in checker.fields:
        text = checker.text("stream")
        text = text if expanded is rows else pc.if_else(pc.equal(text, EMPTY_LIST), "", text)
        streams = _or_null(renamed(names_of(checker, "stream", reading, text, optional=True), reading))
        streams = streams.fill_null(DEFAULT_STREAM).dictionary_encode()
    if "event" in checker.fields:
        ids = _or_null(names_of(checker, "event", reading, optional=layout.sides == RANKING))
    elif "id" in checker.fields and ("id", "") not in reading.mapping:
        ids = _or_null(names_of(checker, "id", reading, optional=True))
    if matches and layout.sides in (TEAM_OPPONENT, MATCHUP):
        ids = pc.coalesce(ids, _game_ids(matches, times, checker, games))
    weights = _weights(checker) if "weight" in checker.fields else None
    rest = [times, ids, labels(rows.origin, count), expanded.places, checker.items, _contexts(checker, reading)]
    if starters:
        streams, *rest = (pa.array(column).take(starters.rows) for column in (streams, *rest))
        return pa.record_batch([streams, *body, *rest], schema=SCHEMA).filter(checker.usable[starters.rows])
    events = pa.record_batch([streams, *body, *rest], schema=SCHEMA)
    if weights is not None:
        return _repeated(events, weights * checker.usable)
    return events if checker.usable.all() else events.filter(checker.usable)


def _contexts(checker: RowChecker, reading: Reading) -> pa.StringArray:
    """Returns each row's context, or null. Unless the user named the column, a value that is no name is ignored."""
    if "context" not in checker.fields:
        return pa.nulls(checker.count, pa.string())

    def context(cell: str) -> str | None:
        return None if cell.strip().lower() in ABSENT else checked_name(cell, reading)

    reason = None if "context" in checker.rows.layout.guessed else "invalid_name"
    values, codes = checker.distinct(checker.fields["context"], checker.text("context"), context, reason)
    return pa.array(values, pa.string()).take(codes)


def _or_null(names: pa.StringArray) -> pa.StringArray:
    return pc.if_else(pc.equal(names, ""), None, names)


def _game_ids(matches: MatchColumns, times: Ints, checker: RowChecker, games: Games | None) -> pa.StringArray:
    """Makes up ids so that a game's two rows share one. A second game with the same time and result gets another."""
    ids: list[str | None] = []
    columns = (times, matches.first, matches.second, matches.outcomes, matches.margins + 0.0)
    values = (column.tolist() for column in columns)
    for usable, swapped, *game in zip(checker.usable, matches.swapped, *values, strict=True):
        key, seen = repr(game), (games or Games()).seen
        seen[key, swapped] += bool(usable)
        ids.append(None if game[0] == NO_TIME else f"{key} {seen[key, swapped]}")
    if None in ids:
        checker.batch.doubts.append("with no date or game id, a game that has a row for each team counts twice")
    return pa.array(ids, pa.string())


def _weights(checker: RowChecker) -> Ints:
    weights = np.nan_to_num(checker.numbers("weight", parsed_weight, "invalid_weight"), nan=1).astype(np.int64)
    checker.skip(weights == 0, "weightless")
    return weights


def _repeated(events: pa.RecordBatch, weights: Ints) -> pa.RecordBatch:
    """Repeats each event by its weight. The copies' ids end in #0, #1 and so on, so that they are not duplicates."""
    events = events.take(np.repeat(np.arange(len(weights)), weights))
    copies = pa.array(np.arange(len(events)) - np.repeat(np.cumsum(weights) - weights, weights)).cast(pa.string())
    return events.set_column(SCHEMA.get_field_index("id"), "id", pc.binary_join_element_wise(events["id"], copies, "#"))
