"""The route POST /v1/events, which takes events and answers once they are durable."""

import asyncio
from typing import Any, get_args

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel, Field, TypeAdapter

from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.connectors.wire.batch import VERSION_REASONS
from shiftwatch.connectors.wire.events import Event
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings.options import ServeSettings

_MAX_LISTED_ERRORS = 1000
"""Rejected events that one response describes."""
_MAX_UPLOAD_SECONDS = 60
"""Time for a request's body to arrive, so that a stalled client does not keep one of the --max-requests places."""


class EventError(BaseModel):
    """The reason why one event was rejected."""

    index: int = Field(description="The event's place in the array, or its line, from 0.")
    reason: str
    message: str


class Receipt(BaseModel):
    """Sent once the accepted events are on disk."""

    accepted: int
    rejected: int
    skipped: dict[str, int] = Field(description="Events left out by rule, such as repeats of an id.")
    errors: list[EventError] = Field(description=f"The first {_MAX_LISTED_ERRORS:,}.")


def _openapi_request_body() -> dict[str, Any]:
    event = {"anyOf": [TypeAdapter(kind).json_schema() for kind in get_args(Event)]}
    content = {
        "application/json": {"schema": {"anyOf": [event, {"type": "array", "items": event}]}},
        "application/x-ndjson": {"schema": {"type": "string", "description": "One event per line."}},
    }
    return {"requestBody": {"required": True, "content": content}}


def router(service: Service, inbox: Inbox) -> APIRouter:
    routes, settings, waiting = APIRouter(), service.settings, 0
    assert isinstance(settings, ServeSettings)
    replies: dict[int | str, dict[str, Any]] = {
        400: {"model": Receipt, "description": "Every event was rejected."},
        413: {"description": "The body is larger than --max-record-bytes."},
        429: {"description": "Too many requests are waiting, or the outbox is full. Nothing was stored."},
        503: {"description": "The monitor is stopping. Send again, with ids so that nothing counts twice."},
    }

    @routes.post("/v1/events", openapi_extra=_openapi_request_body(), responses=replies)
    async def send_events(request: Request, response: Response) -> Receipt:
        """One event, a JSON array of them, or JSON Lines. The good ones are kept even if others are rejected."""
        nonlocal waiting
        if waiting >= settings.max_requests or service.outbox_full:
            limit = service.trouble if service.outbox_full else f"{waiting} requests are waiting (--max-requests)"
            service.stats.refuse("outbox" if service.outbox_full else "too_many_requests")
            raise HTTPException(429, f"Try again shortly: {limit}.", {"retry-after": "1"})
        waiting += 1
        try:
            body = await asyncio.wait_for(_read_body(request, settings.max_record_bytes), _MAX_UPLOAD_SECONDS)
            durable = asyncio.wrap_future(inbox.submit(body))
            while not (await asyncio.wait([durable], timeout=0.5))[0]:
                if service.stop.is_set():
                    raise HTTPException(503, "The monitor is stopping.", {"retry-after": "5"})
        except TimeoutError:
            raise HTTPException(408, f"The body did not arrive within {_MAX_UPLOAD_SECONDS} s.") from None
        except HTTPException as refusal:
            if refusal.status_code == 413:
                service.stats.refuse("too_large")
            raise
        finally:
            waiting -= 1
        receipt = durable.result()
        rejects = sorted(receipt.rejects, key=lambda reject: reject.item)[:_MAX_LISTED_ERRORS]
        errors = [EventError(index=max(r.item - 1, 0), reason=r.reason, message=r.message) for r in rejects]
        response.status_code = 400 if rejects and not (receipt.accepted or receipt.skipped) else 200
        rejected = sum(reject.count for reject in receipt.rejects)
        skipped = {reason: count for reason, count in receipt.skipped.items() if reason not in VERSION_REASONS}
        return Receipt(accepted=receipt.accepted + receipt.versions, rejected=rejected, skipped=skipped, errors=errors)

    return routes


async def _read_body(request: Request, limit: int) -> bytes:
    """Reads a request's body. Refuses one that is compressed or is larger than `limit` bytes."""
    too_large = HTTPException(413, f"The body is larger than the limit of {limit:,} bytes (--max-record-bytes).")
    if request.headers.get("content-encoding", "identity") != "identity":
        raise HTTPException(415, "Compressed bodies are not read.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > limit:
            raise too_large
    return bytes(body)
