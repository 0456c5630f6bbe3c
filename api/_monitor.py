"""The monitor itself, in the caller's own thread."""

import json
import os
import tempfile
import time
from collections import deque
from collections.abc import Mapping, Sized
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import numpy as np

from shiftwatch._input import as_json, as_table, batch_of, batch_of_events, refuse, settings_of
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.known_shapes import EventShape, KnownShapes
from shiftwatch.connectors.reading.table_feed import TableFeed
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.records import Line, Record, head_of
from shiftwatch.core.event_kind import EventKind
from shiftwatch.core.search.methods import check_reviewer
from shiftwatch.monitor.alerts.record_builder import lines_of
from shiftwatch.monitor.engine import dry_run
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.offline.load import start_edges
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import InputSettings, MonitorSettings
from shiftwatch.monitor.state.serialization import Damaged, pack, unpack

_OPTIONS = (
    *InputSettings.model_fields,
    *("false_alarm_every", "signals", "min_effect", "method", "incident_gap", "forget_after", "start_from"),
    *("max_streams", "max_history"),
)
# A batch costs about a millisecond however small it is. So events that come faster than that share one: they wait
# for a few times as long as the last batch took, within these bounds.
_PATIENCE, _LONGEST_WAIT = 3, 0.02
# No record of a small stream is due within so many events.
_WHILE_SMALL = 100


