"""Lists, searches and describes streams: this worker's own and, on Kafka, those of the rest of its consumer group."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Literal, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.native.arrays import Array
from shiftwatch.core.stream.stream_table import StreamTable
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.desk.standings import Points
from shiftwatch.monitor.engine import account_profile, chart_data
from shiftwatch.monitor.engine.outline import Outline
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.runtime import stream_summary
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_summary import SortKeys, StreamSummary

Order = Literal["name", "changed", "notable", "size"]
_ORDERS: dict[Order, tuple[str, ...]] = {
    "name": (),
    "changed": ("alerted", "changed"),
    "notable": ("open", "alerted", "changed", "events"),
    "size": ("events",),
}
"""For each order, the columns to sort by, descending. Ties go by name."""
_COLUMNS = pa.schema(
    {"name": pa.large_string(), "events": pa.int64(), "alerted": pa.bool_(), "changed": pa.int64(), "open": pa.bool_()}
)
_MIN_CACHED_QUERY_SECONDS = 0.02
"""A page of names is cached only if selecting it, from many streams, took longer than this."""
_CACHE_TIME_RATIO = 30
"""A page stays cached for this multiple of the time that selecting it took, which bounds the cost of polling."""
_MIN_CACHED_DESK_SECONDS = 0.1
_MAX_CACHED_DESKS = 4
_MAX_CACHED_PAGES = 100
"""Pages of names in the cache, which is emptied when full."""
_MIN_SPARKLINE_AGE_SECONDS = 5.0
"""Time before a stream's sparkline may be computed again."""
_MAX_CACHED_SPARKLINES = 2000
"""Sparklines in the cache, which is emptied when full."""


class Question(NamedTuple):
    """About a name in some streams of edges. Workers send it to each other."""

    wanted: Literal["profile", "search"]
    streams: list[str]
    name: str


class RemoteStreams(Protocol):
    """The streams and records of the other workers in a Kafka consumer group."""

    archive: RecordStore

    def tables(self) -> list[pa.Table]: ...

    def summary(self, name: str) -> StreamSummary | None: ...


