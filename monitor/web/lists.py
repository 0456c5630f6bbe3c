"""Answers a request for a list: one page of it as JSON, or all of it as CSV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import Depends, Query, Response
from fastapi.responses import JSONResponse

from shiftwatch.monitor.report.spreadsheet import csv_text

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[int | None, Query(ge=0, lt=2**62, description="The `next` of the page before.")]
Format = Literal["json", "csv"]


def csv_response(name: str, rows: Sequence[Mapping[str, Any]]) -> Response:
    headers = {"content-disposition": f'attachment; filename="{name}.csv"'}
    return Response(csv_text(rows), media_type="text/csv", headers=headers)


@dataclass(frozen=True)
class _Page:
    limit: Limit = 100
    cursor: Cursor = None
    format: Format = "json"

    def of(self, name: str, rows: Sequence[Mapping[str, Any]]) -> Response:
        """The response for a whole list, whose key in JSON is `name`. Only the rows that are sent are read."""
        if self.format == "csv":
            return csv_response(name, rows)
        start = self.cursor or 0
        end = start + self.limit
        return JSONResponse({name: list(rows[start:end]), "total": len(rows), "next": end if end < len(rows) else None})


Page = Annotated[_Page, Depends()]


def _whole_list(format: Literal["json", "csv"] = "json") -> _Page:
    return _Page(limit=2**62, format=format)


WholeList = Annotated[_Page, Depends(_whole_list)]
