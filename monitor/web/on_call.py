"""The routes under /v1 with which people answer incidents and give silences."""

import secrets
import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field

from shiftwatch.connectors.wire.times import format_time, parse_time
from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.runtime import incident_list
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.web.api import FilterQuery
from shiftwatch.monitor.web.lists import Page

_MAX_SILENCES = 1000
_SILENCE_FIELDS = ("stream", "kind", "name", "starts_at", "ends_at", "comment")
_Comment = Annotated[str, Field(max_length=2000)]
_Name = Annotated[str, Field(min_length=1, max_length=1024)]


class Answer(BaseModel):
    """An answer to an incident. After `noise`, the same thing about the same subject must be twice as large to page."""

    model_config = ConfigDict(extra="forbid")
    state: Literal["acknowledged", "closed"]
    noise: bool = False
    comment: _Comment = ""


class Silence(BaseModel):
    """Covers the alerts that were detected between two times, by event time. `stream` may hold a *."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    stream: _Name | None = None
    kind: AlertKind | None = None
    name: _Name | None = None
    starts_at: _Name | None = None
    ends_at: _Name
    comment: _Comment = ""


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes = APIRouter(prefix="/v1")
    actions = service.outbox.actions

    @routes.get("/incidents")
    def list_incidents(
        page: Page, wanted: FilterQuery, state: incident_list.State | None = None, order: incident_list.Order = "time"
    ) -> Response:
        """Incidents with today's figures, the latest or the largest first."""
        return page.of("incidents", incident_list.listed(service, wanted, state, order))

    @routes.get("/incidents/{identifier}")
    def get_incident(identifier: str) -> dict[str, Any]:
        """One incident, as the list has it."""
        if not (found := incident_list.one(service, identifier)):
            raise HTTPException(404, "There is no such incident in the history.")
        return found

    @routes.post("/incidents/{identifier}")
    def answer_incident(identifier: str, answer: Answer) -> dict[str, Any]:
        """Acknowledges or closes an incident. Pagers follow."""
        if answer.noise and answer.state != "closed":
            raise HTTPException(400, "noise: only an incident that is closed can be noise.")
        try:
            incident_list.answer(service, identifier, answer.state, noise=answer.noise, comment=answer.comment)
        except LookupError as error:
            raise HTTPException(404, str(error)) from None
        except ValueError as error:
            raise HTTPException(409, str(error)) from None
        return get_incident(identifier)

    @routes.get("/silences")
    def list_silences(page: Page) -> Response:
        """Newest first. One whose end has passed is listed until it is deleted, since it still covers history."""
        return page.of("silences", [_shown(*entry) for entry in reversed(actions.all("silence").items())])

    @routes.post("/silences")
    def add_silence(silence: Silence) -> dict[str, Any]:
        """Adds a silence. The alerts that it covers are published, and nobody is told of them."""
        if len(actions.all("silence")) >= _MAX_SILENCES:
            raise HTTPException(409, f"There are {_MAX_SILENCES:,} silences, which is the limit; delete some.")
        start = None if silence.starts_at is None else moment("starts_at", silence.starts_at)
        end = moment("ends_at", silence.ends_at)
        if start is not None and start >= end:
            raise HTTPException(400, "ends_at: expected a time after starts_at.")
        stored = silence.model_dump()
        stored |= {"starts_at": None if start is None else format_time(start), "ends_at": format_time(end)}
        stored |= {
            key: wiring.name_in_events(service.settings, stored[key]) for key in ("stream", "name") if stored[key]
        }
        identifier = secrets.token_hex(8)
        actions.write({("silence", identifier): stored})
        return _shown(identifier, stored)

    @routes.delete("/silences/{identifier}")
    def delete_silence(identifier: str) -> dict[str, Any]:
        """Ends a silence. What it has already held back is not sent."""
        if not (stored := actions.get("silence", identifier)):
            raise HTTPException(404, "There is no such silence.")
        actions.write({("silence", identifier): None})
        return _shown(identifier, stored)

    def moment(field: str, text: str) -> int:
        try:
            return int(time.time() * SECOND) if text == "now" else parse_time(text, zone=service.settings.timezone)
        except ValueError as error:
            raise HTTPException(400, f"{field}: {error}.") from None

    return routes


def _shown(identifier: str, silence: dict[str, Any]) -> dict[str, Any]:
    return {"id": identifier, **{name: silence[name] for name in _SILENCE_FIELDS}}
