"""Converts parsed JSON objects to rows. Objects with different keys may be mixed."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.columns.questions import with_examples
from shiftwatch.connectors.reading.columns.recognition import recognise
from shiftwatch.connectors.reading.formats.json.envelopes import is_envelope, unwrapped
from shiftwatch.connectors.reading.formats.json.exports import exported, presets_for
from shiftwatch.connectors.reading.formats.json.nesting import array_items, examples, nested_events
from shiftwatch.connectors.reading.formats.json.paths import value_at
from shiftwatch.connectors.reading.formats.text import too_large
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.reading.presets.choice import layout_for
from shiftwatch.connectors.reading.presets.definition import Preset
from shiftwatch.connectors.reading.presets.rows import with_preset
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.reading.values.filters import passes
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.connectors.wire.rejects import rejects_of
from shiftwatch.core.native.arrays import Ids, Ints

NOT_AN_OBJECT = "expected a JSON object"
_ENCODER = json.JSONEncoder(default=str)
_MAX_CACHED_KEYS = 100
"""A layout is cached only if the number of keys, and each key's length, is at most this. That bounds the cache."""
_MAY_BE_OBJECTS = ("context", "competition", "season", "round", "venue", "game", "operation")
"""The fields that are ignored if they hold an object. Otherwise an object shows that the event must be flattened."""
_FIELD_BYTES = 4
"""The least that a field takes in JSON, besides its text."""
_Shape = tuple[str, ...] | Preset | None
"""What decides an object's layout: its preset, or else its keys. It is None for a value that is not an object."""


def object_chunk(objects: list[Any], origin: str, places: Ints, items: Ids, reading: Reading) -> Chunk:
    """Groups the objects' events into rows by layout. An object with no layout is rejected, unless filtered out."""
    chunk = Chunk()
    shapes: Sequence[_Shape] = _shapes(objects)
    if (inner := _inner_events(objects, reading)) is not None:
        sizes = np.array([len(own or ()) for _, own in inner], np.int64)
        chunk.skipped["not_an_edge"] += sum(own == [] for _, own in inner)
        for k in (k for k, (_, own) in enumerate(inner) if own is None):
            cause = f"with its fields repeated in each of its items, {too_large(reading.max_record_bytes)}"
            chunk.rejects.append(Reject(origin, int(places[k]), int(items[k]), "too_large", cause, _data(objects, k)))
        objects = [value for _, own in inner for value in own or ()]
        places = np.repeat(places, sizes)
        items = np.repeat(items, sizes)
        if sizes.max() > 1:
            numbered = np.repeat(sizes > 1, sizes) | (items > 0)
            items = (np.arange(len(places)) - np.searchsorted(places, places) + 1).astype(np.int32) * numbered
        shapes = [shape and (preset or shape) for preset, own in inner for shape in _shapes(own or [])]
    layouts = {
        shape: layout_for(shape, reading) if isinstance(shape, Preset) else layout_of(shape, reading)
        for shape in set(shapes)
    }
    groups: dict[Layout | str, list[int]] = defaultdict(list)
    if len(layouts) == 1:
        groups[layouts[shapes[0]]] = list(range(len(objects)))
    else:
        members = {shape: groups[layout] for shape, layout in layouts.items()}
        for k, shape in enumerate(shapes):
            members[shape].append(k)
    faulty: list[int] = []
    for layout, rows in groups.items():
        if isinstance(layout, Layout):
            whole = len(rows) == len(objects)
            chosen, at = (objects, slice(None)) if whole else ([objects[k] for k in rows], np.array(rows))
            column = cache(partial(_column, chosen))
            data = partial(_data, chosen)
            chunk.rows.append(with_preset(Rows(layout, column, data, origin, places[at], items[at], open_ended=True)))
        else:
            kept = [k for k in rows if not _filtered(objects[k], reading)] if reading.where else rows
            chunk.skipped["filtered"] += len(rows) - len(kept)
            faulty += kept

    def rejects(reason: str, chosen: list[int]) -> list[Reject]:
        def fault(k: int) -> tuple[str, str]:
            shape = shapes[chosen[k]]
            return _with_examples(str(layouts[shape]), objects[chosen[k]]) if shape else str(layouts[shape]), ""

        return rejects_of(
            origin,
            places[chosen],
            items[chosen],
            reason=reason,
            fault=fault,
            data=lambda start, _: _data(objects, chosen[start]),
        )

    if faulty:
        faulty.sort()
        chunk.rejects.extend(rejects("invalid_json", [k for k in faulty if shapes[k] is None]))
        chunk.rejects.extend(rejects("missing_field", [k for k in faulty if shapes[k] is not None]))
    return chunk


