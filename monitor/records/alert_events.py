"""The events behind alerts. They are no part of a record, but travel beside it and are stored beside it.

They come in parts, each a JSON object: the columns of some edges, or a list of matches. An alert's records may bring
overlapping parts. A part replaces an earlier one that has the same key.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic_core import to_json

from shiftwatch.connectors.wire import kept
from shiftwatch.connectors.wire.records import Line, encode
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.episodes.evidence import MAX_EVENTS_BEHIND
from shiftwatch.core.episodes.outputs import Evidence
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.monitor.records.evidence import examples_in, kept_fields

_MAX_PART_BYTES = 500_000
"""As for a record, so that any topic takes a part."""
_MAX_PARTS = 16
"""The most parts that go with one record."""


def parts_of(alert_id: str, evidence: Evidence, names: NameTable) -> dict[str, str]:
    """Returns the parts by key, which is the alert's id and the index of the part's first event."""
    behind = evidence.behind
    if not behind:
        return _part_of_matches(alert_id, evidence, names)
    columns: dict[str, Sequence[Any]] = {
        "index": behind.indices.tolist(),
        "time": behind.times.tolist(),
        "first": kept.as_list(names.texts(behind.first.astype(np.int64))),
        "second": kept.as_list(names.texts(behind.second.astype(np.int64))),
        "kept": kept.as_list(behind.kept),
    }

    def split(start: int, end: int) -> Iterator[tuple[str, str]]:
        text = to_json({name: column[start:end] for name, column in columns.items()})
        if len(text) > _MAX_PART_BYTES and end - start > 1:
            yield from split(start, (start + end) // 2)
            yield from split((start + end) // 2, end)
        elif start < end:
            yield f"{alert_id}/{columns['index'][start]}", text.decode()

    return dict(list(split(0, len(behind.indices)))[:_MAX_PARTS])


def _part_of_matches(alert_id: str, evidence: Evidence, names: NameTable) -> dict[str, str]:
    """A match may be corrected, so each record's part replaces the last."""
    matches = examples_in(evidence, names, MAX_EVENTS_BEHIND)
    while len(text := encode({"matches": matches})) > _MAX_PART_BYTES:
        matches = matches[: len(matches) * 3 // 4]
    return {f"{alert_id}/matches": text} if matches else {}


def parts_in(lines: Iterable[Line]) -> dict[str, str]:
    return {key: part for line in lines for key, part in (line.events or {}).items()}


def events_in(parts: Iterable[str], records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """An alert's events, oldest first. An alert of an earlier release has only its records' examples."""
    loaded = list(map(json.loads, parts))
    rows = {row[0]: row[1:] for part in loaded if "index" in part for row in zip(*part.values(), strict=True)}
    if not rows:
        lists = [record["evidence"]["examples"] for record in records if "evidence" in record]
        lists += (part["matches"] for part in loaded)
        return [{"id": None, "fields": {}} | event for event in (lists[-1] if lists else ())]
    return [
        {"time": format_time(time), "first": first, "second": second, "id": None, "fields": {}}
        | kept_fields(first, text)
        for time, first, second, text in map(rows.__getitem__, sorted(rows)[:MAX_EVENTS_BEHIND])
    ]