class StreamIndex:
    """Answers the questions about streams that the API, the dashboard, the metrics and reports ask."""

    def __init__(self, routers: Callable[[], list[Router]], stream_cache: LiveStreamCache) -> None:
        self.routers, self.stream_cache = routers, stream_cache
        self.view_store: RemoteStreams | None = None
        self.ask_others: Callable[[Question], dict[str, View]] = lambda _: {}
        self._cached_pages: dict[object, tuple[float, list[str], int]] = {}
        self._sparks: dict[str, tuple[float, int, View | None]] = {}
        self._desks: dict[str, tuple[object, float, Desk]] = {}

    def names(self, order: Order, start: int, limit: int, search: str = "", own: bool = False) -> tuple[list[str], int]:
        """Returns a page of the stream names that contain `search`, and their total. `own` omits other workers'."""
        began, asked = time.monotonic(), (order, start, limit, search, own)
        if (kept := self._cached_pages.get(asked)) and began < kept[0]:
            return kept[1:]
        parts = [part for router in self.routers() for part in _tables_of(router)]
        remote = self.view_store.tables() if self.view_store and not own else []
        table = pa.concat_tables([_COLUMNS.empty_table(), *parts, *remote])
        if search:
            table = table.filter(pc.match_substring(table["name"], search, ignore_case=True))
        keys = [*((name, "descending") for name in _ORDERS[order]), ("name", "ascending")]
        rows = pc.select_k_unstable(table, min(start + limit, len(table)), keys)[start:] if start < len(table) else []
        names = list(dict.fromkeys(table["name"].take(rows).to_pylist())) if len(rows) else []
        if (taken := time.monotonic() - began) > _MIN_CACHED_QUERY_SECONDS and len(table) > 10_000:
            kept_before = self._cached_pages if len(self._cached_pages) < _MAX_CACHED_PAGES else {}
            self._cached_pages = kept_before | {asked: (began + _CACHE_TIME_RATIO * taken, names, len(table))}
        return names, len(table)

    def overviews(self, names: list[str]) -> list[View]:
        """Returns the overview of each of these streams that exists, in the order given."""
        found, stream_cache = dict[str, View](), self.stream_cache
        for router in self.routers():
            active = [stream for name in names if (stream := router.active.all.get(name))]
            current = stream_cache.current(active, router.settings)
            for stream in active:
                name = stream.name
                found[name] = stream_summary.overview(name, stream.outline, current.get(name), stream_cache.rate(name))
            others = [name for name in names if name not in found]
            for name, segment in stream_cache.current_of_small(router, others).items():
                outline = Outline(segment["model"], segment["end"])
                found[name] = stream_summary.overview(name, outline, segment, stream_cache.rate(name))
        if self.view_store:
            found |= {
                name: own.overview for name in names if name not in found and (own := self.view_store.summary(name))
            }
        return [found[name] for name in names if name in found]

    def spark(self, name: str, events: int) -> View | None:
        """Returns a stream's sparkline. The cached one is used until it is old and the stream has grown."""
        if (kept := self._sparks.get(name)) and (kept[1] == events or time.monotonic() < kept[0]):
            return kept[2]
        with self.stream_cache.locked():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            stream = stream and stream.settled()
            drawn = chart_data.spark(stream.detectors, stream.intake.names) if stream else None
        if not stream and self.view_store and (summary := self.view_store.summary(name)):
            drawn = summary.picture["spark"]
        kept_before = self._sparks if len(self._sparks) < _MAX_CACHED_SPARKLINES else {}
        kept_before[name], self._sparks = (time.monotonic() + _MIN_SPARKLINE_AGE_SECONDS, events, drawn), kept_before
        return drawn

    def summary(self, name: str) -> StreamSummary | None:
        for router in self.routers():
            with self.stream_cache.locked():
                stream = router.stream(name)
            if stream:
                segment = self.stream_cache.current([stream], router.settings).get(name)
                with self.stream_cache.locked():
                    return StreamSummary.of(stream, segment, self.stream_cache.rate(name))
        return self.view_store.summary(name) if self.view_store else None

    @contextmanager
    def own(self, name: str) -> Iterator[Stream | None]:
        """Yields a stream if this worker has it, and keeps it from changing meanwhile."""
        with self.stream_cache.locked():
            yield next(filter(None, (router.stream(name) for router in self.routers())), None)

    def ask(self, question: Question) -> dict[str, View]:
        """Returns each stream's reply, from whichever worker holds it."""
        replies = self.reply(question)
        others = [name for name in question.streams if name not in replies]
        return replies | self.ask_others(question._replace(streams=others)) if others else replies

    def reply(self, question: Question) -> dict[str, View]:
        """Returns the replies of this worker's own streams."""
        reply_of = account_profile.profile if question.wanted == "profile" else account_profile.search
        replies = {}
        for name in question.streams:
            with self.own(name) as stream:
                if stream and stream.kind is EDGES:
                    replies[name] = reply_of(stream, question.name)
        return replies

    def open_alerts(self, name: str) -> dict[str, View]:
        """By id, the summary, size and evidence of each of a stream's open alerts, as they stand."""
        with self.stream_cache.locked():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            if stream:
                return stream.open_alerts()
        summary = self.view_store.summary(name) if self.view_store else None
        return summary.picture.get("open_alerts", {}) if summary else {}

    def desk(self, name: str, points: Points) -> Desk:
        """Returns a stream's sports desk. Errors carry a message for the user.

        The desk is kept while the stream has no new event. One that was slow to make is kept for a while longer.
        """
        began = time.monotonic()
        with self.stream_cache.locked():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            version = stream and (stream.intake.arrivals, stream.events, stream.latest_time)
            kept = self._desks.get(name)
            if kept and stream and (kept[0] == version or began < kept[1]):
                return kept[2]
            copied = time.monotonic()
            league = stream and stream.league()
        if league:
            taken = time.monotonic() - copied
            until = copied + _CACHE_TIME_RATIO * taken * (taken > _MIN_CACHED_DESK_SECONDS)
            others = list(self._desks.items())[1 - _MAX_CACHED_DESKS :]
            desk = Desk(league, points)
            self._desks = dict([*others, (name, (version, until, desk))])
            return desk
        summary = self.view_store.summary(name) if self.view_store and not stream else None
        if not (stream or summary):
            raise LookupError("There is no such stream.")
        if summary and summary.league:
            return Desk(summary.league, points)
        if stream and stream.kind is not EDGES and not stream.detectors.failures:
            raise LookupError("This stream has no results or fixtures.")
        if stream and stream.kind is not EDGES:
            raise LookupError("This stream's ratings have failed, and are off until the next start; see /v1/status.")
        if summary and kind_of(summary.overview["model"]) is not EDGES:
            raise LookupError("The group's view topic has no ratings of this stream; ask the worker that holds it.")
        raise ValueError("This stream is of edges, so it has no ratings or forecasts.")


def table_of_active(sort_keys: Mapping[str, SortKeys]) -> pa.Table:
    """Returns the rows by which active streams are sorted and searched."""
    columns = list(zip(*sort_keys.values(), strict=True)) or [()] * 4
    return pa.table([list(sort_keys), *map(list, columns)], _COLUMNS)


def table_of_small(names: pa.Array, events: Array) -> pa.Table:
    """Returns the same rows for small streams, which have no alerts."""
    no = np.zeros(len(events), np.bool_)
    return pa.table([names, events.astype(np.int64), no, np.full(len(events), NO_TIME), no], _COLUMNS)


def small_of(table: StreamTable) -> pa.Table:
    """Returns the rows for a table's small streams. No lock is needed: names are only added, and before their rows."""
    rows = table.rows
    names = text_column(table.names.text, table.names.bounds[: len(rows) + 1])
    small = (rows["held"] > 0) & ~rows["active"]
    return table_of_small(names.filter(small), rows["held"][small])


def _tables_of(router: Router) -> list[pa.Table]:
    active = {stream.name: stream_summary.sort_keys(stream.outline) for stream in list(router.active.all.values())}
    return [table_of_active(active), small_of(router.table)]
