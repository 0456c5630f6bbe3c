"""The routes under /v1 that lead from an alert to its events, and from a name to its account."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.responses import JSONResponse

from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.monitor.desk.name_search import UnknownName
from shiftwatch.monitor.engine import account_profile
from shiftwatch.monitor.records import event_store
from shiftwatch.monitor.records.alert_events import events_in
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report import views
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.web.api import stream_name
from shiftwatch.monitor.web.lists import Page

_MAX_SEARCHED_STREAMS = 20
"""The largest streams, whose names a search goes through."""


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes = APIRouter(prefix="/v1")
    stream_index = service.stream_index
    links = wiring.links(service.settings)

    @routes.get("/alerts/{identifier}/events")
    def list_events(identifier: str, page: Page) -> Response:
        """The events behind an alert, oldest first. An alert keeps its first 5,000."""
        records: list[Any] = [entry.record for entry in service.archive.alert(identifier)]
        if not records or records[0]["type"] != "changepoint":
            raise HTTPException(404, "There is no such alert in the history.")
        alert = records[0]
        parts = event_store.stored_parts(service.archive, alert["id"])
        if not records[-1].get("ended"):
            with stream_index.own(alert["stream"]) as stream:
                parts += stream.open_events(alert["id"]) if stream else []
        events = events_in(parts, records)
        return page.of("events", [event | {"link": links.of_event(event, alert["stream"])} for event in events])

    @routes.get("/streams/{stream:path}/profile")
    def get_profile(request: Request, stream: Annotated[str, Path()], name: Annotated[str, Query()]) -> Response:
        """One account, with its totals, activity and partners; or one competitor, with its rating and results.
        Both have their alerts. A near miss gets `suggestions`."""
        stream = stream_name(request, stream)
        name = wiring.name_in_events(service.settings, name)
        if any(kind_of(own["model"]) is not EDGES for own in stream_index.overviews([stream])):
            return competitor(stream, name)
        try:
            found = figures(stream, name)
        except UnknownName as error:
            if not event_store.alerts_with(service.archive, stream, name):
                return JSONResponse({"detail": str(error), "suggestions": error.suggestions}, 404)
            found = without_figures(stream, name)
        alerts = views.alerts_of_account(service.archive, stream, found["name"], stream_index.open_alerts)
        return JSONResponse(found | {"alerts": alerts, "link": links.of_name(found["name"])})

    def competitor(stream: str, name: str) -> JSONResponse:
        try:
            found = stream_index.desk(stream, service.settings.points).profile(name)
        except LookupError as error:
            near = error.suggestions if isinstance(error, UnknownName) else []
            return JSONResponse({"detail": str(error), "suggestions": near}, 404)
        return JSONResponse(found | {"alerts": views.alerts_of_competitor(service.archive, stream, found["name"])})

    def figures(stream: str, name: str) -> View:
        with stream_index.own(stream) as own:
            if own and own.kind is EDGES:
                return account_profile.profile(own, name)
        if not stream_index.overviews([stream]):
            raise HTTPException(503 if service.is_restoring else 404, "There is no such stream.")
        return without_figures(stream, name)

    def without_figures(stream: str, name: str) -> View:
        """For an account that has been forgotten, or whose stream is on another worker."""
        return {"stream": stream, "name": name, "totals": None, "recent_events": 0, "activity": [], "partners": []}

    @routes.get("/_search", include_in_schema=False)
    def search(name: str) -> dict[str, list[View]]:
        found: dict[str, list[View]] = {"same": [], "near": []}
        for stream in stream_index.names("size", 0, _MAX_SEARCHED_STREAMS, own=True)[0]:
            with stream_index.own(stream) as own:
                if own and own.kind is EDGES:
                    lists = account_profile.find(own.intake.names, wiring.name_in_events(service.settings, name))
                    for key, names in zip(found, lists, strict=True):
                        found[key] += ({"stream": stream, "name": match} for match in names)
        return found

    return routes
