"""Rows of text to a batch of events.

A column is checked whole where it is plainly good. Otherwise each distinct value is judged once.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import EDGE_SIDES, LOGGED, MATCHUP
from shiftwatch.connectors.reading.rows import Chunk, Rows, Sieve, flags
from shiftwatch.connectors.reading.values.filters import keep_matching
from shiftwatch.connectors.reading.values.lists import MOST_PER_ROW, NOBODY, spread_lists
from shiftwatch.connectors.reading.values.matches import MatchColumns, matches_of
from shiftwatch.connectors.reading.values.names import names_of, renamed
from shiftwatch.connectors.reading.values.timestamps import times_of
from shiftwatch.connectors.wire.batch import NO_OUTCOME, SCHEMA, Batch, labels
from shiftwatch.connectors.wire.events import ABSENT, DEFAULT_STREAM, Reading
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.units import NO_TIME

Games = Counter[tuple[str, bool]]
"""Of a file with a row per team: how often each game has been seen from each side."""
_MOST_WEIGHED = 20_000_000


def validate(chunk: Chunk, reading: Reading, games: Games | None = None) -> Batch:
    batch = Batch(rejects=list(chunk.rejects), skipped=+chunk.skipped)
    parts = [_events(rows, reading, batch, games) for rows in chunk.rows if len(rows.places)]
    if len(parts) > 1:
        batch.events = pa.concat_batches(parts).sort_by([("place", "ascending"), ("item", "ascending")])
    elif parts:
        batch.events = parts[0]
    batch.rejects.sort(key=lambda reject: (reject.place, reject.item))
    return batch


def validate_all(chunks: Iterable[Chunk], reading: Reading) -> Iterator[tuple[Chunk, Batch]]:
    """The chunks of one input, each with its batch."""
    games = Games()
    return ((chunk, validate(chunk, reading, games)) for chunk in chunks)


def _events(rows: Rows, reading: Reading, batch: Batch, games: Games | None) -> pa.RecordBatch:
    sieve, layout = Sieve(spread := spread_lists(rows, reading), batch), rows.layout
    count, played = sieve.count, None
    batch.doubts += layout.doubts
    keep_matching(sieve, reading)
    if layout.sides == EDGE_SIDES:
        if layout.posts or spread is not rows:
            sieve.skip(flags(pc.is_in(sieve.text("target"), pa.array([NOBODY, ""][: 1 + layout.posts]))), "not_an_edge")
        parties = [renamed(names_of(sieve, side, reading), reading) for side in EDGE_SIDES]
        body = [
            *parties,
            np.full(count, NO_OUTCOME, np.int8),
            np.zeros(count, np.int8),
            np.full(count, np.nan, np.float32),
        ]
    else:
        played = matches_of(sieve, reading)
        body = [played.first, played.second, played.outcomes, played.home, played.margins]
    streams, ids, times = labels(DEFAULT_STREAM, count), pa.nulls(count, pa.string()), times_of(sieve, reading)
    if "stream" in sieve.fields:
        text = sieve.text("stream")
        text = text if spread is rows else pc.if_else(pc.equal(text, NOBODY), "", text)
        streams = _or_null(renamed(names_of(sieve, "stream", reading, text, optional=True), reading))
        streams = streams.fill_null(DEFAULT_STREAM).dictionary_encode()
    if "id" in sieve.fields and ("id", "") not in reading.mapping:
        ids = _or_null(names_of(sieve, "id", reading, optional=True))
    if played and layout.sides in (LOGGED, MATCHUP):
        ids = pc.coalesce(ids, _game_ids(played, times, sieve, games))
    weights = _weights(sieve) if "weight" in sieve.fields else None
    where = (labels(rows.origin, count), spread.places, sieve.items)
    events = pa.record_batch([streams, *body, times, ids, *where], schema=SCHEMA)
    if weights is not None:
        return _repeated(events, weights * sieve.alive, rows.origin)
    return events if sieve.alive.all() else events.filter(sieve.alive)


def _or_null(names: pa.StringArray) -> pa.StringArray:
    return pc.if_else(pc.equal(names, ""), None, names)


def _game_ids(played: MatchColumns, times: Ints, sieve: Sieve, games: Games | None) -> pa.StringArray:
    """The two rows of one game get one id. A second game of that day with the same result gets another."""
    ids: list[str | None] = []
    columns = (times, played.first, played.second, played.outcomes, played.margins + 0.0)
    for alive, turned, *game in zip(sieve.alive, played.turned, *(column.tolist() for column in columns), strict=True):
        key, seen = repr(game), Games() if games is None else games
        seen[key, turned] += bool(alive)
        ids.append(None if game[0] == NO_TIME else f"{key} {seen[key, turned]}")
    if None in ids:
        sieve.batch.doubts.append("with no date or game id, a game that has a row for each team counts twice")
    return pa.array(ids, pa.string())


def _weight(text: str) -> float:
    try:
        weight = 1.0 if text.strip().lower() in ABSENT else float(text)
    except ValueError:
        weight = -1.0
    if not (0 <= weight <= MOST_PER_ROW and weight.is_integer()):
        raise ValueError(f"expected a count from 0 to {MOST_PER_ROW:,}")
    return weight


def _weights(sieve: Sieve) -> Ints:
    weights = np.nan_to_num(sieve.numbers("weight", _weight, "invalid_weight"), nan=1).astype(np.int64)
    sieve.skip(weights == 0, "weightless")
    return weights


def _repeated(events: pa.RecordBatch, weights: Ints, origin: str) -> pa.RecordBatch:
    if (total := int(weights.sum())) > _MOST_WEIGHED:
        raise InputError(
            f"{origin}s with weights that add up to {total:,} are past the limit of {_MOST_WEIGHED:,} at once"
        )
    events = events.take(np.repeat(np.arange(len(weights)), weights))
    turns = pa.array(np.arange(total) - np.repeat(np.cumsum(weights) - weights, weights)).cast(pa.string())
    return events.set_column(SCHEMA.get_field_index("id"), "id", pc.binary_join_element_wise(events["id"], turns, "#"))
