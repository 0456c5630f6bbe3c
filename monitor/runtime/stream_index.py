"""Every stream that this worker can answer for: its own, and on Kafka those of the rest of its group."""

import time
from collections.abc import Callable, Mapping
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.core.event_kind import MATCHES, kind_of
from shiftwatch.core.native.arrays import Array
from shiftwatch.core.stream_table import StreamTable
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.alerts.alert_log import AlertLog
from shiftwatch.monitor.alerts.record_store import RecordStore
from shiftwatch.monitor.engine import chart_data
from shiftwatch.monitor.engine.chart_data import View
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.runtime import stream_summary
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_summary import Standing, StreamSummary

Order = Literal["name", "changed", "notable", "size"]
_ORDERS: dict[Order, tuple[str, ...]] = {
    "name": (),
    "changed": ("alerted", "changed"),
    "notable": ("open", "alerted", "changed", "events"),
    "size": ("events",),
}
_COLUMNS = pa.schema(
    {"name": pa.large_string(), "events": pa.int64(), "alerted": pa.bool_(), "changed": pa.int64(), "open": pa.bool_()}
)
# A choice among many streams is kept for this many times as long as it took to make, so that looking stays cheap.
_SLOW_SECONDS, _KEPT_FOR, _MOST_KEPT = 0.02, 30, 100
_SPARK_SECONDS, _MOST_SPARKS = 5.0, 2000


class RemoteStreams(Protocol):
    """The streams and records of the other workers in a Kafka consumer group."""

    archive: RecordStore

    def tables(self) -> list[pa.Table]: ...

    def summary(self, name: str) -> StreamSummary | None: ...


class StreamIndex:
    def __init__(self, routers: Callable[[], list[Router]], stream_cache: LiveStreamCache) -> None:
        self.routers, self.stream_cache = routers, stream_cache
        self.view_store: RemoteStreams | None = None
        self._chosen: dict[object, tuple[float, list[str], int]] = {}
        self._sparks: dict[str, tuple[float, int, View | None]] = {}

    def names(self, order: Order, start: int, limit: int, search: str = "", own: bool = False) -> tuple[list[str], int]:
        """A page of the names that hold `search`, and how many there are."""
        began, asked = time.monotonic(), (order, start, limit, search, own)
        if (kept := self._chosen.get(asked)) and began < kept[0]:
            return kept[1:]
        parts = [part for router in self.routers() for part in _tables_of(router)]
        table = pa.concat_tables(
            [_COLUMNS.empty_table(), *parts, *(self.view_store.tables() if self.view_store and not own else ())]
        )
        if search:
            table = table.filter(pc.match_substring(table["name"], search, ignore_case=True))
        keys = [*((name, "descending") for name in _ORDERS[order]), ("name", "ascending")]
        rows = pc.select_k_unstable(table, min(start + limit, len(table)), keys)[start:] if start < len(table) else []
        names = list(dict.fromkeys(table["name"].take(rows).to_pylist())) if len(rows) else []
        if (taken := time.monotonic() - began) > _SLOW_SECONDS and len(table) > 10_000:
            kept_before = self._chosen if len(self._chosen) < _MOST_KEPT else {}
            self._chosen = kept_before | {asked: (began + _KEPT_FOR * taken, names, len(table))}
        return names, len(table)

    def overviews(self, names: list[str]) -> list[View]:
        found, stream_cache = dict[str, View](), self.stream_cache
        for router in self.routers():
            active = [stream for name in names if (stream := router.active.get(name))]
            current = stream_cache.current(active)
            for s in active:
                found[s.name] = stream_summary.overview(
                    s.name,
                    s.model,
                    s.events,
                    current.get(s.name),
                    stream_cache.rate(s.name),
                    s.record_builder.alert_log,
                )
            for name, segment in stream_cache.current_of_small(
                router, [name for name in names if name not in found]
            ).items():
                found[name] = stream_summary.overview(
                    name, segment["model"], segment["end"], segment, stream_cache.rate(name), AlertLog()
                )
        if self.view_store:
            found |= {
                name: own.overview for name in names if name not in found and (own := self.view_store.summary(name))
            }
        return [found[name] for name in names if name in found]

    def spark(self, name: str, events: int) -> View | None:
        """It is drawn again only when the stream has grown, and then not at every look."""
        if (kept := self._sparks.get(name)) and (kept[1] == events or time.monotonic() < kept[0]):
            return kept[2]
        with self.stream_cache.changing():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            drawn = chart_data.spark(stream.detectors, stream.intake.names) if stream else None
        if not stream and self.view_store and (summary := self.view_store.summary(name)):
            drawn = summary.picture["spark"]
        kept_before = self._sparks if len(self._sparks) < _MOST_SPARKS else {}
        kept_before[name], self._sparks = (time.monotonic() + _SPARK_SECONDS, events, drawn), kept_before
        return drawn

    def summary(self, name: str) -> StreamSummary | None:
        for router in self.routers():
            with self.stream_cache.changing():
                stream = router.stream(name)
            if stream:
                segment = self.stream_cache.current([stream]).get(name)
                with self.stream_cache.changing():
                    return StreamSummary.of(stream, segment, self.stream_cache.rate(name))
        return self.view_store.summary(name) if self.view_store else None

    def forecast(self, name: str, first: str, second: str, home: bool) -> tuple[float, float, float]:
        with self.stream_cache.changing():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            if forecaster := stream and stream.forecaster():
                return forecaster.forecast(first, second, home)
        summary = self.view_store.summary(name) if self.view_store and not stream else None
        if not (stream or summary):
            raise LookupError("There is no such stream.")
        if summary and summary.forecaster:
            return summary.forecaster.forecast(first, second, home)
        if stream and stream.kind is MATCHES:
            raise LookupError("This league's ratings have failed, and are off until the next start; see /v1/status.")
        if summary and kind_of(summary.overview["model"]) is MATCHES:
            raise LookupError("The group's view topic has no ratings of this league; ask the worker that holds it.")
        raise ValueError("This stream is of edges, so it has no forecasts.")


def table_of_active(standings: Mapping[str, Standing]) -> pa.Table:
    columns = list(zip(*standings.values(), strict=True)) or [()] * 4
    return pa.table([list(standings), *map(list, columns)], _COLUMNS)


def table_of_small(names: pa.Array, events: Array) -> pa.Table:
    no = np.zeros(len(events), np.bool_)
    return pa.table([names, events.astype(np.int64), no, np.full(len(events), NO_TIME), no], _COLUMNS)


def small_of(table: StreamTable) -> pa.Table:
    """It needs no lock: names are only ever added, and before their rows."""
    rows = table.rows
    names = text_column(table.names.text, table.names.bounds[: len(rows) + 1])
    small = (rows["held"] > 0) & ~rows["active"]
    return table_of_small(names.filter(small), rows["held"][small])


def _tables_of(router: Router) -> list[pa.Table]:
    active = {stream.name: stream_summary.standing(stream) for stream in list(router.active.values())}
    return [table_of_active(active), small_of(router.table)]
