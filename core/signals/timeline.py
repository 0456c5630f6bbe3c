"""Samples the times of a stream's edges over its whole life."""

from collections.abc import Iterator

import numpy as np

from shiftwatch.core.episodes.interface import Detector, Measurement
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.stream.event_buffer import NEVER, EventBuffer

_MAX_SAMPLES = 2048
"""The most samples kept, which bounds memory. Beyond it the stride doubles, and every other sample is dropped."""
_INITIAL_STRIDE = 64
"""Edges between samples in a new stream."""


class Timeline(Detector):
    """Keeps up to 2,048 evenly spaced (index, time) samples for the volume chart. Raises no alerts."""

    stride: int
    indices: Ints
    times: Ints

    def __init__(self, buffer: EventBuffer) -> None:
        self.buffer = buffer
        self.stride = _INITIAL_STRIDE
        self.indices = np.zeros(0, np.int64)
        self.times = np.zeros(0, np.int64)

    @property
    def due_time(self) -> int:
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Measurement]:
        first = start + -start % self.stride
        if first < end:
            self.indices = np.append(self.indices, np.arange(first, end, self.stride))
            self.times = np.append(self.times, self.buffer.get("times", first, end)[:: self.stride])
        while len(self.indices) > _MAX_SAMPLES:
            self.stride *= 2
            kept = self.indices % self.stride == 0
            self.indices = self.indices[kept]
            self.times = self.times[kept]
        return iter(())
