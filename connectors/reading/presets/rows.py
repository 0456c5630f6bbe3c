"""Applies a preset to raw rows: looks up each field, and gives a post a row for each stream that it belongs to."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.presets.definition import Lookup, Preset, Source
from shiftwatch.connectors.reading.rows import Rows, as_mask
from shiftwatch.connectors.reading.values.lists import NO_TARGET, take_rows
from shiftwatch.connectors.wire.events import NOT_TEXT
from shiftwatch.connectors.wire.times import LATEST, parse_time

_NULLS = pa.array(["NA", "NULL", "\\N"])
"""How R and databases write an empty cell in a table."""


def with_preset(rows: Rows) -> Rows:
    """Returns rows that have the columns which the layout's fields name. Without a preset, `rows` itself."""
    if not isinstance(preset := rows.layout.preset, Preset) or not len(rows.places):
        return rows
    columns = None if rows.layout.paths is None else dict(rows.layout.paths)
    count = len(rows.places)
    labels = dict(rows.layout.fields)

    @cache
    def raw(path: str) -> pa.StringArray:
        if columns is None:
            return rows.column(path)
        if path not in columns:
            return pa.repeat("", count)
        cells = pc.utf8_trim_whitespace(rows.column(columns[path]))
        return pc.if_else(pc.is_in(cells, _NULLS), "", cells)

    def value(source: Source) -> pa.StringArray:
        found = (_look_up(lookup, raw) for lookup in source)
        return reduce(lambda first, other: pc.if_else(pc.equal(first, ""), other, first), found, pa.repeat("", count))

    given = {labels[field]: value(source) for field, source in preset.fields.items() if field in labels}
    filtered = {each.column for each in rows.layout.where}
    plain = replace(rows, column=lambda name: given[name] if name in given else raw(name))
    if not preset.streams:
        return plain
    # A post of no stream keeps one row, without a target, so that it is counted as skipped.
    taken = np.zeros(count, np.bool_)
    left = np.ones(count, np.bool_)
    members = []
    for stream in preset.streams:
        members.append(as_mask(pc.not_equal(value(stream.when), "")) & ~taken)
        taken = taken | members[-1] & stream.alone
        left = left & ~members[-1]
    chosen, rules = np.nonzero(np.stack([*members, left], axis=1))
    stacked = {}
    for field in (field for field in preset.derived_fields if field in labels and labels[field] not in filtered):
        parts = [value(stream.fields.get(field, preset.fields.get(field, ()))) for stream in preset.streams]
        if field == "stream" and field not in preset.fields:
            parts = [pa.repeat(stream.name, count) for stream in preset.streams]
        elif field == "target":
            parts = [pc.if_else(pc.equal(part, ""), NO_TARGET, part) for part in parts]
        stacked[labels[field]] = pa.concat_arrays([*parts, pa.repeat("", count)]).take(rules * count + chosen)
    return take_rows(plain, chosen, stacked)


def _time_or_latest(text: str) -> int:
    try:
        return parse_time(text)
    except ValueError:
        return LATEST


def _look_up(lookup: Lookup, raw: Callable[[str], pa.StringArray]) -> pa.StringArray:
    """One lookup's value for each row. It is empty if any of the joined cells is."""
    cells = [pc.if_else(pc.equal(pc.utf8_trim_whitespace(own), ""), None, own) for own in map(raw, lookup.paths)]
    if lookup.earliest:
        rows = zip(*(own.to_pylist() for own in cells), strict=True)
        return pa.array([min(filter(None, row), key=_time_or_latest, default="") for row in rows], pa.string())
    text = pc.binary_join_element_wise(*cells, lookup.joiner).fill_null("")
    if not (lookup.pattern or lookup.values):
        return text
    encoded = pc.utf8_ltrim(text, NOT_TEXT).dictionary_encode()
    values = dict(lookup.values)
    found = encoded.dictionary.to_pylist()
    if lookup.pattern:
        found = [
            match[min(match.re.groups, 1)] or "" if match else ""
            for match in map(re.compile(lookup.pattern).search, found)
        ]
    return pa.array([values.get(own.strip(), own) for own in found], pa.string()).take(encoded.indices)
