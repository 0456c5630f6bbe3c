"""A shard's active streams. Those that are idle are packed into bytes, and are unpacked when they are next needed.

Packing changes no record, since a stream that is saved and loaded goes on as it would have.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import inf

import numpy as np

from shiftwatch.core.native.arrays import Immutable, State
from shiftwatch.monitor.engine.outline import LastChange, Outline, TickSchedule
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.serialization import pack, unpack_migrated

MIN_UNPACKED = 32
"""This number of the most recently used streams are never packed."""
MIN_IDLE_EVENTS = 20_000
"""A stream is packed once the shard has had this number of events without it."""
_EVENTS_PER_TICK = 2000
"""A tick counts as this number of events, so that streams are packed in a quiet shard too."""
_MAX_TICK_GAP = 10**6
"""After this number of events without a tick, the source is behind, and none is expected soon."""
_MIN_IDLE_GAPS = 8
"""A stream must also have been idle for this multiple of its last gap, so that a slow one is not packed in each."""
_MAX_PACKED_BYTES = 2**25
"""A larger stream would hold up the others while it is packed or unpacked."""
_BYTES_PER_PACKED = 1000
"""The memory that a packed stream takes besides its data."""


@dataclass(eq=False)
class PackedStream:
    """An idle stream."""

    name: str
    data: bytes | memoryview
    head: str
    """Its outline and its schedule, as JSON."""
    is_journalled: bool = False
    """Whether a journal entry holds `data`, so that later ones need not."""
    outline: Outline = field(init=False)
    tick_schedule: TickSchedule = field(init=False)

    def __post_init__(self) -> None:
        fields, schedule = json.loads(self.head)
        outline = Outline(**fields)
        self.outline = outline._replace(last_change=outline.last_change and LastChange(*outline.last_change))
        self.tick_schedule = TickSchedule(*schedule)

    @staticmethod
    def of(stream: Stream) -> "PackedStream":
        head = json.dumps([stream.outline._asdict(), stream.tick_schedule])
        return PackedStream(stream.name, pack(stream.save()), head)

    @property
    def size(self) -> int:
        return _BYTES_PER_PACKED + len(self.data)

    def may_need_tick(self, since: int) -> bool:
        schedule = self.tick_schedule
        return min(schedule.due, schedule.silence) < inf and since <= schedule.last_live_tick

    def unpacked(self, settings: MonitorSettings) -> Stream:
        return Stream.loaded(unpack_migrated("stream", self.data), settings)


class ActiveStreams:
    """The streams that have detectors, in the order in which they got them."""

    def __init__(self, settings: MonitorSettings) -> None:
        self.settings = settings
        self.all: dict[str, Stream | PackedStream] = {}
        self.unpacked: dict[str, Stream] = {}
        """The most recently used is last."""
        self._awaiting_ticks: dict[str, PackedStream] = {}
        """The packed streams that may need a tick which begins at `_last_tick_start` or later."""
        self._last_tick_start = -inf
        self.packed_size = 0
        self._clock = 0
        self._ticked_at = -_MAX_TICK_GAP
        self._uses: dict[str, tuple[int, int]] = {}
        """By stream: the clock at its last events, and the gap before that."""

    def __contains__(self, name: str) -> bool:
        return name in self.all

    @property
    def size(self) -> int:
        """A rough count of the bytes that the streams take."""
        return self.packed_size + sum(stream.size for stream in list(self.unpacked.values()))

    def readable(self, name: str) -> Stream:
        """The stream itself, or a temporary copy if it is packed."""
        stream = self.all[name]
        return stream if isinstance(stream, Stream) else stream.unpacked(self.settings)

    def use(self, name: str) -> Stream:
        """The stream, to be changed."""
        stream = self.readable(name)
        self.put(stream)
        return stream

    def note_events(self, name: str) -> None:
        """Notes that a stream is given events now."""
        last_use, _ = self._uses[name]
        if last_use < self._clock:
            self._uses[name] = self._clock, self._clock - last_use

    def put(self, stream: Stream | PackedStream) -> None:
        """Adds a stream, or replaces the one of its name."""
        self._release(stream.name)
        self.all[stream.name] = stream
        if isinstance(stream, Stream):
            self.unpacked[stream.name] = stream
            self._uses.setdefault(stream.name, (self._clock, 0))
            return
        self.packed_size += stream.size
        self._awaiting_ticks[stream.name] = stream

    def remove(self, name: str) -> None:
        self._release(name)
        self.all.pop(name, None)
        self._uses.pop(name, None)

    def awaiting_tick(self, since: int) -> list[Stream | PackedStream]:
        """The streams that may need a tick which begins at `since`."""
        if since < self._last_tick_start:
            self._awaiting_ticks = {name: own for name, own in self.all.items() if isinstance(own, PackedStream)}
        self._last_tick_start = since
        self._awaiting_ticks = {name: own for name, own in self._awaiting_ticks.items() if own.may_need_tick(since)}
        return [*self.unpacked.values(), *self._awaiting_ticks.values()]

    def pack_idle(self, events: int, has_ticked: bool, most: int) -> None:
        """Counts a batch, and packs up to `most` idle streams. No output of theirs may still wait to be published."""
        began = self._clock
        self._clock += events + _EVENTS_PER_TICK * has_ticked
        self._ticked_at = self._clock if has_ticked else self._ticked_at
        if len(self.unpacked) > MIN_UNPACKED:
            least_used = list(self.unpacked.values())[:-MIN_UNPACKED]
            self._pack([stream for stream in least_used if self._is_idle(stream.name, began)][:most])

    def pack_least_used(self, size: float) -> None:
        """Packs the least recently used streams, idle or not, until about this number of bytes are freed."""
        for stream in list(self.unpacked.values())[:-MIN_UNPACKED]:
            if size > 0:
                self._pack([stream])
                size -= stream.size - self.all[stream.name].size

    def save(self, whole: bool) -> State:
        """Unless it must be `whole`, the state is for the journal, and leaves out the streams that are there."""
        packed = [stream for stream in self.all.values() if isinstance(stream, PackedStream)]
        written = [stream for stream in packed if whole or not stream.is_journalled]
        for stream in written:
            stream.is_journalled |= not whole
        return {
            "order": list(self.all),
            "unpacked": [stream.save() for stream in self.unpacked.values()],
            "packed": {
                "names": [stream.name for stream in written],
                "data": [np.frombuffer(stream.data, np.uint8).view(Immutable) for stream in written],
                "heads": [stream.head for stream in written],
                "journalled": [stream.is_journalled for stream in written],
            },
        }

    def load(self, state: State, earlier: Mapping[str, PackedStream]) -> None:
        """`earlier` has the packed streams of earlier checkpoints."""
        streams: dict[str, Stream | PackedStream] = {**earlier, **{own.name: own for own in packed_in(state)}}
        streams |= {saved["name"]: Stream.loaded(saved, self.settings) for saved in state["unpacked"]}
        for name in state["order"]:
            self.put(streams[name])

    def _is_idle(self, name: str, began: int) -> bool:
        """`began` is the clock before the latest batch. However large that was, a stream that it fed is not idle."""
        last_use, gap = self._uses[name]
        # The first tick after its events would unpack it again.
        awaits_tick = self._ticked_at <= last_use and self._clock - self._ticked_at < _MAX_TICK_GAP
        return not awaits_tick and began - last_use >= max(MIN_IDLE_EVENTS, _MIN_IDLE_GAPS * gap)

    def _pack(self, streams: list[Stream]) -> None:
        for stream in streams:
            # A failed detector would start again when it is unpacked.
            if stream.size <= _MAX_PACKED_BYTES and not stream.detectors.failures:
                self.put(PackedStream.of(stream))

    def _release(self, name: str) -> None:
        if isinstance(earlier := self.all.get(name), PackedStream):
            self.packed_size -= earlier.size
        self.unpacked.pop(name, None)
        self._awaiting_ticks.pop(name, None)


def packed_in(state: State) -> Iterator[PackedStream]:
    """Yields the packed streams that `ActiveStreams.save` wrote."""
    packed = state["packed"]
    for name, data, head, is_journalled in zip(
        packed["names"], packed["data"], packed["heads"], packed["journalled"], strict=True
    ):
        yield PackedStream(name, memoryview(data), head, is_journalled)
