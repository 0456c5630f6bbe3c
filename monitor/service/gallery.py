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
from shiftwatch.connectors.kafka.bulletin import Post
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.core.roster import Roster
from shiftwatch.monitor.service import directory
from shiftwatch.monitor.service.portraits import Portrait, Standing, View
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.history import History
from shiftwatch.monitor.state.packing import Damaged, unpack
from shiftwatch.monitor.streams.router import Router

# A record's number is its offset, so that a cursor means the same to every worker. Those from before the topic, which
# only this worker has, keep their own, lower numbers.
_FIRST_NUMBER = 2**40
_COPIED_AT_ONCE = 1000


class _Awake(NamedTuple):
    standing: Standing
    data: bytes


class _Page(NamedTuple):
    table: pa.Table
    data: bytes


class Gallery:
    def __init__(self, settings: MonitorSettings, history: History, own: Callable[[], Collection[object]]) -> None:
        """`own` gives the units that this worker holds, and so knows better."""
        self.settings, self.history, self.own = settings, history, own
        self.archive = History(None)
        self._awake: dict[tuple[int, str], _Awake] = {}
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
                    unit, _, name = rest.partition("/")
                    self._note(kind, (int(unit), name), value)
        self.archive.mirror(records, replacing=True)

    def copy_history(self, wait: bool) -> None:
        """What this worker has published or was handed, whether or not the topic has it."""
        if self._copying.acquire(blocking=wait):
            try:
                while entries := self.history.after(self._copied, "records", _COPIED_AT_ONCE):
                    self.archive.mirror(entries, replacing=False)
                    self._copied = entries[-1].number
            finally:
                self._copying.release()

    def keys(self, unit: int) -> set[str]:
        groups = {"stream": list(self._awake), "small": list(self._pages)}
        return {f"{kind}/{unit}/{name}" for kind, keys in groups.items() for own, name in keys if own == unit}

    def tables(self) -> list[pa.Table]:
        own = self.own()
        awake = {name: entry.standing for (unit, name), entry in self._awake.copy().items() if unit not in own}
        tables = [directory.table_of_awake(awake)]
        if pages := [page.table for (unit, _), page in self._pages.copy().items() if unit not in own]:
            # A stream that has woken may still be on its page.
            asleep = pa.concat_tables(pages).combine_chunks()
            tables.append(asleep.filter(pc.invert(pc.is_in(asleep["name"], tables[0]["name"].combine_chunks()))))
        return tables

    def overview(self, name: str) -> View | None:
        return portrait.overview if (portrait := self.portrait(name)) else None

    def portrait(self, name: str) -> Portrait | None:
        own = self.own()
        for unit in {unit for unit, _ in list(self._awake)} - set(own):
            if entry := self._awake.get((unit, name)):
                return Portrait.unpacked(entry.data)
        pages = [page for (unit, _), page in self._pages.copy().items() if unit not in own]
        if (
            not pages
            or (row := pc.index(pa.chunked_array([p.table["name"].chunk(0) for p in pages]), name).as_py()) < 0
        ):
            return None
        for page in pages:
            if (row := row - len(page.table)) < 0:
                (router := Router(self.settings, {})).roster.load(unpack(page.data))
                return Portrait.of(stream, stream.open_segment(), 0.0) if (stream := router.stream(name)) else None
        return None

    def _note(self, kind: str, key: tuple[int, str], value: bytes | None) -> None:
        if value is None:
            (self._awake if kind == "stream" else self._pages).pop(key, None)
        elif kind == "stream":
            self._awake[key] = _Awake(Portrait.unpacked(value).standing, value)
        else:
            (roster := Roster()).load(unpack(value))
            self._pages[key] = _Page(directory.small_of(roster), value)
