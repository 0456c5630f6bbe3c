"""The command detect: the changepoints of a whole history."""

from collections.abc import Sequence
from textwrap import wrap
from typing import Any

from shiftwatch.connectors.wire.printable import when
from shiftwatch.connectors.wire.records import Estimates
from shiftwatch.core.phrases import shortened
from shiftwatch.monitor.commands import analysing
from shiftwatch.monitor.commands.console import aligned
from shiftwatch.monitor.offline import analysis
from shiftwatch.monitor.records.estimates import MECHANISM_MEANINGS, parameters
from shiftwatch.monitor.settings.options import DetectSettings

_LEGEND_WIDTH = 100


def run(files: Sequence[str], settings: DetectSettings) -> None:
    analysing.run(files, settings, lambda loaded: analysis.detect(loaded, settings), _segmentation)


def _segmentation(result: dict[str, Any]) -> list[str]:
    """Formats a result as text: the changes, and then a table of the segments."""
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
        | {"Fit": part["fit"]["verdict"]}
        for part in result["segments"]
    ]
    shares = [
        {"From": row["From"]} | {name: f"{share['value']:.0%}" for name, share in part["mechanisms"].items()}
        for row, part in zip(rows, result["segments"], strict=True)
        if "mechanisms" in part
    ]
    lines += _table(rows)
    if shares:
        legend = "; ".join(f"{name}: {meaning.lower()}" for name, meaning in MECHANISM_MEANINGS.items())
        lines += [*_table(shares), "", *wrap(f"These are shares of the edges. {legend}.", _LEGEND_WIDTH)]
    return lines


def _table(rows: list[dict[str, str]]) -> list[str]:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return ["", *aligned([columns, *([row.get(name, "") for name in columns] for row in rows)])] if rows else []


def _cells(found: Estimates) -> dict[str, str]:
    cells = {name: f"{estimate['value']:.3f}" for name, estimate in parameters(found).items()}
    if leaders := list(found.get("strengths", {}).items())[:3]:
        cells["Leaders"] = ", ".join(f"{shortened(name, 24)} {estimate['value']:.2f}" for name, estimate in leaders)
    return cells
