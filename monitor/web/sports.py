"""The routes under /v1 for streams of matches or races."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import JSONResponse

from shiftwatch.connectors.reading.values.lineups import lineup_separator
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.desk.pages import league_page
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.web.api import StreamName
from shiftwatch.monitor.web.lists import Cursor, Page, WholeList

Names = Annotated[tuple[str, ...], Query()]


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes = APIRouter(prefix="/v1")
    separator = lineup_separator(wiring.reading(service.settings))
    in_events = partial(wiring.name_in_events, service.settings)

    def open_desk(name: StreamName) -> Iterator[Desk]:
        try:
            yield service.stream_index.desk(name, service.settings.points)
        except LookupError as error:
            raise HTTPException(404, str(error)) from None
        except ValueError as error:
            raise HTTPException(400, str(error)) from None

    of_stream = Depends(open_desk)

    def line_up(names: Sequence[str]) -> list[str]:
        """Splits a side's names as the monitor splits those of an event."""
        return [in_events(member) for name in names for member in (name.split(separator) if separator else [name])]

    @routes.get("/streams/{name:path}/forecast")
    def get_forecast(
        name: StreamName,
        first: Names = (),
        second: Names = (),
        neutral: bool = False,
        context: str = "",
        competitor: Names = (),
        desk: Desk = of_stream,
    ) -> dict[str, Any]:
        """The chances in a match played now, with the first side at home unless it is `neutral`. Repeat `first` and
        `second` for line-ups. For a race, repeat `competitor`; the default is the last race's field."""
        field = list(map(in_events, competitor))
        return {"stream": name} | desk.forecast(line_up(first), line_up(second), neutral, in_events(context), field)

    @routes.get("/streams/{name:path}/ratings")
    def list_ratings(
        page: Page, competition: str = "", search: str = "", teams: bool = False, desk: Desk = of_stream
    ) -> Response:
        """Today's table, or that of a competition's latest season. With `teams`, that of the teams in races."""
        return page.of("ratings", desk.ratings(competition, search, teams))

    @routes.get("/streams/{name:path}/fixtures")
    def list_fixtures(page: Page, competition: str = "", desk: Desk = of_stream) -> Response:
        """The matches that are scheduled or in play, soonest first, each with its forecast."""
        return page.of("fixtures", desk.fixtures(competition))

    @routes.get("/streams/{name:path}/outlook")
    def get_outlook(page: WholeList, competition: str = "", desk: Desk = of_stream) -> Response:
        """Each team's points, final points and chance of each place, in a competition's latest season."""
        return page.of("teams", desk.outlook(competition))

    @routes.get("/streams/{name:path}/accuracy")
    def get_accuracy(desk: Desk = of_stream) -> dict[str, Any]:
        """How the forecasts did that were made before each match or race."""
        return desk.accuracy()

    # The routes below serve the dashboard, and are not part of the public API.

    @routes.get("/_league", include_in_schema=False)
    def draw_league(competition: str = "", search: str = "", cursor: Cursor = None, desk: Desk = of_stream) -> Response:
        return JSONResponse(league_page(desk, competition, search, cursor or 0))

    return routes
