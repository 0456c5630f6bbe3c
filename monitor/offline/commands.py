"""The commands detect and fit: read, analyse, and print for people or programs."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.printable import printable, shortened, when
from shiftwatch.connectors.records import Estimate, Estimates, encode
from shiftwatch.core.results import DataError
from shiftwatch.monitor import console, wiring
from shiftwatch.monitor.estimates import parameters
from shiftwatch.monitor.offline import analysis, load
from shiftwatch.monitor.offline.analysis import Analysis
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.settings import DetectSettings, FitSettings
from shiftwatch.monitor.summary import MEANINGS

log = logging.getLogger(__name__)

_MOST_TEAMS_SHOWN = 30


def detect(files: Sequence[str], settings: DetectSettings) -> None:
    _run(files, settings, lambda loaded: analysis.detect(loaded, settings), _segmentation)


def fit(files: Sequence[str], settings: FitSettings) -> None:
    _run(files, settings, lambda loaded: analysis.fit(loaded, settings), _estimates)


def _run(
    files: Sequence[str],
    settings: FitSettings,
    analyse: Callable[[Loaded], Analysis],
    lines: Callable[[Any], list[str]],
) -> None:
    """A stream that cannot be analysed does not hold up the others."""
    console.check_writable(settings.report, settings.csv)
    streams = load.streams(load.read(files, wiring.reading(settings)), settings, ", ".join(files))
    done, faults = [], []
    for loaded in streams:
        prefix = f"{loaded.stream}: " if len(streams) > 1 else ""
        try:
            done.append(analyse(loaded))
        except DataError as error:
            faults.append(f"{prefix}{error}")
            continue
        result = done[-1].result
        for warning in result["warnings"]:
            log.warning(f"Warning: {prefix}{warning}.")
        events = "matches" if loaded.model == "bradley-terry" else "edges"
        heading = f"{prefix}{result['events']:,} {events}, {loaded.model} model, method {result['method']}"
        print(encode(result) if settings.as_json else "\n".join(map(printable, [heading, "", *lines(result), ""])))
    if done and (settings.report or settings.csv):
        from shiftwatch.monitor.web.report import write_analysed

        write_analysed(done, settings, files)
    if faults:
        raise InputError("; ".join(faults[:5]))


def _segmentation(result: dict[str, Any]) -> list[str]:
    lines = [] if result["changepoints"] else ["No change was found."]
    for change in result["changepoints"]:
        low, high = map(when, change["interval_time"], change["interval"])
        p_value = "" if change["p_value"] is None else f"; p = {max(change['p_value'], 1e-300):.2g}"
        lines += [
            f"Change at {when(change['time'], change['index'])} ({low} to {high}{p_value})",
            f"  {change['summary']}",
        ]
    rows = [
        {"From": when(part["start_time"], part["start"]), "Events": f"{part['end'] - part['start']:,}"}
        | _cells(part["estimates"])
        for part in result["segments"]
    ]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return [*lines, "", *_aligned([columns, *([row.get(name, "") for name in columns] for row in rows)])]


def _cells(found: Estimates) -> dict[str, str]:
    cells = {name: f"{estimate['value']:.3f}" for name, estimate in parameters(found).items()}
    if leaders := list(found.get("strengths", {}).items())[:3]:
        cells["Leaders"] = ", ".join(f"{shortened(name, 24)} {estimate['value']:.2f}" for name, estimate in leaders)
    return cells


def _estimates(result: dict[str, Any]) -> list[str]:
    def row(name: str, estimate: Estimate, meaning: str) -> list[str]:
        return [
            shortened(name, 40),
            f"{estimate['value']: .4f}",
            f"{estimate['low']: .4f} to {estimate['high']: .4f}",
            meaning,
        ]

    teams = list(result["estimates"].get("strengths", {}).items())
    rows = [row(name, estimate, MEANINGS.get(name, "")) for name, estimate in parameters(result["estimates"]).items()]
    rows += [row(name, estimate, "") for name, estimate in teams[:_MOST_TEAMS_SHOWN]]
    lines = _aligned([["", " Estimate", " 95% interval", ""], *rows])
    if len(teams) > _MOST_TEAMS_SHOWN:
        lines.append(f"and {len(teams) - _MOST_TEAMS_SHOWN:,} more; --json and --csv hold all")
    return lines


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
