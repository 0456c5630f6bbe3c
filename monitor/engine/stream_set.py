"""The streams of a shard, and their lives: each is small at first, and may be promoted, restarted or forgotten."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import IngestResult, text_buffers
from shiftwatch.connectors.wire.records import Line
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.episodes.outputs import Segment
from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.native.arrays import Ids, Ints, State
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.stream.stream_table import StreamTable
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.monitor.desk.forecaster import Forecast, RaceForecast
from shiftwatch.monitor.engine import small_streams
from shiftwatch.monitor.engine.active_streams import ActiveStreams, PackedStream
from shiftwatch.monitor.engine.stream import NO_LIMIT, Stream
from shiftwatch.monitor.engine.ticks import SourceStatus
from shiftwatch.monitor.records.record_builder import DetectorOutput
from shiftwatch.monitor.settings.options import MonitorSettings

_MAX_STREAMS_CLOSED_AT_ONCE = 5000
"""Streams closed in one step at the end of the input, which bounds the records held in memory."""
Forecasts = list[Forecast | RaceForecast]


class StreamSet(Stateful):
    """Each stream has a row in the stream table, and an active one also has a `Stream`."""

    table: StreamTable
    watermark: Watermark
    source: SourceStatus

    def __init__(self, settings: MonitorSettings, start_from: Mapping[str, pa.RecordBatch]) -> None:
        """`start_from` holds, by stream, the edges of --start-from."""
        self.settings = settings
        self.start_from = start_from
        self.table = StreamTable()
        self.active = ActiveStreams(settings)
        self.watermark = Watermark(EDGES, zone_table(settings.timezone))
        self.source = SourceStatus()
        self.stream_visits = 0
        """How often a stream has been given events or a tick. A replay takes time in proportion."""
        self.started_from = False
        """Whether a stream has loaded its --start-from edges since the shard last cleared this flag."""

    @property
    def name_count(self) -> int:
        """The number of accounts or teams, summed over the streams."""
        count = sum(stream.outline.names for stream in list(self.active.all.values()))
        if len(small := np.flatnonzero(self.table.rows["held"])):
            starts = np.cumsum(counts := self.table.streams["held"][small], dtype=np.int64) - counts
            count += int((np.maximum.reduceat(self.table.parties(small).max(axis=1), starts) + 1).sum())
        return count

    @property
    def size(self) -> int:
        """A rough count of the bytes that the streams take."""
        return self.table.size + self.active.size

    @property
    def failures(self) -> list[dict[str, str]]:
        """The detectors that have failed since the streams were loaded."""
        return [
            {"stream": stream.name, "detector": detector, "error": error}
            for stream in list(self.active.unpacked.values())
            for detector, error in stream.detectors.failures.items()
        ]

    def numbers_of(self, names: list[str]) -> Ids:
        """Returns each stream's row in the stream table, or UNKNOWN."""
        return self.table.numbers(text_buffers(pa.array(names, pa.string())), 0)

    def names(self) -> list[str]:
        """The names of all the streams."""
        return small_streams.names_of(self.table, np.flatnonzero(~self.table.names.gone))

    def stream(self, name: str) -> Stream | None:
        """Returns the stream of this name, if any. For a small or packed stream, the result is a temporary copy."""
        if name in self.active:
            return self.active.readable(name)
        number = self.table.number_of(name)
        return None if number == UNKNOWN else small_streams.as_stream(self.table, number, self.settings)

    def erase(self, accounts: list[str]) -> bool:
        """Erases the names of deleted accounts from every stream, so that no later record has them.

        Returns whether any stream had one.
        """
        for number in np.flatnonzero(self.table.rows["held"]).tolist():
            if small_streams.as_stream(self.table, number, self.settings).erase(accounts):
                self._promote(number)
        had_any = [self.active.use(name).erase(accounts) for name in list(self.active.all)]
        if any(had_any):
            self.table = self.table.compacted()
        return any(had_any)

    def closing(self, forecasts: Forecasts) -> Iterator[list[DetectorOutput | Line]]:
        """Yields every stream's open segment, in groups of streams. The streams are not changed.

        An open race is rated on a copy of its stream, and its forecast is added to `forecasts`.
        """
        known = np.flatnonzero(~self.table.names.gone)
        for start in range(0, len(known), _MAX_STREAMS_CLOSED_AT_ONCE):
            yield list(self._close_streams(known[start : start + _MAX_STREAMS_CLOSED_AT_ONCE], forecasts))

    def save(self, whole: bool = True) -> State:
        """Unless it must be `whole`, the state leaves out the packed streams that the journal has already."""
        return super().save() | {"active": self.active.save(whole)}

    def load(self, state: State, earlier: Mapping[str, PackedStream] | None = None) -> None:
        """Each active stream is made anew, with these settings. `earlier` has those that `save` left out."""
        super().load(state)
        self.active = ActiveStreams(self.settings)
        self.active.load(state["active"], earlier or {})

    def _use(self, name: str) -> tuple[Stream, list[DetectorOutput]]:
        """Returns an active stream, brought up to the last tick, and any output of that."""
        stream = self.active.use(name)
        self.stream_visits += 1
        return stream, self.source.catch_up(stream, self.watermark)

    def _promote(self, number: int, receipts: list[IngestResult] | None = None) -> list[DetectorOutput]:
        """Makes a stream active and feeds it the events that the table held. Those are already counted as accepted.

        With `receipts`, a new stream first gets its edges of --start-from.
        """
        name, events = self.table.names[number], small_streams.held_events(self.table, number)
        if name not in self.active:
            stream = Stream(name, small_streams.model_of(self.table, number, self.settings), self.settings)
            stream.ticked = self.source.ticked
            self.active.put(stream)
            if receipts is not None and name in self.start_from and not len(events):
                receipts.append(stream.start_from(self.start_from[name], self.settings.max_nodes))
                self.started_from = True
        self.table.promote(number)
        stream, output = self._use(name)
        return output + [item for added in stream.add(events, NO_LIMIT) for _, item in added.output]

    def _promote_largest(self) -> None:
        """Makes the largest small stream active, if there is one. Its events are too few to give any output."""
        if (held := self.table.rows["held"]).any():
            self._promote(int(held.argmax()))

    def _restart(self, number: int) -> list[DetectorOutput]:
        """Closes a stream that has returned after more than --forget-after, and starts it afresh."""
        stream, output = self._earlier_part(number)
        self.active.remove(stream.name)
        self.table.restart(number)
        return output + stream.final_output()

    def _earlier_part(self, number: int) -> tuple[Stream, list[DetectorOutput]]:
        """Returns a stream to be forgotten, without any events that are ahead, and its output on the last tick."""
        if (name := self.table.names[number]) in self.active:
            stream = self.active.readable(name)
            return stream, self.source.catch_up(stream, self.watermark)
        ahead = int(self.table.streams[number]["ahead"])
        return small_streams.as_stream(self.table, number, self.settings, slice(-ahead or None)), []

    def _forget(self, idle: Ints) -> list[DetectorOutput | Line]:
        """Closes and removes these streams."""
        if not len(idle):
            return []
        output = list(self._close_streams(idle, None))
        for name in small_streams.names_of(self.table, idle):
            self.active.remove(name)
        self.table.forget(idle)
        self.table = self.table.compacted()
        return output

    def _close_streams(self, streams: Ints, forecasts: Forecasts | None) -> Iterator[DetectorOutput | Line]:
        """Yields the closing output of these streams. Without `forecasts`, they are being forgotten.

        Small streams are closed in bulk where possible.
        """
        rows = self.table.streams[streams]
        plain = ~rows["active"] & (rows["ahead"] == 0)
        for is_plain, group in groupby(zip(streams.tolist(), plain.tolist(), strict=True), key=lambda pair: pair[1]):
            own = [number for number, _ in group]
            if is_plain:
                yield from small_streams.closing(self.table, np.array(own), self.settings)
                continue
            for number in own:
                # A segment's record is built at once, so that a stream that was packed need not stay in memory.
                for builder, item in self._close_stream(number, forecasts):
                    yield builder.segment(item) if isinstance(item, Segment) else (builder, item)

    def _close_stream(self, number: int, forecasts: Forecasts | None) -> list[DetectorOutput]:
        """Returns one stream's closing output.

        Held events that are more than --forget-after ahead have not been shown to be strays. They are therefore closed
        separately, as a stream that began again.
        """
        as_stream = partial(small_streams.as_stream, self.table, number, self.settings)
        if (ahead := int(self.table.streams[number]["ahead"])) or forecasts is None:
            stream, output = self._earlier_part(number)
            return output + stream.final_output() + (as_stream(slice(-ahead, None)).closing() if ahead else [])
        name = self.table.names[number]
        stream = (self.active.readable(name) if name in self.active else as_stream()).copy_if_open()
        output, made = stream.close_race()
        forecasts += made
        return output + stream.closing()
