"""One self-contained HTML file, and the segment estimates as CSV."""

import base64
import csv
import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from shiftwatch.connectors.batch import by_stream
from shiftwatch.connectors.printable import spreadsheet_cell
from shiftwatch.core.attachment import diagnostics
from shiftwatch.core.attachment.history import EdgeHistory
from shiftwatch.core.results import Fit
from shiftwatch.monitor import wiring
from shiftwatch.monitor.estimates import estimates, parameters
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.analysis import Analysis, history_of, segment_body
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.service import Service
from shiftwatch.monitor.settings import FitSettings, InputSettings
from shiftwatch.monitor.web import views
from shiftwatch.monitor.web.assets import STATIC, plotly_script
from shiftwatch.monitor.web.views import View

log = logging.getLogger(__name__)

_MOST_STREAMS = 20
# The envelope simulates the whole network twenty times.
_MOST_EDGES_SIMULATED = 5_000_000
_ALL = 10**6


def write_analysed(analyses: Sequence[Analysis], settings: FitSettings, sources: Sequence[str]) -> None:
    found = []
    for rank, analysis in enumerate(sorted(analyses, key=lambda analysis: -analysis.result["events"])):
        loaded, result, trace = analysis.loaded, analysis.result, analysis.trace
        view = {name: result[name] for name in ("model", "method", "events", "warnings")}
        view |= {"name": loaded.stream, "changes": result.get("changepoints", []), "points": []}
        view |= {
            "segments": [segment_body(loaded, *part) for part in analysis.segments],
            "searched": "segments" in result,
        }
        if trace:
            values = np.nan_to_num(trace.values).round(4).tolist()
            view["trace"] = {"points": _points(loaded, trace.positions.tolist(), values), "threshold": trace.threshold}
        found.append(
            view | (_diagnostics(loaded, analysis.segments) if settings.report and rank < _MOST_STREAMS else {})
        )
    _write(found, settings, sources)


def write_watched(service: Service, files: Sequence[Path]) -> None:
    """The papers' diagnostics need every edge, so they are drawn only for files, which can be read again."""
    settings, sources = service.settings, list(map(str, files))
    streams = sorted((s for s in service.streams.values() if s.detector.now), key=lambda stream: -stream.detector.now)
    found = [views.watched(stream, service.history, _ALL) for stream in streams]
    wanted = {view["name"]: view for view in found[:_MOST_STREAMS] if view["model"] != "bradley-terry"}
    if files and settings.report and wanted and service.tally.accepted <= _MOST_EDGES_SIMULATED:
        batch, plain = load.read(sources, wiring.reading(settings)), FitSettings(model=settings.model)
        for name, _, events in by_stream(batch.events):
            if (
                name in wanted
                and len((loaded := load.stream(name, events, plain, batch)).times) == wanted[name]["events"]
            ):
                history = history_of(loaded)
                segments = [(s["start"], s["end"], history.fit(s["start"], s["end"])) for s in wanted[name]["segments"]]
                wanted[name] |= _diagnostics(loaded, segments) | {"points": wanted[name]["points"]}
    _write(found, settings, sources)


def _points(loaded: Loaded, positions: list[int], values: list[float]) -> list[View]:
    return [{"index": at, "time": loaded.time(at), "value": value} for at, value in zip(positions, values, strict=True)]


def _diagnostics(loaded: Loaded, segments: Sequence[tuple[int, int, Fit]]) -> View:
    if not isinstance(history := history_of(loaded), EdgeHistory):
        return {}
    local = [((start + end) // 2, fit) for start, end, fit in diagnostics.local_estimates(history)]
    positions, shares = diagnostics.high_degree_share(history)
    view: View = {
        "points": [
            {"index": at, "time": loaded.time(at), "estimates": estimates(fit, loaded.names)} for at, fit in local
        ],
        "share": {
            "degree": diagnostics.HIGH_DEGREE,
            "points": _points(loaded, positions.tolist(), shares.round(4).tolist()),
        },
    }
    if history.events <= _MOST_EDGES_SIMULATED:
        parts = [(end - start, fit) for start, end, fit in segments]
        envelopes = diagnostics.degree_envelopes(loaded.first, loaded.second, parts).items()
        view["degrees"] = {side: {k: v.tolist() for k, v in asdict(envelope).items()} for side, envelope in envelopes}
    return view


def _write(found: list[View], settings: InputSettings, sources: Sequence[str]) -> None:
    if settings.csv:
        # The mark tells Excel that this is UTF-8.
        with settings.csv.open("w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file).writerows(_rows(found))
        log.info(f"Wrote {settings.csv}.")
    if settings.report:
        data = {"title": ", ".join(Path(source).name for source in sources), "total": len(found)}
        settings.report.write_text(_page(data | {"streams": list(map(views.drawable, found[:_MOST_STREAMS]))}), "utf-8")
        log.info(f"Wrote {settings.report}.")


def _rows(found: list[View]) -> Iterator[list[object]]:
    yield ["stream", "start", "end", "start_time", "end_time", "parameter", "team", "value", "low", "high"]
    for view in found:
        for segment in view["segments"]:
            place = [
                spreadsheet_cell(view["name"]),
                *(segment[name] for name in ("start", "end", "start_time", "end_time")),
            ]
            named = [(name, "", estimate) for name, estimate in parameters(segment["estimates"]).items()]
            named += [
                ("strength", team, estimate) for team, estimate in segment["estimates"].get("strengths", {}).items()
            ]
            for name, team, estimate in named:
                yield [*place, name, spreadsheet_cell(team), estimate["value"], estimate["low"], estimate["high"]]


def _page(data: View) -> str:
    files = [plotly_script(), *(STATIC / name for name in ("dom.js", "charts.js", "stream.js", "report.js"))]
    scripts = [file.read_text("utf-8").replace("</script", "<\\/script") for file in files]
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
    # With no "<" in it, no name can end the element that holds the data.
    text, style = json.dumps(data).replace("<", "\\u003c"), (STATIC / "style.css").read_text("utf-8")
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>Shiftwatch report</title><style>{style}</style></head><body><main></main>"
        "<noscript>This report is drawn with JavaScript. It loads nothing from the network.</noscript>"
        f'<script type="application/json" id="data">{text}</script>'
        f"{''.join(f'<script>{script}</script>' for script in scripts)}</body></html>\n"
    )
