"""The routes under /v1 that read streams, alerts and status."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import JSONResponse

from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.alert_kind import ALERT_KINDS, SEVERITIES
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.models.attachment.estimates import DIRECTED_SIGNALS, TREE_SIGNALS
from shiftwatch.core.signals.registry import signals
from shiftwatch.core.span import Span, checked_span
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.estimates import rounded
from shiftwatch.monitor.records.subjects import subject_name
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report import views
from shiftwatch.monitor.runtime import incident_list
from shiftwatch.monitor.runtime.limits import limits
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.web.lists import Cursor, Format, Limit, csv_response

_MAX_CSV_ROWS = 100_000
_MAX_LISTED_FAILURES = 100
"""Failed detectors that /v1/status lists."""


def _in_events(request: Request, name: str) -> str:
    """A name in a request, as the events have it after --fold-names and --alias."""
    return wiring.name_in_events(request.app.state.service.settings, name)


def stream_name(request: Request, name: str) -> str:
    """The stream that a request names. One that is older than the folding or an alias keeps its own name."""
    renamed = _in_events(request, name)
    return name if renamed != name and request.app.state.service.stream_index.overviews([name]) else renamed


def _search(request: Request, search: str = "") -> str:
    return _in_events(request, search)


def _alert_filter(
    request: Request,
    stream: str | None = None,
    signal: str | None = None,
    name: str | None = None,
    rarer_than: str | None = None,
    kind: str | None = None,
    severity: str | None = None,
    since: str | None = None,
    until: str | None = None,
) -> AlertFilter:
    of_signals = {
        *signals(),
        *TREE_SIGNALS,
        *DIRECTED_SIGNALS,
        *(name for own in signals().values() for name in own.filters),
    }
    choices = ("kind", kind, ALERT_KINDS), ("severity", severity, SEVERITIES), ("signal", signal, sorted(of_signals))
    for field, value, known in choices:
        if value and value not in known:
            raise HTTPException(400, f"{field}: expected one of {', '.join(known)}.")
    try:
        span = checked_span(rarer_than, fewest=0) if rarer_than else None
    except ValueError as error:
        raise HTTPException(400, f"rarer_than: {error}.") from None
    wanted = AlertFilter(
        stream=stream and stream_name(request, stream),
        signal=signal,
        name=name and _in_events(request, name),
        rarer_than=None if span is None else Span.of(span),
        kind=kind,
        severity=severity,
        since=_time(request, "since", since),
        until=_time(request, "until", until),
    )
    if wanted.name:
        # Part of a name serves only if no alert has it as a whole name.
        exact = AlertFilter(stream=wanted.stream, name=wanted.name, whole_name=True)
        return replace(wanted, whole_name=bool(request.app.state.service.archive.alerts(exact, None, 1)))
    return wanted


def _time(request: Request, field: str, text: str | None) -> int | None:
    try:
        return parse_time(text, zone=request.app.state.service.settings.timezone) if text else None
    except ValueError as error:
        raise HTTPException(400, f"{field}: {error}.") from None


FilterQuery = Annotated[AlertFilter, Depends(_alert_filter)]
StreamName = Annotated[str, Depends(stream_name)]
Search = Annotated[str, Depends(_search)]


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes, stream_index = APIRouter(prefix="/v1"), service.stream_index

    @routes.get("/streams")
    def list_streams(
        search: Search,
        limit: Limit = 100,
        cursor: Cursor = None,
        order: Literal["name", "changed"] = "name",
        format: Format = "json",
    ) -> Response:
        """The streams whose names hold `search`, each with its current estimates."""
        if format == "csv":
            return csv_response(
                "streams", stream_index.overviews(stream_index.names(order, 0, _MAX_CSV_ROWS, search)[0])
            )
        start = cursor or 0
        names, total = stream_index.names(order, start, limit, search)
        following = start + limit if start + limit < total else None
        return JSONResponse({"streams": stream_index.overviews(names), "total": total, "next": following})

    @routes.get("/alerts")
    def list_alerts(
        wanted: FilterQuery, limit: Limit = 100, cursor: Cursor = None, format: Format = "json"
    ) -> Response:
        """Changepoint and revision records, newest first."""
        if format == "csv":
            return csv_response("alerts", views.alert_rows(service.archive, wanted))
        entries = service.archive.alerts(wanted, cursor, limit + 1)
        following = entries[limit - 1].number if len(entries) > limit else None
        return JSONResponse({"alerts": [entry.record for entry in entries[:limit]], "next": following})

    @routes.get("/alerts/{identifier}")
    def get_alert(identifier: str) -> JSONResponse:
        """A changepoint and its revisions, by the id of any of them. While it is open, also its `current` figures."""
        records = [entry.record for entry in service.archive.alert(identifier)]
        if not records or records[0]["type"] != "changepoint":
            raise HTTPException(404, "There is no such alert in the history.")
        found = {"changepoint": records[0], "revisions": records[1:]}
        current = (
            None if records[-1].get("ended") else stream_index.open_alerts(records[0]["stream"]).get(records[0]["id"])
        )
        return JSONResponse(found | {"current": current} if current else found)

    @routes.get("/status")
    def get_status() -> dict[str, Any]:
        """Readiness, lag, rejects, what is known of the timestamps, failed detectors, sinks, and each limit's use."""
        sinks = [
            {"name": s.label, "waiting": s.depth, "trouble": s.trouble, "refused": s.refused, "refusal": s.refusal}
            for s in service.outbox.health
        ]
        lag = sum(service.lags.values()) if service.lags else None
        timing, timing_doubts = service.timing
        return {
            "trouble": service.trouble,
            "restoring": service.is_restoring,
            "lag": lag,
            "rejected": service.stats.rejected,
            "forgotten": service.stats.forgotten,
            "misread": service.stats.misread,
            "doubts": [*service.stats.doubts, *timing_doubts],
            "timing": timing,
            "failed_detectors": service.failed_detectors[:_MAX_LISTED_FAILURES],
            "sinks": sinks,
            "limits": {limit.name: rounded(limit.used) for limit in limits(service)},
        }

    # The routes below serve the dashboard, and are not part of the public API.

    @routes.get("/_stream", include_in_schema=False)
    def draw_stream(name: StreamName) -> JSONResponse:
        if not (summary := stream_index.summary(name)):
            if service.is_restoring:
                raise HTTPException(503, "The state is being restored.")
            raise HTTPException(404, "There is no such stream.")
        return JSONResponse(views.drawable(views.watched(summary, service.archive)))

    @routes.get("/_front", include_in_schema=False)
    def draw_front(search: Search, limit: Limit = 50, cursor: Cursor = None) -> JSONResponse:
        names, total = stream_index.names("notable", cursor or 0, limit, search)
        streams = [
            shown | {"spark": stream_index.spark(shown["name"], shown["events"])}
            for shown in stream_index.overviews(names)
        ]
        return JSONResponse({"streams": streams, "total": total, **incident_list.most_pressing(service)})

    def listed(changes: Sequence[View]) -> list[View]:
        return [
            views.brief(change) | {"subject": subject_name(change)}
            for change in views.up_to_date(changes, stream_index.open_alerts)
        ]

    @routes.get("/_feed", include_in_schema=False)
    def draw_feed(limit: Limit = 100, cursor: Cursor = None, *, wanted: FilterQuery) -> JSONResponse:
        changes, following = views.changes_of(service.archive, replace(wanted, raised=True), cursor, limit)
        filters = {value: label for signal in signals().values() for value, label in signal.filters.items()}
        choices = {"signals": filters, "kinds": {kind: kind.capitalize() for kind in ALERT_KINDS}}
        return JSONResponse({"changes": listed(changes), "next": following, **choices})

    @routes.get("/_alert", include_in_schema=False)
    def draw_alert(id: str) -> JSONResponse:
        if not (changes := views.merge_revisions(service.archive.alert(id))):
            raise HTTPException(404, "There is no such alert in the history.")
        change = views.without_estimates(views.up_to_date(changes, stream_index.open_alerts)[0])
        return JSONResponse(change | {"subject": subject_name(change), "reversed_by": reversal(change)})

    def reversal(change: View) -> View | None:
        """For a competitor's rise or fall: its next turn the other way, if there was one."""
        if kind_of(change["model"]) is EDGES or change.get("kind") not in ("rise", "fall"):
            return None
        later = views.alerts_of_competitor(service.archive, change["stream"], change["drivers"][0]["name"])[::-1]
        opposite = "fall" if change["kind"] == "rise" else "rise"
        turns = (own for own in later if own.get("kind") == opposite and not own["withdrawn"])
        return next((own for own in turns if own["index"] > change["index"]), None)

    return routes
