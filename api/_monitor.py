"""The class `Monitor`, which runs the streaming detectors in the caller's own thread."""

import json
import os
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from shiftwatch._input import as_json, as_table, batch_of, batch_of_events, refuse, settings_of
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.private_files import private_opener
from shiftwatch.connectors.reading.known_shapes import EventShape, KnownShapes, PlainEdge, plain_batch
from shiftwatch.connectors.reading.table_feed import Learnt, TableFeed
from shiftwatch.connectors.wire.batch import Batch, count_names, kind_codes
from shiftwatch.connectors.wire.events import DEFAULT_STREAM
from shiftwatch.connectors.wire.records import Line, Record, parse_head
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.event_kind import MATCHES, MAX_LINEUP, EventKind
from shiftwatch.core.native.state import loaded, saved
from shiftwatch.core.search.methods import check_reviewer
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.engine.admission import spare_names
from shiftwatch.monitor.engine.lookout import Lookout
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.offline.load import start_edges
from shiftwatch.monitor.records.alert_events import parts_in
from shiftwatch.monitor.records.record_builder import lines_of
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_index import StreamIndex
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import InputSettings, MonitorSettings
from shiftwatch.monitor.state.migrations import migrated
from shiftwatch.monitor.state.serialization import Damaged, format_of, pack, unpack

if TYPE_CHECKING:
    from shiftwatch.monitor.records.record_store import RecordStore
    from shiftwatch.monitor.report.look_up import LookUp

_OPTIONS = (
    *InputSettings.model_fields,
    *("false_alarm_every", "signals", "min_effect", "method", "incident_gap", "forget_after", "start_from"),
    *("notify_rarer_than", "mute", "max_streams", "max_history", "points", "watchlist", "keep", "link"),
)
"""The settings that `Monitor` takes."""
_MAX_EVENT_BYTES = 2**26
"""The size of the events that are kept for `events`. Older alerts are left with their examples."""
_FIRST_TICK_COVERS = DAY
"""The first tick treats the events as live if they are at most this old. Older ones are history."""


