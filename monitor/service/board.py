"""What other threads may see of the streams while the run loop works on them."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from shiftwatch.connectors.wire.records import Segment
from shiftwatch.monitor.streams.stream import Stream

_RATE_SECONDS = 10
_FRESH_SECONDS = 1.0
# A reader waits this long for a batch to end, and then makes do with what it saw last.
_PATIENCE_SECONDS = 1.0


class Board:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shown = WeakKeyDictionary[Stream, tuple[float, Segment]]()
        self._arrivals: deque[tuple[int, dict[str, int]]] = deque(maxlen=_RATE_SECONDS + 1)
        self._heard: dict[str, float] = {}

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self._lock:
            yield

    def count(self, arrivals: Mapping[str, int]) -> None:
        second = int(time.monotonic())
        if not self._arrivals or self._arrivals[-1][0] != second:
            self._arrivals.append((second, {}))
        counts = self._arrivals[-1][1]
        for name, count in arrivals.items():
            counts[name] = counts.get(name, 0) + count
            if count:
                self._heard[name] = time.monotonic()

    def idle(self, name: str) -> float:
        """Seconds since its last event. A stream that was restored counts from when it is first asked about."""
        return time.monotonic() - self._heard.setdefault(name, time.monotonic())

    def rate(self, name: str) -> float:
        """Events a second, lately."""
        now, arrivals = time.monotonic(), list(self._arrivals)
        recent = sum(counts.get(name, 0) for second, counts in arrivals if second > now - _RATE_SECONDS)
        return recent / min(max(now - arrivals[0][0], 1), _RATE_SECONDS) if arrivals else 0.0

    def current(self, streams: Iterable[Stream]) -> dict[str, Segment]:
        """The open segment of each that has events. It may be a moment old."""
        streams = list(streams)
        stale = list(filter(self._stale, streams))
        if stale and self._lock.acquire(timeout=_PATIENCE_SECONDS):
            try:
                self._shown.update({stream: (time.monotonic(), stream.open_segment()) for stream in stale})
            finally:
                self._lock.release()
        return {stream.name: shown[1] for stream in streams if (shown := self._shown.get(stream))}

    def _stale(self, stream: Stream) -> bool:
        if not (shown := self._shown.get(stream)):
            return stream.events > 0
        made, segment = shown
        moved_on = (
            stream.watchers.tracker.reported > segment["end"] or stream.watchers.tracker.start.index != segment["start"]
        )
        return moved_on or (stream.events > segment["end"] and time.monotonic() - made > _FRESH_SECONDS)