def _with_examples(fault: str, value: dict[str, Any]) -> str:
    """Replaces a message's list of an object's keys by all its fields, nested ones too, each with its value."""
    return fault.replace(
        f"the fields {with_examples(dict.fromkeys(value, ''))}", f"the fields {with_examples(examples(value))}"
    )


def _shapes(objects: list[Any]) -> list[tuple[str, ...] | None]:
    """Returns each object's keys, or None for a value that is not an object."""
    return [tuple(value) if type(value) is dict else None for value in objects]


def _inner_events(objects: list[Any], reading: Reading) -> list[tuple[Preset | None, list[Any] | None]] | None:
    """Returns the events within each object, with their preset. None if every object is plainly one event.

    An object whose events are too large together has None for them.
    """

    def usable(value: dict[str, Any]) -> bool:
        if not isinstance(layout := layout_of(tuple(value), reading), Layout):
            return exported(value, reading) is not None
        cells = {field: value_at(value, column) for field, column in layout.fields}
        parties = [cells[side] for side in layout.sides]
        needed = [cell for field, cell in cells.items() if field not in _MAY_BE_OBJECTS]
        return not (all(cell is None for cell in parties) or dict in map(type, needed))

    def events(value: Any) -> tuple[Preset | None, Iterable[Any]]:
        if type(value) is dict and tuple(value) in envelopes and (value := unwrapped(value, reading)) is None:
            return None, []
        if not isinstance(value, dict):
            return None, [value]
        if found := exported(value, reading):
            return found
        if reading.mapping and (items := array_items(value, reading)) is not None:
            return None, items
        if usable(value) or (inner := nested_events(value, reading, usable)) is None:
            return None, [value]
        exports = [exported(item, reading) if isinstance(item, dict) else None for item in inner]
        if not any(exports):
            return None, inner
        lists = (own[1] if own else [item] for own, item in zip(exports, inner, strict=True))
        return next(filter(None, exports))[0], chain.from_iterable(lists)

    shapes = set(filter(None, _shapes(objects)))
    envelopes = {shape for shape in shapes if is_envelope(shape, reading)}
    members = chain.from_iterable(value.values() for value in objects if type(value) is dict)
    if envelopes or any(presets_for(shape, reading) for shape in shapes) or {dict, list} & set(map(type, members)):
        return [(preset, _within(own, reading.max_record_bytes)) for preset, own in map(events, objects)]
    return None


def _within(events: Iterable[Any], limit: int) -> list[Any] | None:
    """Returns an object's events, or None if the fields of all but the first are past the limit together."""
    kept: list[Any] = []
    size = 0
    for event in events:
        if kept and isinstance(event, dict):
            size += _FIELD_BYTES * len(event) + sum(len(cell) for cell in event.values() if type(cell) is str)
            if size > limit:
                return None
        kept.append(event)
    return kept


def layout_of(keys: tuple[str, ...] | None, reading: Reading) -> Layout | str:
    """Returns the layout of objects with these keys, or a message that says why there is none."""
    if keys is None:
        return NOT_AN_OBJECT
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
        if isinstance(value, float) and value.is_integer():
            return str(int(value)) if abs(value) < 2**53 else f"{value:.16e}"
        return str(value)
    return NOT_TEXT + json.dumps(value, default=str)[: None if isinstance(value, list) else 100]


def _encodes(text: str) -> bool:
    return text.encode(errors="ignore").decode() == text


def _data(objects: list[Any], row: int) -> bytes:
    return _ENCODER.encode(objects[row]).encode()
