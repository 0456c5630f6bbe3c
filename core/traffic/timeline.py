"""When a stream's edges came, over its whole life: the time of every so many, and ever fewer as it grows."""

from collections.abc import Iterator

import numpy as np

from shiftwatch.core.arrays import Ints, State
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.watcher import Watcher

_MOST_MARKS, _FIRST_STRIDE = 2048, 64


class Timeline(Watcher):
    """It says nothing."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.stride = ledger, _FIRST_STRIDE
        self.indices: Ints = np.zeros(0, np.int64)
        self.times: Ints = np.zeros(0, np.int64)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if (first := start + -start % self.stride) < end:
            self.indices = np.append(self.indices, np.arange(first, end, self.stride))
            self.times = np.append(self.times, self.ledger.get("times", first, end)[:: self.stride])
        while len(self.indices) > _MOST_MARKS:
            self.stride *= 2
            kept = self.indices % self.stride == 0
            self.indices, self.times = self.indices[kept], self.times[kept]
        return iter(())

    def save(self) -> State:
        return {"stride": self.stride, "indices": self.indices, "times": self.times}

    def load(self, state: State) -> None:
        self.stride, self.indices, self.times = state["stride"], state["indices"], state["times"]
