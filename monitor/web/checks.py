"""The checks on a request's parameters that every route under /v1 shares."""

from difflib import get_close_matches

from fastapi import HTTPException, Request, Response
from fastapi.exception_handlers import request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from shiftwatch.connectors.wire.printable import printable
from shiftwatch.monitor.settings.options import fault_words


async def known_parameters(request: Request) -> None:
    """Refuses a query parameter that the route's OpenAPI description lacks, since a mistyped filter would match all."""
    if not (request.query_params and request.url.path.startswith("/v1/")):
        return
    operation = request.app.openapi()["paths"].get(request.scope["route"].path_format, {}).get(request.method.lower())
    # The dashboard's private routes are not described.
    if operation is None:
        return
    known = [parameter["name"] for parameter in operation.get("parameters", ()) if parameter["in"] == "query"]
    for name in request.query_params:
        if name not in known:
            hint = "".join(f" Did you mean {near}?" for near in get_close_matches(name, known, 1))
            raise HTTPException(400, f"There is no parameter {name}; expected {', '.join(known) or 'none'}.{hint}")


async def refused(request: Request, error: RequestValidationError) -> Response:
    """Answers a bad body with 400 and a sentence. A bad value in the query gets FastAPI's own 422."""
    faults = [fault for fault in error.errors() if fault["loc"][0] == "body"]
    if not faults:
        return await request_validation_exception_handler(request, error)
    words = (f"{printable(str(fault['loc'][-1]))}: {fault_words(fault['msg'])}" for fault in faults)
    return JSONResponse({"detail": f"{'; '.join(words)}. The body is JSON, sent as application/json."}, 400)
