"""Bounds the bytes that rows expand to through their lists, rankings and weights, before anything is expanded.

A record past the limit is rejected. The others are divided into parts of a bounded size.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import EDGE_SIDES, LINEUPS, LISTS, RANKING, Layout
from shiftwatch.connectors.reading.rows import Chunk, Rows, as_mask
from shiftwatch.connectors.reading.values.lineups import lineup_separator
from shiftwatch.connectors.reading.values.lists import has_brackets, take_rows
from shiftwatch.connectors.wire.batch import Reject, starts_of_runs
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, Reading
from shiftwatch.connectors.wire.rejects import rejects_of
from shiftwatch.core.native.arrays import Array, Ints

MAX_WEIGHT = 100_000
_EVENT_BYTES = 50
"""The size of an event in a batch, without its text."""
_PART_BYTES = 2**24
"""A part ends with the record that takes its expansion past this."""


def repeats_rows(layout: Layout) -> bool:
    """Whether a row counts as many times as its weight says. For edges that must be declared."""
    return "weight" in dict(layout.fields) and (layout.sides != EDGE_SIDES or "weight" in layout.declared)


def parsed_weight(text: str) -> float:
    try:
        weight = 1.0 if text.strip().lower() in ABSENT else float(text)
    except ValueError:
        weight = -1.0
    if not (0 <= weight <= MAX_WEIGHT and weight.is_integer()):
        raise ValueError(f"expected a count from 0 to {MAX_WEIGHT:,}")
    return weight


def bounded_parts(
    chunk: Chunk, reading: Reading, part_bytes: int = _PART_BYTES, whole_messages: bool = False
) -> Iterator[Chunk]:
    """Yields the chunk in parts, in input order, with a reject in place of each record that expands too far.

    With `whole_messages`, the items at one place stay in one part, and so they share the limit.
    """
    groups = [rows for rows in chunk.rows if len(rows.places)]
    sizes = [_expanded_bytes(rows, reading) for rows in groups]
    if sum(own.sum() for own in sizes) <= min(reading.max_record_bytes, part_bytes):
        yield chunk
        return
    places = np.concatenate([rows.places for rows in groups])
    items = np.concatenate([rows.item_numbers for rows in groups])
    order = np.lexsort((items, places))
    starts = starts_of_runs(places[order], items[order])
    record_places = places[order][starts]
    record_sizes = np.add.reduceat(np.concatenate(sizes)[order], starts)

    # The unit that a part may not divide: a message, or else a record.
    units = starts_of_runs(record_places) if whole_messages else np.arange(len(starts))
    unit_starts = np.repeat(units, np.diff(units, append=len(starts)))
    is_over = record_sizes > reading.max_record_bytes
    kept_sizes = np.where(is_over, 0, record_sizes)
    totals = np.append(0, np.cumsum(kept_sizes))
    is_over |= (kept_sizes > 0) & (totals[1:] - totals[unit_starts] > reading.max_record_bytes)
    totals = np.append(0, np.cumsum(np.where(is_over, 0, record_sizes)))
    record_parts = (totals[unit_starts] // part_bytes).astype(np.int64)

    records = np.empty(len(order), np.int64)
    records[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    by_group = np.split(records, np.cumsum([len(own) for own in sizes])[:-1])
    rejects = list(chunk.rejects)
    for rows, own in zip(groups, by_group, strict=True):
        rejects += _too_large(rows, np.flatnonzero(is_over[own]), record_sizes[own], reading.max_record_bytes)
    row_parts = [np.where(is_over[own], -1, record_parts[own]) for own in by_group]

    # Bookmarks count rejects, so each goes with the part that holds its place.
    firsts = starts_of_runs(record_parts)
    bounds = np.searchsorted(record_places[firsts[1:]], [reject.place for reject in rejects], "right")
    for number, part in enumerate(record_parts[firsts]):
        taken = [take_rows(rows, np.flatnonzero(own == part), {}) for rows, own in zip(groups, row_parts, strict=True)]
        own_rejects = [rejects[k] for k in np.flatnonzero(bounds == number)]
        yield Chunk(taken, own_rejects) if number else Chunk(taken, own_rejects, chunk.skipped)


def total_expansion(chunk: Chunk, reading: Reading) -> float:
    """Returns the bytes that the chunk's rows expand to together, without those that are past the limit."""
    sizes = (_expanded_bytes(rows, reading) for rows in chunk.rows if len(rows.places))
    return float(sum(own[own <= reading.max_record_bytes].sum() for own in sizes))


def _too_large(rows: Rows, chosen: Ints, sizes: Array, limit: int) -> list[Reject]:
    def fault(k: int) -> tuple[str, str]:
        size = sizes[chosen[k]]
        others = "" if size > limit else ", which with the rest of its message is"
        cause = f"its lists or its weight expand to {size:,.0f} bytes of events{others or ','}"
        return f"{cause} past the limit of {limit:,} bytes (--max-record-bytes)", ""

    chosen = chosen[starts_of_runs(rows.places[chosen], rows.item_numbers[chosen])]
    return rejects_of(
        rows.origin,
        rows.places[chosen],
        rows.item_numbers[chosen],
        reason="too_large",
        fault=fault,
        data=lambda start, _: rows.data(chosen[start]),
    )


def _expanded_bytes(rows: Rows, reading: Reading) -> Array:
    """Returns the most bytes that each row's events can take, or 0 for a row that does not expand."""
    if preset := rows.layout.preset:
        reading = replace(reading, split=preset.split)
    fields = dict(rows.layout.fields)
    events = _weights(rows.column(fields["weight"])) if repeats_rows(rows.layout) else np.ones(len(rows.places))
    members = np.zeros(len(rows.places))
    counts: dict[str, Array] = {}
    for field, column in fields.items():
        if field in (*LISTS, *RANKING):
            if (count := _most_names(rows.column(column), dict(reading.split).get(field))) is not None:
                counts[column] = count
                events *= count
        elif field in LINEUPS and field in rows.layout.sides:
            count = _most_names(rows.column(column), lineup_separator(reading, field))
            members += 0 if count is None else count - 1
    sizes = _EVENT_BYTES * members
    if (events > 1).any():
        columns = {*fields.values(), *(each.column for each in rows.layout.where)}
        columns |= {dict(rows.layout.kept).get(name, name) for name in reading.keep if rows.layout.sides == EDGE_SIDES}
        text = sum(pc.binary_length(rows.column(name)).to_numpy() / counts.get(name, 1) for name in columns)
        sizes += np.where(events > 1, events * (_EVENT_BYTES + text), 0)
    return np.ceil(sizes)


def _most_names(cells: pa.StringArray, separator: str | None) -> Array | None:
    """Returns the most names that each cell can hold, without parsing it. None if no cell can hold several."""
    if not (separator or has_brackets(cells)):
        return None
    is_list = as_mask(pc.match_substring(cells, "["))
    counts = 1.0 + is_list * pc.count_substring(cells, ",").to_numpy()
    if separator:
        counts += (~is_list | (separator != ",")) * pc.count_substring(cells, separator).to_numpy()
        # In a list, an escape may stand for the separator.
        counts += is_list * pc.count_substring(cells, "\\").to_numpy()
    return np.asarray(counts)


def _weights(cells: pa.StringArray) -> Array:
    """Returns each row's weight, or 1 where it is 0 or invalid."""
    encoded = pc.utf8_ltrim(cells, NOT_TEXT).dictionary_encode()
    weights = np.ones(len(encoded.dictionary))
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        with suppress(ValueError):
            weights[code] = max(parsed_weight(text), 1)
    return np.asarray(weights[encoded.indices.to_numpy()])
