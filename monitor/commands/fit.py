"""The command fit: estimates with their intervals."""

from collections.abc import Sequence
from typing import Any

from shiftwatch.connectors.wire.records import Estimate
from shiftwatch.core.phrases import shortened
from shiftwatch.monitor.commands import analysing
from shiftwatch.monitor.commands.console import aligned
from shiftwatch.monitor.offline import analysis
from shiftwatch.monitor.records.estimates import MEANINGS, MECHANISM_MEANINGS, parameters
from shiftwatch.monitor.settings.options import FitSettings

_MAX_TEAMS_SHOWN = 30
"""Teams listed in the text output. --json and --csv hold all."""


def run(files: Sequence[str], settings: FitSettings) -> None:
    analysing.run(files, settings, lambda loaded: analysis.fit(loaded, settings), _estimates)


def _estimates(result: dict[str, Any]) -> list[str]:
    """Formats a result as a table of estimates."""

    def row(name: str, estimate: Estimate, meaning: str) -> list[str]:
        interval = f"{estimate['low']: .4f} to {estimate['high']: .4f}"
        return [shortened(name, 40), f"{estimate['value']: .4f}", interval, meaning]

    teams = list(result["estimates"].get("strengths", {}).items())
    rows = [row(name, estimate, MEANINGS.get(name, "")) for name, estimate in parameters(result["estimates"]).items()]
    ranks = "rank {low:,} to {high:,}"
    rows += [row(name, own, ranks.format_map(result["ranks"][name])) for name, own in teams[:_MAX_TEAMS_SHOWN]]
    shares = [row(name, share, MECHANISM_MEANINGS[name]) for name, share in result.get("mechanisms", {}).items()]
    if shares:
        rows += [[""] * 4, ["Mechanism", " Share", " 95% interval", ""], *shares]
    lines = aligned([["", " Estimate", " 95% interval", ""], *rows])
    if len(teams) > _MAX_TEAMS_SHOWN:
        lines.append(f"and {len(teams) - _MAX_TEAMS_SHOWN:,} more; --json and --csv hold all")
    return lines
