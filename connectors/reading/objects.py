"""Parsed JSON objects to rows. Objects with different keys may sit side by side."""

import json
from collections import defaultdict
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading import bluesky
from shiftwatch.connectors.reading.layout import Layout, recognise
from shiftwatch.connectors.reading.validate import Chunk, Rows
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading
from shiftwatch.core.arrays import Ids, Ints

_MOST_KEYS_REMEMBERED = 100


def object_chunk(objects: list[Any], origin: str, places: Ints, items: Ids, reading: Reading) -> Chunk:
    chunk, shapes = Chunk(), [tuple(value) if type(value) is dict else None for value in objects]
    if any(shape and bluesky.KEYS.issubset(shape) for shape in set(shapes)) and not reading.mapping:
        objects = list(objects)
        for k, shape in enumerate(shapes):
            if shape and bluesky.KEYS.issubset(shape):
                objects[k] = edge = bluesky.as_edge(objects[k])
                shapes[k] = tuple(edge or bluesky.KEYS)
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
            if objects[k] is None and shapes[k]:
                chunk.skipped["not_an_edge"] += 1
            elif _filtered(objects[k], reading):
                chunk.skipped["filtered"] += 1
            else:
                reason = "invalid_json" if shapes[k] is None else "missing_field"
                chunk.rejects.append(Reject(origin, int(places[k]), int(items[k]), reason, layout, _data(objects, k)))
    return chunk


def layout_of(keys: tuple[str, ...] | None, reading: Reading) -> Layout | str:
    """Or why there is none."""
    if keys is None:
        return "expected a JSON object"
    small = len(keys) <= _MOST_KEYS_REMEMBERED and max(map(len, keys), default=0) <= _MOST_KEYS_REMEMBERED
    return (_recognised if small else _recognised.__wrapped__)(keys, reading)


@lru_cache(maxsize=1024)
def _recognised(keys: tuple[str, ...], reading: Reading) -> Layout | str:
    try:
        return recognise(keys, reading, open_ended=True)
    except InputError as error:
        return str(error).replace("the columns", "the fields")


def _filtered(value: Any, reading: Reading) -> bool:
    if not (reading.where and isinstance(value, dict)):
        return False
    found = {name: _text(_value(value, name)).lstrip(NOT_TEXT).strip() for name, _ in reading.where}
    return not all(pair in reading.where for pair in found.items())


def _value(value: dict[str, Any], name: str) -> Any:
    return value[name] if name in value else bluesky.dig(value, tuple(name.split(".")))


def _column(objects: list[dict[str, Any]], name: str) -> pa.StringArray:
    values = [_value(value, name) for value in objects] if "." in name else [value.get(name) for value in objects]
    kinds = set(map(type, values))
    with suppress(OverflowError, UnicodeError):
        if kinds in ({str}, {int}):
            return pa.array(values, pa.string() if str in kinds else pa.int64()).cast(pa.string())
    return pa.array([_text(value) for value in values], pa.string())


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value if value.isascii() or _encodes(value) else NOT_TEXT + ascii(value)
    if value is None or value != value:
        return ""
    if type(value) in (int, float):
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return NOT_TEXT + json.dumps(value, default=str)[:100]


def _encodes(text: str) -> bool:
    return text.encode(errors="ignore").decode() == text


def _data(objects: list[Any], row: int) -> bytes:
    return json.dumps(objects[row], default=str).encode()
