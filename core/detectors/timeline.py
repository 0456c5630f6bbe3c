"""When a stream's edges came, over its whole life: the time of every so many, and ever fewer as it grows."""

from collections.abc import Iterator

import numpy as np

from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.outputs import Alert, Segment
from shiftwatch.core.native.arrays import Ints, State

_MOST_MARKS, _FIRST_STRIDE = 2048, 64


class Timeline(Detector):
    """It says nothing."""

    def __init__(self, buffer: EventBuffer) -> None:
        self.buffer, self.stride = buffer, _FIRST_STRIDE
        self.indices: Ints = np.zeros(0, np.int64)
        self.times: Ints = np.zeros(0, np.int64)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if (first := start + -start % self.stride) < end:
            self.indices = np.append(self.indices, np.arange(first, end, self.stride))
            self.times = np.append(self.times, self.buffer.get("times", first, end)[:: self.stride])
        while len(self.indices) > _MOST_MARKS:
            self.stride *= 2
            kept = self.indices % self.stride == 0
            self.indices, self.times = self.indices[kept], self.times[kept]
        return iter(())

    def save(self) -> State:
        return {"stride": self.stride, "indices": self.indices, "times": self.times}

    def load(self, state: State) -> None:
        self.stride, self.indices, self.times = state["stride"], state["indices"], state["times"]
