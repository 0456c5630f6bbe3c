"""Lets other threads read this worker's streams while the run loop changes them."""

import json
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np

from shiftwatch.connectors.wire.records import Segment
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.monitor.engine import small_streams
from shiftwatch.monitor.engine.active_streams import PackedStream
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.record_builder import lines_of
from shiftwatch.monitor.settings.options import MonitorSettings

_RATE_WINDOW_SECONDS = 10
"""The time over which a stream's event rate is averaged."""
_MAX_SEGMENT_AGE_SECONDS = 1.0
"""How long a cached open segment is served while its stream gets new events."""
_MAX_LOCK_WAIT_SECONDS = 1.0
"""How long a reader waits for the run loop to finish a batch. After that, the reader gets the cached segments."""
_MIN_CACHED_STREAMS = 20_000
"""Streams that a cache holds before it is trimmed. This exceeds the number of streams that have metrics."""
_MAX_STREAMS_PER_LOCK = 50
"""Open segments computed in one hold of the lock, so that readers do not stall the run loop."""


class LiveStreamCache:
    """The lock on this worker's streams, and a cache of their open segments, event rates and last arrivals."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._segments = WeakKeyDictionary[Stream | PackedStream, tuple[float, Segment]]()
        self._small_segments: dict[tuple[str, int, int], Segment] = {}
        self._arrivals: deque[tuple[int, dict[str, int]]] = deque(maxlen=_RATE_WINDOW_SECONDS + 1)
        self._last_event_at: dict[str, float] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the lock, either to change the streams or to read them consistently."""
        with self._lock:
            yield

    def count(self, arrivals: Mapping[str, int]) -> None:
        """Notes the number of events that each stream has just accepted."""
        now = time.monotonic()
        if not self._arrivals or self._arrivals[-1][0] != int(now):
            self._arrivals.append((int(now), {}))
        counts = self._arrivals[-1][1]
        for name, count in arrivals.items():
            counts[name] = counts.get(name, 0) + count
            if count:
                # Inserting the name again keeps the dictionary in order of last arrival.
                self._last_event_at.pop(name, None)
                self._last_event_at[name] = now
        if len(self._last_event_at) > 2 * _MIN_CACHED_STREAMS:
            excess = len(self._last_event_at) - _MIN_CACHED_STREAMS
            self._last_event_at = dict(islice(self._last_event_at.copy().items(), excess, None))

    def idle(self, name: str) -> float:
        """Returns the seconds since a stream's last event. A restored stream counts from the first call for it."""
        return time.monotonic() - self._last_event_at.setdefault(name, time.monotonic())

    def rate(self, name: str) -> float:
        """Returns a stream's recent events per second."""
        now, arrivals = time.monotonic(), list(self._arrivals)
        recent = sum(counts.get(name, 0) for second, counts in arrivals if second > now - _RATE_WINDOW_SECONDS)
        return recent / min(max(now - arrivals[0][0], 1), _RATE_WINDOW_SECONDS) if arrivals else 0.0

    def current(self, streams: Iterable[Stream | PackedStream], settings: MonitorSettings) -> dict[str, Segment]:
        """Returns the open segment of each of these active streams that has events. A segment may be slightly stale."""
        streams = list(streams)
        stale = list(filter(self._stale, streams))
        for start in range(0, len(stale), _MAX_STREAMS_PER_LOCK):
            if not self._lock.acquire(timeout=_MAX_LOCK_WAIT_SECONDS):
                break
            try:
                for stream in stale[start : start + _MAX_STREAMS_PER_LOCK]:
                    unpacked = stream if isinstance(stream, Stream) else stream.unpacked(settings)
                    self._segments[stream] = time.monotonic(), unpacked.open_segment()
            finally:
                self._lock.release()
        return {stream.name: cached[1] for stream in streams if (cached := self._segments.get(stream))}

    def current_of_small(self, router: Router, names: list[str]) -> dict[str, Segment]:
        """Returns the open segment of each named stream that is a small stream of this router."""
        if not names:
            return {}
        with self._lock:
            numbers = router.numbers_of(names).astype(np.int64)
            numbers = numbers[numbers != UNKNOWN]
            table = router.table.only(numbers[~router.table.streams["active"][numbers]])
        rows, known = table.rows, self._small_segments if len(self._small_segments) < _MIN_CACHED_STREAMS else {}
        own = small_streams.names_of(table, np.arange(len(rows)))
        keys = list(zip(own, rows["held"].tolist(), rows["newest"].tolist(), strict=True))
        missing = np.array([number for number, key in enumerate(keys) if key not in known], np.int64)
        for number, line in zip(missing, lines_of(small_streams.closing(table, missing, router.settings)), strict=True):
            known[keys[number]] = json.loads(line.text)
        self._small_segments = known
        return {key[0]: known[key] for key in keys}

    def _stale(self, stream: Stream | PackedStream) -> bool:
        if not (cached := self._segments.get(stream)):
            return stream.outline.events > 0
        if isinstance(stream, PackedStream):
            return False
        made, segment = cached
        model_detector = stream.detectors.model_detector
        moved_on = model_detector.reported > segment["end"] or model_detector.start.index != segment["start"]
        has_grown = stream.events != segment["end"] or stream.begun > stream.events
        return moved_on or (has_grown and time.monotonic() - made > _MAX_SEGMENT_AGE_SECONDS)
