"""What other threads may see of this worker's streams while the run loop works on them."""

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
from shiftwatch.monitor.alerts.record_builder import lines_of
from shiftwatch.monitor.engine import small_streams
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.stream import Stream

_RATE_SECONDS = 10
_FRESH_SECONDS = 1.0
# A reader waits this long for a batch to end, and then makes do with what it saw last.
_PATIENCE_SECONDS = 1.0
# What is noted for each stream is noted for this many at least: more than have metrics.
_NOTED = 20_000
_AT_ONCE = 50


class LiveStreamCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shown = WeakKeyDictionary[Stream, tuple[float, Segment]]()
        self._small: dict[tuple[str, int, int], Segment] = {}
        self._arrivals: deque[tuple[int, dict[str, int]]] = deque(maxlen=_RATE_SECONDS + 1)
        self._heard: dict[str, float] = {}

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self._lock:
            yield

    def count(self, arrivals: Mapping[str, int]) -> None:
        now = time.monotonic()
        if not self._arrivals or self._arrivals[-1][0] != int(now):
            self._arrivals.append((int(now), {}))
        counts = self._arrivals[-1][1]
        for name, count in arrivals.items():
            counts[name] = counts.get(name, 0) + count
            if count:
                # It moves to the end, where the latest are.
                self._heard.pop(name, None)
                self._heard[name] = now
        if len(self._heard) > 2 * _NOTED:
            self._heard = dict(islice(self._heard.copy().items(), len(self._heard) - _NOTED, None))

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
        for start in range(0, len(stale), _AT_ONCE):
            if not self._lock.acquire(timeout=_PATIENCE_SECONDS):
                break
            try:
                self._shown.update({s: (time.monotonic(), s.open_segment()) for s in stale[start : start + _AT_ONCE]})
            finally:
                self._lock.release()
        return {stream.name: shown[1] for stream in streams if (shown := self._shown.get(stream))}

    def current_of_small(self, router: Router, names: list[str]) -> dict[str, Segment]:
        """The same, for those of these names that are the router's small streams."""
        if not names:
            return {}
        with self._lock:
            numbers = router.numbers_of(names).astype(np.int64)
            numbers = numbers[numbers != UNKNOWN]
            table = router.table.only(numbers[~router.table.streams["active"][numbers]])
        rows, known = table.rows, self._small if len(self._small) < _NOTED else {}
        own = small_streams.names_of(table, np.arange(len(rows)))
        keys = list(zip(own, rows["held"].tolist(), rows["newest"].tolist(), strict=True))
        missing = np.array([number for number, key in enumerate(keys) if key not in known], np.int64)
        for number, line in zip(missing, lines_of(small_streams.closing(table, missing, router.settings)), strict=True):
            known[keys[number]] = json.loads(line.text)
        self._small = known
        return {key[0]: known[key] for key in keys}

    def _stale(self, stream: Stream) -> bool:
        if not (shown := self._shown.get(stream)):
            return stream.events > 0
        made, segment = shown
        model_detector = stream.detectors.model_detector
        moved_on = model_detector.reported > segment["end"] or model_detector.start.index != segment["start"]
        return moved_on or (stream.events > segment["end"] and time.monotonic() - made > _FRESH_SECONDS)
