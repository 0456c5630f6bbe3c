"""The overview that `watch` prints at the end of a file: its largest incidents, and a league's table."""

import heapq
from collections.abc import Iterator
from typing import cast

from shiftwatch.connectors.wire.events import DEFAULT_STREAM
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import Alert, is_warning, parse_head
from shiftwatch.core.phrases import MAX_NAME_LENGTH, counted, shortened
from shiftwatch.monitor.desk.pages import table_page
from shiftwatch.monitor.desk.standings import Points
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.subjects import importance
from shiftwatch.monitor.report.views import brief
from shiftwatch.monitor.runtime.stream_index import StreamIndex

_MAX_INCIDENTS = 10
"""Incidents that the overview lists."""
_MAX_STREAMS = 3
"""The largest streams, whose tables are shown if they are leagues."""
_MAX_TEAMS = 20
"""Rows of a league's table."""
_PAGE_ALERTS = 1000
"""Alerts read from the record store at a time."""

Table = tuple[str, list[list[str]]]
"""A heading, and rows of cells."""


def overview(record_store: RecordStore, stream_index: StreamIndex, points: Points) -> Iterator[Table]:
    if incidents := _incidents(record_store, stream_index):
        yield incidents
    for name in stream_index.names("size", 0, _MAX_STREAMS, own=True)[0]:
        try:
            teams = table_page(stream_index.desk(name, points), _MAX_TEAMS)
        except (LookupError, ValueError):
            continue
        if teams:
            rows = [
                [
                    f"{place}.",
                    _short(team["name"]),
                    f"{team['value']:+.2f}",
                    _form(team["form"]),
                ]
                for place, team in enumerate(teams, 1)
            ]
            of_stream = "" if name == DEFAULT_STREAM else f" in {_short(name)}"
            yield f"Ratings{of_stream}, with the latest results:", rows


def _form(results: list[str | int]) -> str:
    """Writes matches' results as letters, and races' as places, with - for not finishing."""
    return "".join(own[0].upper() if isinstance(own, str) else f"{own or '-'} " for own in results).strip()


def _incidents(record_store: RecordStore, stream_index: StreamIndex) -> Table | None:
    """A line for each of the largest incidents, about its largest alert as that stands."""
    latest: dict[str, Alert] = {}
    withdrawn = set[str]()
    warned = set[str]()
    before = None
    while page := record_store.alerts(AlertFilter(), before, _PAGE_ALERTS):
        before = page[-1].number
        for record in (parse_head(entry.line) for entry in page):
            own = record.get("revises", record["id"])
            withdrawn |= {own} if record.get("withdrawn") else set()
            warned |= {record["incident"]} if is_warning(record) else set()
            if own not in withdrawn and (record.get("size") or {}).get("events") is not None:
                latest.setdefault(own, record | {"before": {}, "after": {}})
    for stream in {alert["stream"] for alert in latest.values() if not alert.get("ended")}:
        for own, current in stream_index.open_alerts(stream).items():
            if own in latest:
                latest[own] = cast(Alert, {**latest[own], **brief(current)})
    largest = {alert["incident"]: alert for alert in sorted(latest.values(), key=importance)}
    if not (shown := heapq.nlargest(_MAX_INCIDENTS, largest.values(), key=importance)):
        return None
    with_streams = any(alert["stream"] != DEFAULT_STREAM for alert in shown)
    rows = [
        [
            *[_short(alert["stream"])] * with_streams,
            when(alert["time"], alert["index"]),
            alert["kind"],
            "warning" if alert["incident"] in warned else "info",
            printable(alert["summary"]),
        ]
        for alert in shown
    ]
    count = counted(len(largest), "incident")
    return f"The {len(shown)} largest of {count}:" if len(shown) < len(largest) else f"{count}, by size:", rows


def _short(name: str) -> str:
    return printable(shortened(name, MAX_NAME_LENGTH))
