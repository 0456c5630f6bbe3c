"""Converts parsed JSON objects to rows. Objects with different keys may be mixed."""

import json
from collections import defaultdict
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.columns.recognition import recognise
from shiftwatch.connectors.reading.formats.json.nesting import is_envelope, nested_events, unwrapped
from shiftwatch.connectors.reading.formats.json.paths import value_at
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.reading.values.filters import passes
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.native.arrays import Ids, Ints

_MAX_CACHED_KEYS = 100
"""A layout is cached only if the number of keys, and each key's length, is at most this. That bounds the cache."""


def object_chunk(objects: list[Any], origin: str, places: Ints, items: Ids, reading: Reading) -> Chunk:
    """Groups the objects' events into rows by layout. An object with no layout is rejected, unless filtered out."""
    chunk, shapes = Chunk(), _shapes(objects)
    if (inner := _inner_events(objects, shapes, reading)) is not None:
        sizes = np.array(list(map(len, inner)), np.int64)
        chunk.skipped["not_an_edge"] += int((sizes == 0).sum())
        objects = [value for own in inner for value in own]
        places, items = np.repeat(places, sizes), np.repeat(items, sizes)
        if sizes.max() > 1:
            numbered = np.repeat(sizes > 1, sizes) | (items > 0)
            items = (np.arange(len(places)) - np.searchsorted(places, places) + 1).astype(np.int32) * numbered
        shapes = _shapes(objects)
    layouts = {shape: layout_of(shape, reading) for shape in set(shapes)}
    groups: dict[Layout | str, list[int]] = defaultdict(list)
    if len(layouts) == 1:
        groups[layouts[shapes[0]]] = list(range(len(objects)))
    else:
        members = {shape: groups[layout] for shape, layout in layouts.items()}
        for k, shape in enumerate(shapes):
            members[shape].append(k)
    for layout, rows in groups.items():
        if isinstance(layout, Layout):
            whole = len(rows) == len(objects)
            chosen, at = (objects, slice(None)) if whole else ([objects[k] for k in rows], np.array(rows))
            column, data = cache(partial(_column, chosen)), partial(_data, chosen)
            chunk.rows.append(Rows(layout, column, data, origin, places[at], items[at], open_ended=True))
            continue
        for k in rows:
            if _filtered(objects[k], reading):
                chunk.skipped["filtered"] += 1
            else:
                reason = "invalid_json" if shapes[k] is None else "missing_field"
                chunk.rejects.append(Reject(origin, int(places[k]), int(items[k]), reason, layout, _data(objects, k)))
    return chunk


def _shapes(objects: list[Any]) -> list[tuple[str, ...] | None]:
    """Returns each object's keys, or None for a value that is not an object."""
    return [tuple(value) if type(value) is dict else None for value in objects]


def _inner_events(objects: list[Any], shapes: list[tuple[str, ...] | None], reading: Reading) -> list[list[Any]] | None:
    """Returns the events within each object, or None if no object is an envelope or has nested values."""

    def usable(value: dict[str, Any]) -> bool:
        layout = layout_of(tuple(value), reading)
        if not isinstance(layout, Layout):
            return False
        cells = {field: value_at(value, column) for field, column in layout.fields if field != "context"}
        parties = [cells[side] for side in layout.sides]
        paged = all(isinstance(cell, list) for cell in parties) and "." in layout.fields[0][1]
        return not (paged or all(cell is None for cell in parties) or dict in map(type, cells.values()))

    def events(value: Any, enveloped: bool) -> list[Any]:
        if enveloped and (value := unwrapped(value, reading)) is None:
            return []
        inner = None if not isinstance(value, dict) or usable(value) else nested_events(value, reading, usable)
        return [value] if inner is None else inner

    envelopes = {shape for shape in set(shapes) if shape and is_envelope(shape, reading)}
    members = chain.from_iterable(value.values() for value in objects if type(value) is dict)
    if not envelopes and not {dict, list} & set(map(type, members)):
        return None
    return [events(value, shape in envelopes) for value, shape in zip(objects, shapes, strict=True)]


def layout_of(keys: tuple[str, ...] | None, reading: Reading) -> Layout | str:
    """Returns the layout of objects with these keys, or a message that says why there is none."""
    if keys is None:
        return "expected a JSON object"
    small = len(keys) <= _MAX_CACHED_KEYS and max(map(len, keys), default=0) <= _MAX_CACHED_KEYS
    return (_recognised if small else _recognised.__wrapped__)(keys, reading)


@lru_cache(maxsize=1024)
def _recognised(keys: tuple[str, ...], reading: Reading) -> Layout | str:
    try:
        return recognise(keys, reading, open_ended=True)
    except InputError as error:
        return str(error).replace("the columns", "the fields")


def _filtered(value: Any, reading: Reading) -> bool:
    """Whether --where leaves this object out."""
    if not (reading.where and isinstance(value, dict)):
        return False
    cells = {each.column: _text(value_at(value, each.column)) for each in reading.where}
    return not passes(cells, reading.where, reading)


def _column(objects: list[dict[str, Any]], name: str) -> pa.StringArray:
    nested = "." in name or "[" in name
    values = [value_at(value, name) for value in objects] if nested else [value.get(name) for value in objects]
    kinds = set(map(type, values))
    with suppress(OverflowError, UnicodeError):
        if kinds in ({str}, {int}):
            return pa.array(values, pa.string() if str in kinds else pa.int64()).cast(pa.string())
    return pa.array([_text(value) for value in values], pa.string())


def _text(value: Any) -> str:
    """Converts a JSON value to a cell. A value that is not valid text, a number or null is prefixed with NOT_TEXT."""
    if isinstance(value, str):
        return value if value.isascii() or _encodes(value) else NOT_TEXT + ascii(value)
    if value is None or value != value:
        return ""
    if type(value) in (int, float):
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return NOT_TEXT + json.dumps(value, default=str)[: None if isinstance(value, list) else 100]


def _encodes(text: str) -> bool:
    return text.encode(errors="ignore").decode() == text


def _data(objects: list[Any], row: int) -> bytes:
    return json.dumps(objects[row], default=str).encode()
