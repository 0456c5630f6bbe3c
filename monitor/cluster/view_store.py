"""The group's one view: what every worker has posted of its records and its streams.

The keys are `record/ID`, `sample/SLOT/STREAM`, `stream/UNIT/STREAM` and `small/UNIT/PAGE`. A record is its line. The
other values carry the state's format, and one that is newer than ours is passed over.
"""

import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.view_topic import Post
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.core.stream_table import StreamTable
from shiftwatch.monitor.alerts.record_store import RecordStore
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.runtime import stream_index
from shiftwatch.monitor.runtime.stream_summary import Standing, StreamSummary
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.serialization import Damaged, unpack

# A record's number is its offset, so that a cursor means the same to every worker. Those from before the topic, which
# only this worker has, keep their own, lower numbers.
_FIRST_NUMBER = 2**40
_COPIED_AT_ONCE = 1000


class _Active(NamedTuple):
    standing: Standing
    data: bytes


class _Page(NamedTuple):
    table: pa.Table
    data: bytes


class ClusterViewStore:
    def __init__(
        self, settings: MonitorSettings, record_store: RecordStore, own: Callable[[], Collection[object]]
    ) -> None:
        """`own` gives the units that this worker holds, and so knows better."""
        self.settings, self.record_store, self.own = settings, record_store, own
        self.archive = RecordStore(None)
        self._active: dict[tuple[int, str], _Active] = {}
        self._pages: dict[tuple[int, str], _Page] = {}
        self._copied, self._copying = 0, threading.Lock()

    def take(self, posts: list[Post]) -> None:
        records = []
        for offset, key, value in posts:
            with suppress(ValueError, KeyError, InputError, Damaged):
                kind, _, rest = key.decode().partition("/")
                if kind in ("record", "sample") and value:
                    records.append(Entry(_FIRST_NUMBER + offset, value.decode()))
                elif kind in ("stream", "small"):
                    task, _, name = rest.partition("/")
                    self._note(kind, (int(task), name), value)
        self.archive.mirror(records, replacing=True)

    def copy_history(self, wait: bool) -> None:
        """What this worker has published or was handed, whether or not the topic has it."""
        if self._copying.acquire(blocking=wait):
            try:
                while entries := self.record_store.after(self._copied, "records", _COPIED_AT_ONCE):
                    self.archive.mirror(entries, replacing=False)
                    self._copied = entries[-1].number
            finally:
                self._copying.release()

    def keys(self, task: int) -> set[str]:
        groups = {"stream": list(self._active), "small": list(self._pages)}
        return {f"{kind}/{task}/{name}" for kind, keys in groups.items() for own, name in keys if own == task}

    def tables(self) -> list[pa.Table]:
        own = self.own()
        active = {name: entry.standing for (task, name), entry in self._active.copy().items() if task not in own}
        tables = [stream_index.table_of_active(active)]
        if pages := [page.table for (task, _), page in self._pages.copy().items() if task not in own]:
            # A stream that has woken may still be on its page.
            small = pa.concat_tables(pages).combine_chunks()
            tables.append(small.filter(pc.invert(pc.is_in(small["name"], tables[0]["name"].combine_chunks()))))
        return tables

    def summary(self, name: str) -> StreamSummary | None:
        own = self.own()
        for task in {task for task, _ in list(self._active)} - set(own):
            if entry := self._active.get((task, name)):
                return StreamSummary.unpacked(entry.data)
        pages = [page for (task, _), page in self._pages.copy().items() if task not in own]
        if (
            not pages
            or (row := pc.index(pa.chunked_array([p.table["name"].chunk(0) for p in pages]), name).as_py()) < 0
        ):
            return None
        for page in pages:
            if (row := row - len(page.table)) < 0:
                (router := Router(self.settings, {})).table.load(unpack(page.data))
                return StreamSummary.of(stream, stream.open_segment(), 0.0) if (stream := router.stream(name)) else None
        return None

    def _note(self, kind: str, key: tuple[int, str], value: bytes | None) -> None:
        if value is None:
            (self._active if kind == "stream" else self._pages).pop(key, None)
        elif kind == "stream":
            self._active[key] = _Active(StreamSummary.unpacked(value).standing, value)
        else:
            (table := StreamTable()).load(unpack(value))
            self._pages[key] = _Page(stream_index.small_of(table), value)
