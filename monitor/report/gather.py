"""Gathers the data for --report and --csv, from an offline analysis or from a monitor that has finished."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import by_stream
from shiftwatch.connectors.wire.links import LinksOf, Template
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.models.attachment import diagnostics
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.mixture.history import MixtureHistory
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.results import Fit
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.core.signals.signal import DetectorOptions, StreamContext
from shiftwatch.core.span import Span
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.desk.league_copy import copy_of
from shiftwatch.monitor.desk.pages import for_report
from shiftwatch.monitor.desk.standings import Points
from shiftwatch.monitor.engine import chart_data
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.analysis import Analysis, history_of, segment_body
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.records.estimates import estimates
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report import views
from shiftwatch.monitor.report.spreadsheet import csv_text, write_csv
from shiftwatch.monitor.report.standalone import standalone_page
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.runtime.stream_index import StreamIndex
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings, InputSettings

log = logging.getLogger(__name__)

_MAX_REPORT_STREAMS = 20
"""Streams that a report shows, largest first."""
_MAX_SIMULATED_EDGES = 5_000_000
"""Edges above which a report omits the degree envelope, which simulates the whole network twenty times."""
_ALL_SEGMENTS = 10**6
"""A limit on segments that is high enough to include them all."""


def write_analysed(
    analyses: Sequence[Analysis], settings: FitSettings, sources: Sequence[str], links_of: LinksOf
) -> None:
    """Writes --report and --csv for the results of detect or fit."""
    ranked = sorted(analyses, key=lambda analysis: -analysis.result["events"])
    drawn = len(ranked) if settings.ratings else _MAX_REPORT_STREAMS if settings.report else 0
    found = [analysed(analysis, rank < drawn) for rank, analysis in enumerate(ranked)]
    _write(found, len(ranked), settings, sources, links_of)


def of_result(result: Mapping[str, Any]) -> View:
    """Returns the view of a result of detect or fit, without the charts that need the events."""
    whole = {
        "start": 0,
        "end": result["events"],
        "start_time": None,
        "end_time": None,
        "estimates": result.get("estimates"),
    } | {name: result[name] for name in ("fit", "mechanisms") if name in result}
    view = {name: result[name] for name in ("model", "method", "events", "warnings")}
    view |= {"name": result["stream"], "changes": result.get("changepoints", []), "points": []}
    return view | {"segments": result.get("segments", [whole]), "searched": "segments" in result}


def analysed(analysis: Analysis, with_charts: bool) -> View:
    """Returns the view of an analysis. With `with_charts`, adds the charts that are computed from the events."""
    loaded, trace = analysis.loaded, analysis.trace
    view = of_result(analysis.result) | {"segments": [segment_body(loaded, *part) for part in analysis.segments]}
    if trace:
        values = np.nan_to_num(trace.values).round(4).tolist()
        view["trace"] = {"points": _points(loaded, trace.positions.tolist(), values), "threshold": trace.threshold}
    return view | (of_events(loaded) | _diagnostics(loaded, analysis.segments) if with_charts else {})


def of_events(loaded: Loaded) -> View:
    """Returns the charts that a monitor would show after these events."""
    if isinstance(loaded.data, Choices):
        (whole := EventBuffer(len(loaded.times))).add({n: loaded.columns[n] for n in ("first", "second", "times")})
        totals = MixtureHistory(loaded.first, loaded.second, loaded.data).totals
        shares = chart_data.mechanism_picture(totals, 0, np.arange(len(loaded.times)), loaded.times)
        return {"picture": chart_data.edge_picture(whole, loaded.names) | shares}
    buffer = RaceBuffer() if isinstance(loaded.data, Races) else MatchBuffer()
    context = StreamContext(
        buffer, FalseAlarmBudget(buffer, Span(), 0), RarityScale(Span(), 0), DetectorOptions(signals=())
    )
    rater = RaceLeague(context) if isinstance(buffer, RaceBuffer) else MatchLeague(context)
    buffer.add(loaded.columns)
    list(rater.watch(0, buffer.end))
    return {"desk": Desk(copy_of(rater, loaded.names, loaded.labels, ()), points=(0, 0, 0))}


def page(found: Sequence[View], total: int, title: str, links_of: LinksOf) -> str:
    """Returns the HTML report of these views. `total` counts all streams, including those not shown."""
    shown = [views.drawable(view, with_evidence=True) for view in found[:_MAX_REPORT_STREAMS]]
    templates: dict[Template, None] = {}
    for view in shown:
        if "desk" in view:
            subjects = (driver["name"] for change in view["changes"] for driver in change["drivers"][:1])
            view["desk"] = for_report(view["desk"], subjects)
        links = links_of(view["name"])
        templates |= dict.fromkeys(links.names)
        for change in (change for change in view["changes"] if "evidence" in change):
            examples = [own | {"link": links.of_event(own, view["name"])} for own in change["evidence"]["examples"]]
            change["evidence"] = change["evidence"] | {"examples": examples}
    name_links = list(map(asdict, templates))
    return standalone_page({"title": title, "total": total, "streams": shown, "name_links": name_links})


def largest(
    stream_index: StreamIndex, history: RecordStore, points: Points, most: int = _MAX_REPORT_STREAMS
) -> tuple[list[View], int]:
    """Returns the views of the `most` largest streams, and the total number of streams."""
    names, total = stream_index.names("size", 0, most, own=True)
    found = []
    for name in names:
        if (summary := stream_index.summary(name)) and summary.overview["events"]:
            found.append(views.watched(summary, history, _ALL_SEGMENTS))
            with suppress(LookupError, ValueError):
                found[-1]["desk"] = stream_index.desk(name, points)
    return found, total


def write_watched(service: Service, files: Sequence[Path]) -> None:
    """Writes --report and --csv for a monitor that has finished.

    The papers' diagnostics need every edge, so they are drawn only for files, which can be read again.
    """
    settings, sources = service.settings, list(map(str, files))
    most = service.count if settings.csv or settings.ratings else _MAX_REPORT_STREAMS
    found, total = largest(service.stream_index, service.archive, settings.points, most)
    wanted = {view["name"]: view for view in found[:_MAX_REPORT_STREAMS] if kind_of(view["model"]) is EDGES}
    if files and settings.report and wanted and service.stats.accepted <= _MAX_SIMULATED_EDGES:
        batch = load.read(sources, wiring.reading(settings))
        as_watched = FitSettings(model=settings.model, max_burst=settings.max_burst)
        for name, _, events in by_stream(batch.events):
            if name in wanted and (loaded := load.stream(name, events, as_watched, hindsight=False)[0]):
                wanted[name] |= _degree_diagnostics(loaded, wanted[name])
    _write(found, total, settings, sources, service.links_of)


def _degree_diagnostics(loaded: Loaded, watched: View) -> View:
    """Returns the diagnostics of a watched stream, or nothing if these files are not its whole history."""
    if len(loaded.times) != watched["events"]:
        return {}
    history = history_of(loaded)
    segments = [(part["start"], part["end"], history.fit(part["start"], part["end"])) for part in watched["segments"]]
    return _diagnostics(loaded, segments) | {"points": watched["points"]}


def _points(loaded: Loaded, positions: list[int], values: list[float]) -> list[View]:
    return [{"index": at, "time": loaded.time(at), "value": value} for at, value in zip(positions, values, strict=True)]


def _diagnostics(loaded: Loaded, segments: Sequence[tuple[int, int, Fit]]) -> View:
    """Returns the attachment model's diagnostics: local estimates, the high-degree share and degree envelopes."""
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
    if history.events <= _MAX_SIMULATED_EDGES:
        parts = [(end - start, fit) for start, end, fit in segments]
        envelopes = diagnostics.degree_envelopes(loaded.first, loaded.second, parts).items()
        view["degrees"] = {side: {k: v.tolist() for k, v in asdict(envelope).items()} for side, envelope in envelopes}
    return view


def _write(found: list[View], total: int, settings: InputSettings, sources: Sequence[str], links_of: LinksOf) -> None:
    if settings.csv:
        write_csv(settings.csv, found)
        log.info(f"Wrote {settings.csv}.")
    if settings.report:
        title = ", ".join(Path(source).name for source in sources)
        settings.report.write_text(page(found, total, title, links_of), "utf-8")
        log.info(f"Wrote {settings.report}.")
    if settings.ratings:
        desks = {view["name"]: view["desk"] for view in found if "desk" in view}
        if not desks:
            raise InputError(f"there are no matches or races, so there are no ratings for {settings.ratings}")
        rows = (row | {"stream": name} for name, desk in desks.items() for row in desk.ratings()[:])
        settings.ratings.write_text(csv_text(rows), "utf-8", newline="")
        log.info(f"Wrote {settings.ratings}.")
