"""The web application: probes, metrics, pages and the API."""

import logging
import time
from importlib.metadata import version
from pathlib import Path

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client.exposition import choose_encoder
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.monitor.notify.actions import NotStored
from shiftwatch.monitor.report.assets import plotly_script
from shiftwatch.monitor.runtime import metrics
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.web import accounts, api, ingest, on_call, sports
from shiftwatch.monitor.web.checks import known_parameters, refused
from shiftwatch.monitor.web.guard import Guard

log = logging.getLogger(__name__)

_STUCK_SECONDS = 600
"""Time without a heartbeat from the run loop after which /healthz fails. It is longer than any compile or restore."""
_STATIC = Path(__file__).parent / "static"


def application(service: Service, inbox: Inbox | None, loopback: bool) -> ASGIApp:
    """Builds the application. With an `inbox` it takes events too. `loopback` is whether it listens on loopback."""
    app = FastAPI(
        title="Shiftwatch",
        version=version("shiftwatch"),
        docs_url=None,
        redoc_url=None,
        dependencies=[Depends(known_parameters)],
    )
    app.state.service = service
    registry = metrics.registry(service)
    app.include_router(api.router(service))
    app.include_router(on_call.router(service))
    app.include_router(accounts.router(service))
    app.include_router(sports.router(service))
    if inbox:
        app.include_router(ingest.router(service, inbox))

    app.exception_handler(RequestValidationError)(refused)

    @app.exception_handler(NotStored)
    async def not_stored(_: Request, error: NotStored) -> Response:
        return JSONResponse({"detail": f"Nothing was changed: {error}."}, 503, {"retry-after": "5"})

    @app.exception_handler(Exception)
    async def failed(request: Request, error: Exception) -> Response:
        if not isinstance(error, ClientDisconnect):
            log.error(f"A request for {request.url.path} failed: {type(error).__name__}: {error}")
        return PlainTextResponse("the monitor could not answer; its log says why\n", 500)

    @app.get("/healthz", response_class=PlainTextResponse)
    async def alive() -> Response:
        """Fails only if the run loop is stuck, which a restart may mend."""
        stuck = time.monotonic() - service.heartbeat > _STUCK_SECONDS
        return PlainTextResponse("the run loop is stuck\n" if stuck else "ok\n", 503 if stuck else 200)

    @app.get("/readyz", response_class=PlainTextResponse)
    async def ready() -> Response:
        """Fails, with the reason, while events cannot be taken in."""
        trouble = service.trouble
        return PlainTextResponse(f"{trouble or 'ready'}\n", 503 if trouble else 200)

    @app.get("/metrics", response_class=PlainTextResponse)
    def scrape(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), media_type=content_type)

    async def page() -> Response:
        return FileResponse(_STATIC / "index.html")

    async def chart_library() -> Response:
        return FileResponse(plotly_script(), headers={"cache-control": "max-age=86400"})

    for path in ("/", "/stream", "/competitor", "/alerts", "/alerts/{identifier}"):
        app.get(path, include_in_schema=False)(page)
    for path in ("/account", "/search", "/incidents", "/silences"):
        app.get(path, include_in_schema=False)(page)
    app.get("/plotly.js", include_in_schema=False)(chart_library)
    app.mount("/static", StaticFiles(directory=_STATIC, packages=[("shiftwatch.monitor.report", "static")]))
    return Guard(app, service.settings, loopback)
