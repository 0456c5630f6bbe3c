"""Segment estimates and other lists as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from shiftwatch.connectors.wire.printable import spreadsheet_cell
from shiftwatch.monitor.records.estimates import measured, parameters
from shiftwatch.monitor.records.view import View

_BOUNDS = ("start", "end", "start_time", "end_time")
_VALUES = ("value", "low", "high")


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    """A list of objects as CSV, after a byte order mark. A nested value gets a column such as `final_points.low`."""
    flat = [dict(_cells(row)) for row in rows]
    columns = list(dict.fromkeys(name for row in flat for name in row))
    text = io.StringIO()
    text.write("\ufeff")
    writer = csv.writer(text)
    writer.writerow(map(spreadsheet_cell, columns))
    writer.writerows([row.get(name) for name in columns] for row in flat)
    return text.getvalue()


def _cells(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list):
        for name, part in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _cells(part, f"{path}.{name}" if path else str(name))
    else:
        yield path, spreadsheet_cell(value) if isinstance(value, str) else value


def write_csv(path: Path, streams: Sequence[View]) -> None:
    # The byte order mark tells Excel that this is UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(["stream", *_BOUNDS, "parameter", "team", *_VALUES])
        for stream in streams:
            for segment in stream["segments"]:
                writer.writerows([spreadsheet_cell(stream["name"]), *row] for row in _rows(segment))


def _rows(segment: View) -> Iterator[list[object]]:
    bounds, found = [segment[name] for name in _BOUNDS], segment["estimates"]
    named = [(name, "", estimate) for name, estimate in parameters(found).items()]
    named += [(f"mechanism_{name}", "", share) for name, share in segment.get("mechanisms", {}).items()]
    named += [("strength", team, estimate) for team, estimate in found.get("strengths", {}).items()]
    on_bound = parameters(found).keys() - measured(found).keys()
    for name, team, estimate in named:
        values = (None if name in on_bound else dict(estimate)[key] for key in _VALUES)
        yield [*bounds, name, spreadsheet_cell(team), *values]
