"""Segment estimates as CSV that is safe to open in a spreadsheet."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from shiftwatch.connectors.wire.printable import spreadsheet_cell
from shiftwatch.monitor.engine.chart_data import View
from shiftwatch.monitor.records.estimates import parameters

_BOUNDS = ("start", "end", "start_time", "end_time")
_VALUES = ("value", "low", "high")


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
    named += [("strength", team, estimate) for team, estimate in found.get("strengths", {}).items()]
    for name, team, estimate in named:
        yield [*bounds, name, spreadsheet_cell(team), *(dict(estimate)[key] for key in _VALUES)]
