"""A worker's copy of the view topic, which holds the records and streams of every worker in the consumer group.

The keys are `record/ID`, `sample/SLOT/STREAM`, `stream/TASK/STREAM`, `forecaster/TASK/STREAM` and `small/TASK/PAGE` and
`events/ALERT/INDEX`. A record's value is its JSON line, and that of events is a part of them. The other values state
their stored format, and a value in a newer format is ignored.
"""

import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.view_topic import ViewRecord
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.core.stream.stream_table import StreamTable
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.records.event_store import store_parts
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.runtime import stream_index
from shiftwatch.monitor.runtime.stream_summary import SortKeys, StreamSummary
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.serialization import Damaged, checked_size, unpack_migrated

_FIRST_RECORD_NUMBER = 2**40
"""A record's number is this plus its offset in the topic, so that a cursor means the same to every worker.

Records from before the topic, which only this worker has, keep their own lower numbers.
"""
_MAX_RECORDS_PER_COPY = 1000
"""Records copied from the worker's own store in one step."""


class _ActiveStream(NamedTuple):
    """An active stream's sort keys and packed summary."""

    sort_keys: SortKeys
    data: bytes


class _SmallStreamPage(NamedTuple):
    """A page of small streams: their rows for sorting, and their packed stream table."""

    table: pa.Table
    data: bytes


class ClusterViewStore:
    """The consumer group's records, in `archive`, and the latest summaries of its streams."""

    def __init__(
        self, settings: MonitorSettings, record_store: RecordStore, own: Callable[[], Collection[object]]
    ) -> None:
        """`own` returns this worker's tasks. Their streams are read directly, so their summaries are not used."""
        self.settings, self.record_store, self.own = settings, record_store, own
        self.archive = RecordStore(None)
        self._active: dict[tuple[int, str], _ActiveStream] = {}
        self._pages: dict[tuple[int, str], _SmallStreamPage] = {}
        self._forecasters: dict[tuple[int, str], bytes] = {}
        self.record_bytes = 0
        """At least the size of the records that the topic has taken, which push older messages out of it."""
        self._copied, self._copying = 0, threading.Lock()

    def take(self, posts: list[ViewRecord]) -> None:
        """Applies messages from the view topic, and skips any that cannot be read."""
        records = []
        parts = {}
        for offset, key, value in posts:
            with suppress(ValueError, KeyError, InputError, Damaged):
                kind, _, rest = key.decode().partition("/")
                if kind in ("record", "sample") and value:
                    records.append(Entry(_FIRST_RECORD_NUMBER + offset, value.decode()))
                    self.record_bytes += len(value)
                elif kind == "events" and value:
                    parts[rest] = value.decode()
                    self.record_bytes += len(value)
                elif kind in ("question", "reply") and value:
                    self.record_bytes += len(value)
                elif kind in ("stream", "forecaster", "small"):
                    task, _, name = rest.partition("/")
                    self._update(kind, (int(task), name), value)
        self.archive.mirror(records, replacing=True)
        store_parts(self.archive, parts)

    def copy_history(self, wait: bool) -> None:
        """Copies this worker's own records to the archive, whether or not the topic has them.

        Without `wait`, returns at once if another thread is copying.
        """
        if self._copying.acquire(blocking=wait):
            try:
                while entries := self.record_store.after(self._copied, "records", _MAX_RECORDS_PER_COPY):
                    self.archive.mirror(entries, replacing=False)
                    self._copied = entries[-1].number
            finally:
                self._copying.release()

    def keys(self, task: int | None) -> set[str]:
        """Returns the keys of the streams and pages that the topic holds for a task, or for all."""
        groups = {"stream": list(self._active), "forecaster": list(self._forecasters), "small": list(self._pages)}
        return {f"{kind}/{own}/{name}" for kind, keys in groups.items() for own, name in keys if task in (own, None)}

    def tables(self) -> list[pa.Table]:
        """Returns the rows by which the other workers' streams are sorted and searched."""
        own = self.own()
        active = {name: entry.sort_keys for (task, name), entry in self._active.copy().items() if task not in own}
        tables = [stream_index.table_of_active(active)]
        if pages := [page.table for (task, _), page in self._pages.copy().items() if task not in own]:
            # A stream that has been promoted may still be on its page.
            small = pa.concat_tables(pages).combine_chunks()
            tables.append(small.filter(pc.invert(pc.is_in(small["name"], tables[0]["name"].combine_chunks()))))
        return tables

    def summary(self, name: str) -> StreamSummary | None:
        """Returns the summary of another worker's stream, or None."""
        own = self.own()
        for task in {task for task, _ in list(self._active)} - set(own):
            if entry := self._active.get((task, name)):
                summary = StreamSummary.unpacked(entry.data)
                apart = self._forecasters.get((task, name))
                return replace(summary, league=StreamSummary.unpacked(apart).league) if apart else summary
        pages = [page for (task, _), page in self._pages.copy().items() if task not in own]
        names = [page.table["name"].chunk(0) for page in pages]
        if not pages or (row := pc.index(pa.chunked_array(names), name).as_py()) < 0:
            return None
        for page in pages:
            if (row := row - len(page.table)) < 0:
                (router := Router(self.settings, {})).table.load(unpack_migrated("stream table", page.data))
                return StreamSummary.of(stream, stream.open_segment(), 0.0) if (stream := router.stream(name)) else None
        return None

    def _update(self, kind: str, key: tuple[int, str], value: bytes | None) -> None:
        if value is None:
            (self._active if kind == "stream" else self._pages if kind == "small" else self._forecasters).pop(key, None)
        elif kind == "forecaster":
            checked_size(memoryview(value))
            self._forecasters[key] = value
        elif kind == "stream":
            self._active[key] = _ActiveStream(StreamSummary.unpacked(value).sort_keys, value)
        else:
            (table := StreamTable()).load(unpack_migrated("stream table", value))
            self._pages[key] = _SmallStreamPage(stream_index.small_of(table), value)
