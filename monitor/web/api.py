"""The read API."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import JSONResponse

from shiftwatch.monitor.report import views
from shiftwatch.monitor.service.limits import limits
from shiftwatch.monitor.service.service import Service
from shiftwatch.monitor.wording.estimates import rounded

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[int | None, Query(ge=0, lt=2**62, description="The `next` of the page before.")]


def router(service: Service) -> APIRouter:
    routes, directory = APIRouter(prefix="/v1"), service.directory

    @routes.get("/streams")
    def list_streams(
        limit: Limit = 100, cursor: Cursor = None, search: str = "", order: Literal["name", "changed"] = "name"
    ) -> JSONResponse:
        """The streams whose names hold `search`, each with its current estimates."""
        start = cursor or 0
        names, total = directory.names(order, start, limit, search)
        following = start + limit if start + limit < total else None
        return JSONResponse({"streams": directory.overviews(names), "total": total, "next": following})

    @routes.get("/streams/{name:path}/forecast")
    def get_forecast(name: str, first: str, second: str, neutral: bool = False) -> dict[str, Any]:
        """The chances in a match played now, with the first team at home unless it is `neutral`."""
        try:
            win, draw, loss = directory.forecast(name, first, second, home=not neutral)
        except LookupError as error:
            raise HTTPException(404, str(error)) from None
        except ValueError as error:
            raise HTTPException(400, str(error)) from None
        chances = {"p_first": rounded(win), "p_draw": rounded(draw), "p_second": rounded(loss)}
        return {"stream": name, "first": first, "second": second, "neutral": neutral, **chances}

    @routes.get("/alerts")
    def list_alerts(limit: Limit = 100, cursor: Cursor = None, stream: str | None = None) -> JSONResponse:
        """Changepoint and revision records, newest first."""
        entries = service.archive.alerts(stream, cursor, limit + 1)
        following = entries[limit - 1].number if len(entries) > limit else None
        return JSONResponse({"alerts": [entry.record for entry in entries[:limit]], "next": following})

    @routes.get("/alerts/{identifier}")
    def get_alert(identifier: str) -> JSONResponse:
        """A changepoint and its revisions, by the id of any of them."""
        records = [entry.record for entry in service.archive.alert(identifier)]
        if not records or records[0]["type"] != "changepoint":
            raise HTTPException(404, "There is no such alert in the history.")
        return JSONResponse({"changepoint": records[0], "revisions": records[1:]})

    @routes.get("/status")
    def get_status() -> dict[str, Any]:
        """Readiness, lag, rejects, sinks, and how much of each limit is taken."""
        sinks = [{"name": c.sink.label, "waiting": c.depth, "trouble": c.trouble} for c in service.outbox.couriers]
        lag = sum(service.lags.values()) if service.lags else None
        return {
            "trouble": service.trouble,
            "lag": lag,
            "rejected": service.tally.rejected,
            "misread": service.tally.misread,
            "doubts": list(service.tally.doubts),
            "sinks": sinks,
            "limits": {limit.name: rounded(limit.used) for limit in limits(service)},
        }

    # What follows is shaped for the dashboard, and is no part of the public API.

    @routes.get("/_stream", include_in_schema=False)
    def draw_stream(name: str) -> JSONResponse:
        if not (portrait := directory.portrait(name)):
            raise HTTPException(404, "There is no such stream.")
        return JSONResponse(views.drawable(views.watched(portrait, service.archive)))

    @routes.get("/_feed", include_in_schema=False)
    def draw_feed(limit: Limit = 100, cursor: Cursor = None, alert: str | None = None) -> JSONResponse:
        entries = service.archive.alerts(None, cursor, limit)[::-1] if alert is None else service.archive.alert(alert)
        changes = views.standing(entries)
        if cursor and changes:
            # A revision may be on a later page than its changepoint.
            changes = [views.standing(service.archive.alert(change["id"]))[0] for change in changes]
        following = entries[0].number if len(entries) == limit else None
        return JSONResponse(
            {"changes": [views.without_estimates(change) for change in changes[::-1]], "next": following}
        )

    return routes
