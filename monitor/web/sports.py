"""The routes under /v1 for streams of matches or races."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query

from shiftwatch.connectors.reading.values.lineups import lineup_separator
from shiftwatch.connectors.wire.records import SIDE_JOINER
from shiftwatch.monitor.engine.chart_data import View
from shiftwatch.monitor.engine.forecaster import Forecaster
from shiftwatch.monitor.records.estimates import rounded
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.web.api import StreamName

Names = Annotated[tuple[str, ...], Query()]


def router(service: Service) -> APIRouter:
    """Builds the routes. Their docstrings are published in the OpenAPI description."""
    routes = APIRouter(prefix="/v1")
    stream_index = service.stream_index
    separator = lineup_separator(wiring.reading(service.settings))
    in_events = partial(wiring.name_in_events, service.settings)

    @routes.get("/streams/{name:path}/forecast")
    def get_forecast(
        name: StreamName,
        first: Names = (),
        second: Names = (),
        neutral: bool = False,
        context: str | None = None,
        competitor: Names = (),
    ) -> dict[str, Any]:
        """The chances in a match played now, with the first side at home unless it is `neutral`. Repeat `first` and
        `second` for line-ups. For a race, repeat `competitor`; the default is the last race's field."""

        def ask(forecaster: Forecaster) -> View:
            if not (first or second):
                found = forecaster.race(list(map(in_events, competitor)), in_events(context or ""))
                return {
                    "starters": [{"competitor": n, "strength": rounded(s), "p_win": rounded(p)} for n, s, p in found]
                }
            if not (first and second) or competitor:
                raise ValueError("Expected first and second, or for a race competitor.")
            win, draw, loss = forecaster.match(line_up(first), line_up(second), not neutral, in_events(context or ""))
            sides = {"first": SIDE_JOINER.join(first), "second": SIDE_JOINER.join(second), "neutral": neutral}
            return sides | {"p_first": rounded(win), "p_draw": rounded(draw), "p_second": rounded(loss)}

        try:
            return {"stream": name, **stream_index.forecast(name, ask), **({"context": context} if context else {})}
        except LookupError as error:
            raise HTTPException(404, str(error)) from None
        except ValueError as error:
            raise HTTPException(400, str(error)) from None

    def line_up(names: Sequence[str]) -> list[str]:
        """Splits a side's names as the monitor splits those of an event."""
        return [in_events(member) for name in names for member in (name.split(separator) if separator else [name])]

    return routes