class Monitor:
    """`shiftwatch watch` as an object: it takes the same options, with underscores, and gives the same records.

    It opens no port. Only one thread may use it at a time. It can be copied and pickled.
    """

    def __init__(self, **options: Any) -> None:
        self._settings = settings = settings_of(MonitorSettings, options, _OPTIONS)
        check_reviewer(settings.method, settings.model)
        self._reading = wiring.reading(settings)
        self._shard = Shard(settings, start_edges(settings), journal=False)
        self._known_shapes = KnownShapes(self._reading)
        self._tables = TableFeed(given=self._reading)
        self._unreturned: list[str] = []
        """Records that `update` has not returned yet."""
        self._history = tuple(deque[str](maxlen=settings.max_history) for _ in range(2))
        """For the report: the periodic segments, and separately the alerts and closed segments."""
        self._event_parts: dict[str, str] = {}
        """The events behind the latest alerts, oldest first."""
        self._presets: set[str] = set()
        self._links_of = wiring.links(settings, self._presets.copy)
        self._queued: list[tuple[dict[str, Any], PlainEdge | None]] = []
        self._kind: EventKind | None = None
        self._due: dict[str, list[int] | Lookout] = {}
        """For each stream with queued events: the number of further events, and the timestamp, that may cause a record.

        A batch costs about a millisecond however small it is, so single events are queued until then. For matches, a
        lookout tells.
        """
        self._room = 0
        """How many more names are sure to fit the limit, in each of those streams."""

    def update(self, events: Any) -> list[Record]:
        """Takes one event as a dictionary, a list of them, or anything that `detect` takes. Returns the new records.

        Tables and lists are taken in the order given, as a live feed is. A path is read as `watch` reads it.

        Bad input raises ValueError and changes nothing. An alert is returned by the call that caused it.
        """
        if isinstance(events, (dict, Mapping)) and not _is_columns(events):
            self._add_event(as_json(events))
        elif isinstance(events, list) and all(isinstance(event, Mapping) for event in events):
            self._apply(self._batch_of(list(map(as_json, events))))
        elif isinstance(events, str | os.PathLike):
            self._apply(batch_of(events, self._settings))
        else:
            self._refuse_if_one_match(events)
            batch, tables = self._tables.read(as_table(events, self._settings))
            self._apply(batch)
            if tables.words != self._tables.words:
                self._known_shapes = KnownShapes(self._reading)
            self._tables = tables
        return self._take_records()

    def tick(self, time: Any) -> list[Record]:
        """Says that the feed is alive and has nothing more up to `time`, which is given as in an event.

        Returns the new records, such as an alert that the feed is silent, or the end of a burst.
        """
        reading, position = self._reading, self._shard.position
        try:
            now = parse_time(str(as_json({"time": time})["time"]), reading.day_first, zone=reading.timezone)
        except ValueError as error:
            raise InputError(f"the tick's time is {time!r}: {error}") from None
        self._flush()
        since = min(position.get("tick", now - _FIRST_TICK_COVERS), now)
        batch = Batch(position={"tick": now}, tick=Tick(now, since))
        self._keep_records(self._shard.apply(batch, dead_letters=False).lines)
        return self._take_records()

    def finish(self) -> list[Record]:
        """Returns any pending records and each stream's open segment, as `watch` does at the end of a file.

        The monitor can take more events afterwards.
        """
        records = self.update([])
        return records + [
            json.loads(line.text) for output in self._shard.router.closing([]) for line in lines_of(output)
        ]

    def ratings(
        self, stream: str = DEFAULT_STREAM, competition: str | None = None, search: str = "", teams: bool = False
    ) -> list[dict[str, Any]]:
        """Today's table, or that of a competition's latest season. With `teams`, that of the teams in races."""
        return list(self._desk(stream).ratings(competition, search, teams)[:])

    def fixtures(self, stream: str = DEFAULT_STREAM, competition: str | None = None) -> list[dict[str, Any]]:
        """The matches that are scheduled or in play, soonest first, each with its forecast."""
        return list(self._desk(stream).fixtures(competition)[:])

    def outlook(self, stream: str = DEFAULT_STREAM, competition: str | None = None) -> list[dict[str, Any]]:
        """Each team's points, final points and chance of each place, in a competition's latest season."""
        return self._desk(stream).outlook(competition)

    def accuracy(self, stream: str = DEFAULT_STREAM) -> dict[str, Any]:
        """How the forecasts did that were made before each match or race."""
        return self._desk(stream).accuracy()

    def forecast(
        self,
        first: str | Sequence[str] = (),
        second: str | Sequence[str] = (),
        *,
        neutral: bool = False,
        context: str | None = None,
        competitor: str | Sequence[str] = (),
        stream: str = DEFAULT_STREAM,
    ) -> dict[str, Any]:
        """The chances in a match played now, with the first side at home unless it is `neutral`.

        For a race, give the list `competitor`, or nothing for the last race's field.
        """
        in_events = partial(wiring.name_in_events, self._settings)
        first, second, competitor = (
            [in_events(name) for name in ([own] if isinstance(own, str) else own)]
            for own in (first, second, competitor)
        )
        found = self._desk(stream).forecast(first, second, neutral, in_events(context or ""), competitor)
        return {"stream": stream} | found

    def _desk(self, stream: str) -> Desk:
        self._flush()
        return self._stream_index().desk(wiring.name_in_events(self._settings, stream), self._settings.points)

    def _stream_index(self) -> StreamIndex:
        """A new one each time, so that no answer comes from a cache."""
        return StreamIndex(lambda: [self._shard.router], LiveStreamCache())

    def report(self) -> str:
        """Returns the HTML page that `watch --report` writes. A notebook displays it."""
        from shiftwatch._report import Page
        from shiftwatch.monitor.records.record_store import RecordStore
        from shiftwatch.monitor.report import gather

        self._flush()
        with closing(RecordStore(None)) as history:
            history.add([line for lines in self._history for line in lines])
            found, total = gather.largest(self._stream_index(), history, self._settings.points)
            return Page(gather.page(found, total, "Monitor", self._links_of))

    def events(self, alert_id: str) -> list[dict[str, Any]]:
        """Returns the events behind an alert, oldest first, by the id of any of its records. Raises KeyError."""
        with self._looking_up() as (look_up, store):
            return look_up.events(store, alert_id)

    def profile(self, name: str, stream: str = DEFAULT_STREAM) -> dict[str, Any]:
        """Returns an account or a competitor, with its alerts. A LookupError has near names in `suggestions`."""
        with self._looking_up() as (look_up, store):
            return look_up.profile(store, wiring.name_in_events(self._settings, stream), name)

    @contextmanager
    def _looking_up(self) -> Iterator[tuple["LookUp", "RecordStore"]]:
        """Applies the queued events. The store is a temporary one, of the alerts and their events."""
        from shiftwatch.monitor.records.event_store import store_parts
        from shiftwatch.monitor.records.record_store import RecordStore
        from shiftwatch.monitor.report.look_up import LookUp

        self._flush()
        with closing(RecordStore(None)) as store:
            store.add(self._history[True])
            store_parts(store, self._event_parts)
            yield LookUp(self._stream_index(), self._settings, self._links_of), store

    def save(self, path: str | os.PathLike[str]) -> None:
        """Saves the monitor to one file. The write is atomic."""
        data = self.__getstate__()
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            unfinished = Path(folder) / "monitor"
            with open(unfinished, "wb", opener=private_opener) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """Loads a saved monitor. Options given here replace the saved ones, but the model cannot change."""
        monitor = cls.__new__(cls)
        try:
            monitor._restore(Path(path).read_bytes(), options)
        except (Damaged, IsADirectoryError):
            raise InputError(f"{os.fspath(path)} is damaged, or is not a file that Monitor.save wrote") from None
        return monitor

    def __getstate__(self) -> bytes:
        """Returns the bytes that `save` writes. Pickles hold the same, so every later release opens them too."""
        self._flush()
        state = {
            "options": self._settings.model_dump(mode="json", exclude_unset=True),
            "unreturned": self._unreturned,
            "history": list(map(list, self._history)),
            "events": list(self._event_parts.items()),
            "presets": sorted(self._presets),
            "tables": saved(Learnt, self._tables.to_store()),
        }
        return pack({"monitor": state, "checkpoint": np.frombuffer(self._shard.snapshot()(), np.uint8)})

    def __setstate__(self, data: bytes) -> None:
        self._restore(data, {})

    def _restore(self, data: bytes, options: dict[str, Any]) -> None:
        if not (isinstance(stored := unpack(data), dict) and {"monitor", "checkpoint"} <= stored.keys()):
            raise Damaged
        state = migrated("monitor", stored, format_of(data))["monitor"]
        Monitor.__init__(self, **state["options"] | options)
        self._shard.restore([stored["checkpoint"].tobytes()])
        learnt = loaded(Learnt, state["tables"])
        # With other options for reading, the layouts are learnt again.
        columns = {} if options.keys() & {"map", "where", "model", "preset", "keep"} else learnt.columns
        self._tables = replace(self._tables, columns=columns, words=learnt.words, day_first=learnt.day_first)
        self._unreturned = state["unreturned"]
        self._event_parts = dict(state["events"])
        self._presets.update(state["presets"])
        for lines, texts in zip(self._history, state["history"], strict=True):
            lines.extend(texts)
        self._keep_records(self._shard.fresh)

    def _batch_of(self, events: list[dict[str, Any]]) -> Batch:
        """Reads dictionaries, with the result codes and the date order learnt from earlier tables."""
        coded = [column for column in self._tables.words if any(column in event for event in events)]
        return batch_of_events(events, self._tables.reading_for(coded))

    def _refuse_if_one_match(self, data: Any) -> None:
        """Raises if columns could as well be one match between line-ups."""
        if not isinstance(data, Mapping) or not all(isinstance(own, list | tuple) for own in data.values()):
            return
        if len(data) != 2 or not 1 < max(map(len, data.values())) <= MAX_LINEUP:
            return
        event = as_json(data)
        as_match = self._batch_of([event]).events
        if kind_codes(as_match).tolist() == [MATCHES.code] and count_names(as_match) == sum(map(len, data.values())):
            raise InputError(
                f"{event} could be one match between line-ups, or a table of several matches. "
                "Give one match in a list, as in update([match]); or a table as a list of matches, or as NumPy columns"
            )

    def _add_event(self, event: dict[str, Any]) -> None:
        """Queues one event if it is sure to be accepted, and otherwise applies it at once."""
        shape = self._known_shapes.shape(event)
        if not (shape and self._may_queue(shape)):
            batch = self._batch_of([event])
            self._apply(batch)
            if shape:
                self._known_shapes.learn(shape, batch)
            return
        if not self._known_shapes.knows(shape):
            batch = self._batch_of([event])
            refuse(batch.rejects)
            self._known_shapes.learn(shape, batch)
        self._queued.append((event, shape.row))
        self._room -= len(shape.sides[0]) + len(shape.sides[1])
        if self._is_due(shape):
            self._flush()

    def _may_queue(self, shape: EventShape) -> bool:
        """Whether the shard is sure to accept an event of this shape."""
        names = len(shape.sides[0]) + len(shape.sides[1])
        if shape.kind is not self._kind or self._room < names:
            self._flush()
            self._kind = shape.kind
        if shape.stream not in self._due:
            room = spare_names(self._shard.router, [shape.stream], shape.kind, reserved=len(self._due))
            if room < names:
                return False
            self._room = min(self._room, room) if self._due else room
            self._due[shape.stream] = self._next_due(shape)
        return True

    def _next_due(self, shape: EventShape) -> list[int] | Lookout:
        router = self._shard.router
        if shape.kind is MATCHES and shape.stream in router.active:
            stream = router.active.use(shape.stream)
            # A stream that has skipped ticks takes them with its next event.
            if stream.ticked == router.source.ticked and (lookout := stream.lookout()):
                return lookout
        due = router.next_due(shape.stream)
        return [due.index, due.time]

    def _is_due(self, shape: EventShape) -> bool:
        """Counts a queued event. Returns whether it may cause a record."""
        due = self._due[shape.stream]
        if isinstance(due, Lookout):
            match = self._known_shapes.match(shape)
            return not match or due.is_due(match)
        due[0] -= 1
        return due[0] <= 0 or shape.time >= due[1]

    def _flush(self) -> None:
        """Applies the queued events as one batch."""
        if self._queued:
            queued, self._queued = self._queued, []
            rows = [row for _, row in queued if row]
            batch = plain_batch(rows) if len(rows) == len(queued) else self._batch_of([event for event, _ in queued])
            self._keep_records(self._shard.apply(batch, dead_letters=False).lines)
        self._due = {}

    def _take_records(self) -> list[Record]:
        records, self._unreturned = self._unreturned, []
        return list(map(json.loads, records))

    def _apply(self, batch: Batch) -> None:
        """Applies a batch after the queued events. If any of its events would be rejected, raises and applies none."""
        refuse(batch.rejects)
        self._flush()
        applied = self._shard.apply_all_or_none(batch)
        refuse(applied.receipt.rejects)
        self._presets.update(batch.presets)
        self._keep_records(applied.lines)

    def _keep_records(self, lines: list[Line]) -> None:
        """Takes new records from the shard, and keeps them for `update` to return and for the report."""
        self._shard.mark_delivered(len(self._shard.saved()))
        if parts := parts_in(lines):
            self._event_parts |= parts
            size = sum(map(len, self._event_parts.values()))
            while size > _MAX_EVENT_BYTES:
                size -= len(self._event_parts.pop(next(iter(self._event_parts))))
        for line in lines:
            self._unreturned.append(line.text)
            self._history[line.type != "segment" or parse_head(line.text)["closed"]].append(line.text)


def _is_columns(data: Mapping[Any, Any]) -> bool:
    """Whether a mapping holds columns rather than one event. An event may hold a list, but not in every field.

    A lone `ranking` is one race.
    """
    for value in data.values():
        if isinstance(value, (str, int, bytes, Mapping)) or not isinstance(value, Sized):
            return False
    return bool(data) and list(data) != ["ranking"]
