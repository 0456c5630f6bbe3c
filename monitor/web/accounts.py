"""The routes under /v1 that lead from an alert to its events, and from a name to its account."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.responses import JSONResponse

from shiftwatch.monitor.desk.name_search import UnknownName
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report.look_up import LookUp
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.web.api import stream_name
from shiftwatch.monitor.web.lists import Page


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes = APIRouter(prefix="/v1")
    look_up = LookUp(service.stream_index, service.settings, service.links_of)

    @routes.get("/alerts/{identifier}/events")
    def list_events(identifier: str, page: Page) -> Response:
        """The events behind an alert, oldest first. An alert keeps its first 5,000."""
        try:
            return page.of("events", look_up.events(service.archive, identifier))
        except KeyError as error:
            raise HTTPException(404, error.args[0]) from None

    @routes.get("/streams/{stream:path}/profile")
    def get_profile(request: Request, stream: Annotated[str, Path()], name: Annotated[str, Query()]) -> Response:
        """One account, with its totals, activity and partners; or one competitor, with its rating and results.
        Both have their alerts. A near miss gets `suggestions`."""
        try:
            return JSONResponse(look_up.profile(service.archive, stream_name(request, stream), name))
        except LookupError as error:
            near = error.suggestions if isinstance(error, UnknownName) else []
            return JSONResponse({"detail": str(error), "suggestions": near}, 503 if service.is_restoring else 404)

    @routes.get("/_search", include_in_schema=False)
    def search(name: str) -> dict[str, list[View]]:
        if service.is_restoring:
            raise HTTPException(503, "The state is being restored.")
        return look_up.search(name)

    return routes
