"""What --report and --csv hold, gathered from an analysis or from a monitor that has ended."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from shiftwatch.connectors.wire.batch import by_stream
from shiftwatch.core.attachment import diagnostics
from shiftwatch.core.attachment.history import EdgeHistory
from shiftwatch.core.results import Fit
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.analysis import Analysis, history_of, segment_body
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.report import views
from shiftwatch.monitor.report.spreadsheet import write_csv
from shiftwatch.monitor.report.standalone import standalone_page
from shiftwatch.monitor.report.views import View
from shiftwatch.monitor.service.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings, InputSettings
from shiftwatch.monitor.streams.kinds import EDGES, kind_of
from shiftwatch.monitor.wording.estimates import estimates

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
    _write(found, len(found), settings, sources)


def write_watched(service: Service, files: Sequence[Path]) -> None:
    """The papers' diagnostics need every edge, so they are drawn only for files, which can be read again."""
    settings, sources = service.settings, list(map(str, files))
    names, total = service.directory.names("size", 0, service.count if settings.csv else _MOST_STREAMS, own=True)
    portraits = (portrait for name in names if (portrait := service.directory.portrait(name)))
    found = [views.watched(portrait, service.archive, _ALL) for portrait in portraits if portrait.overview["events"]]
    wanted = {view["name"]: view for view in found[:_MOST_STREAMS] if kind_of(view["model"]) is EDGES}
    if files and settings.report and wanted and service.tally.accepted <= _MOST_EDGES_SIMULATED:
        batch = load.read(sources, wiring.reading(settings))
        as_watched = FitSettings(model=settings.model, max_burst=settings.max_burst)
        for name, _, events in by_stream(batch.events):
            if name in wanted:
                loaded = load.stream(name, events, as_watched, hindsight=False)[0]
                wanted[name] |= _degree_diagnostics(loaded, wanted[name])
    _write(found, total, settings, sources)


def _degree_diagnostics(loaded: Loaded, watched: View) -> View:
    """Nothing, if the stream holds more than these files, as when it was resumed from others."""
    if len(loaded.times) != watched["events"]:
        return {}
    history = history_of(loaded)
    segments = [(part["start"], part["end"], history.fit(part["start"], part["end"])) for part in watched["segments"]]
    return _diagnostics(loaded, segments) | {"points": watched["points"]}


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


def _write(found: list[View], total: int, settings: InputSettings, sources: Sequence[str]) -> None:
    if settings.csv:
        write_csv(settings.csv, found)
        log.info(f"Wrote {settings.csv}.")
    if settings.report:
        title, shown = ", ".join(Path(source).name for source in sources), found[:_MOST_STREAMS]
        data = {"title": title, "total": total, "streams": list(map(views.drawable, shown))}
        settings.report.write_text(standalone_page(data), "utf-8")
        log.info(f"Wrote {settings.report}.")