class Monitor:
    """`shiftwatch watch` as an object: it takes the same options, with underscores, and gives the same records.

    It starts no thread and opens no port. Only one thread may use it at a time. It can be copied and pickled.
    """

    def __init__(self, **options: Any) -> None:
        self._settings = settings = settings_of(MonitorSettings, options, _OPTIONS)
        check_reviewer(settings.method, settings.model)
        self._reading = wiring.reading(settings)
        self._shard, self._known_shapes = (
            Shard(settings, start_edges(settings), journal=False),
            KnownShapes(self._reading),
        )
        self._tables = TableFeed(self._reading)
        self._owed: list[str] = []
        self._history = tuple(deque[str](maxlen=settings.max_history) for _ in range(2))
        """For the report: routine records, and lasting ones."""
        self._waiting: list[dict[str, Any]] = []
        self._kind: EventKind | None = None
        self._left: dict[str, int] = {}
        """For each stream that is waiting: its events until a record is due."""
        self._room, self._until = 0, 0.0

    def update(self, events: Any) -> list[Record]:
        """Takes one event as a dictionary, a list of them, or anything that `detect` takes. Returns the new records.

        Tables and lists are taken in the order given, as a live feed is. A path is read as `watch` reads it.

        Bad input raises ValueError and changes nothing. Single events that come within milliseconds of each other are
        worked through together, so an alert may then come with a later call. `update([])` asks for any such alert.
        """
        if isinstance(events, Mapping) and not _is_columns(events):
            self._take(as_json(events))
        elif isinstance(events, list) and all(isinstance(event, Mapping) for event in events):
            self._apply(self._batch_of(list(map(as_json, events))))
        elif isinstance(events, str | os.PathLike):
            self._apply(batch_of(events, self._settings))
        else:
            batch, tables = self._tables.read(as_table(events, self._settings))
            self._apply(batch)
            if tables.words != self._tables.words:
                self._known_shapes = KnownShapes(self._reading)
            self._tables = tables
        owed, self._owed = self._owed, []
        return list(map(json.loads, owed))

    def finish(self) -> list[Record]:
        """What `watch` gives at the end of a file: each stream's open segment. The monitor can go on afterwards."""
        records = self.update([])
        return records + [json.loads(line.text) for output in self._shard.router.closing() for line in lines_of(output)]

    def report(self) -> str:
        """What `watch --report` writes. A notebook shows it."""
        from shiftwatch._report import Page
        from shiftwatch.monitor.alerts.record_store import RecordStore
        from shiftwatch.monitor.report import gather
        from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
        from shiftwatch.monitor.runtime.stream_index import StreamIndex

        self._catch_up()
        with closing(RecordStore(None)) as history:
            history.add([line for lines in self._history for line in lines])
            return Page(
                gather.page(
                    *gather.largest(StreamIndex(lambda: [self._shard.router], LiveStreamCache()), history), "Monitor"
                )
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, whole or not at all."""
        data = self.__getstate__()
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            with (unfinished := Path(folder) / "monitor").open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """It has the options that it was saved with, but for any given here. The model cannot change."""
        monitor = cls.__new__(cls)
        try:
            monitor._restore(Path(path).read_bytes(), options)
        except (Damaged, IsADirectoryError):
            raise InputError(f"{os.fspath(path)} is damaged, or is not a file that Monitor.save wrote") from None
        return monitor

    def __getstate__(self) -> bytes:
        """What `save` writes. Copies and pickles are made from it, so every later release opens them too."""
        self._catch_up()
        state = {
            "options": self._settings.model_dump(mode="json", exclude_unset=True),
            "owed": self._owed,
            "history": list(map(list, self._history)),
            "tables": self._tables.save(),
        }
        return pack({"monitor": state, "checkpoint": np.frombuffer(self._shard.whole()(), np.uint8)})

    def __setstate__(self, data: bytes) -> None:
        self._restore(data, {})

    def _restore(self, data: bytes, options: dict[str, Any]) -> None:
        if not (isinstance(stored := unpack(data), dict) and {"monitor", "checkpoint"} <= stored.keys()):
            raise Damaged
        state = stored["monitor"]
        Monitor.__init__(self, **state["options"] | options)
        self._shard.restore([stored["checkpoint"].tobytes()])
        if "tables" in state:
            self._tables = self._tables.loaded(state["tables"], not options.keys() & {"map", "where", "model"})
        self._owed = state["owed"]
        for lines, saved in zip(self._history, state["history"], strict=True):
            lines.extend(saved)
        self._note(self._shard.fresh)

    def _batch_of(self, events: list[dict[str, Any]]) -> Batch:
        """Dictionaries are read with the result codes and the order of dates that the tables have shown."""
        coded = [column for column in self._tables.words if any(column in event for event in events)]
        return batch_of_events(events, self._tables.reading_for(coded))

    def _take(self, event: dict[str, Any]) -> None:
        shape = self._known_shapes.shape(event)
        if not (shape and self._may_wait(shape)):
            self._apply(self._batch_of([event]))
            if shape:
                self._known_shapes.learn(shape)
            return
        if not self._known_shapes.knows(shape):
            refuse(self._batch_of([event]).rejects)
            self._known_shapes.learn(shape)
        self._waiting.append(event)
        self._room, self._left[shape.stream] = self._room - 1, self._left[shape.stream] - 1
        if self._left[shape.stream] <= 0 or time.monotonic() > self._until:
            self._catch_up()

    def _may_wait(self, shape: EventShape) -> bool:
        """Whether its stream is sure to accept it."""
        router = self._shard.router
        if shape.kind != self._kind or self._room <= 0:
            self._catch_up()
            self._kind, self._room = shape.kind, dry_run.room(router, shape.kind)
        if shape.stream not in self._left:
            stream = router.active.get(shape.stream)
            if stream and stream.kind is not shape.kind:
                return False
            if not (stream or dry_run.takes(router, [shape.stream], shape.kind, reserved=len(self._left))):
                return False
            self._left[shape.stream] = stream.detectors.model_detector.due - stream.events if stream else _WHILE_SMALL
        return self._room > 0

    def _catch_up(self) -> None:
        if self._waiting:
            began, waiting, self._waiting = time.monotonic(), self._waiting, []
            self._note(self._shard.apply(self._batch_of(waiting), dead_letters=False).lines)
            self._until = (now := time.monotonic()) + min(_PATIENCE * (now - began), _LONGEST_WAIT)
        self._left = {}

    def _apply(self, batch: Batch) -> None:
        refuse(batch.rejects)
        self._catch_up()
        refuse(dry_run.refusals(self._shard.router, batch.events))
        self._note(self._shard.apply(batch, dead_letters=False).lines)
        self._room = 0

    def _note(self, lines: list[Line]) -> None:
        self._shard.mark_delivered(len(self._shard.saved()))
        for line in lines:
            self._owed.append(line.text)
            self._history[line.type != "segment" or head_of(line.text)["closed"]].append(line.text)


def _is_columns(data: Mapping[Any, Any]) -> bool:
    """An event may hold a list too, but not in every field."""
    return bool(data) and all(isinstance(v, Sized) and not isinstance(v, str | bytes | Mapping) for v in data.values())
