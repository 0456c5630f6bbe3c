"""A stream's latest accepted events. Every watcher of the stream reads the same ledger."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.arrays import Array, Flags, Ids, Ints, State
from shiftwatch.core.buffer import Buffer
from shiftwatch.core.live.findings import Moment
from shiftwatch.core.results import NO_TIME

NEVER = 2**62
_PARTIES = ("first", "second")


class Ledger:
    """Its columns are `first` and `second`, the ids of the two parties; `times`; and what the model adds."""

    def __init__(self, reach: int, spare: int = 0, settled: bool = False) -> None:
        """A watcher may look `reach` events back."""
        self.reach, self.buffer = reach, Buffer(reach + spare, settled)
        self.gone: Flags = np.zeros(0, np.bool_)
        """Who was forgotten, by id, as of the last time that anyone was."""
        self.steady_from = 0
        """Before this event, many who seemed new had only been forgotten. While that goes on it is `NEVER`."""
        self._floor_at_load = 0
        """A watcher that joins a loaded stream goes through its past, and may look back no further than this."""

    @property
    def end(self) -> int:
        return self.buffer.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Returns, for each rule that it applied in turn, which of the events left by then it kept."""
        self.buffer.append(events)
        return {}

    def start_from(self, events: Mapping[str, Array]) -> None:
        """Take note of events from before the stream began. No watcher sees them."""

    def get(self, name: str, start: int, end: int) -> Array:
        return self.buffer.get(name, start, end)

    def floor(self, now: int) -> int:
        """The earliest event that is sure to be here, however the events were batched."""
        return max(now - self.reach, self._floor_at_load)

    def time(self, index: int, now: int) -> int:
        """The time of an event; of the last one, for `now` itself; and none, for one that may have left."""
        index = min(index, now - 1)
        return int(self.get("times", index, index + 1)[0]) if index >= self.floor(now) else NO_TIME

    def moment(self, now: int) -> Moment:
        return Moment(now, self.time(now, now))

    def forgotten(self, ids: Ints) -> Flags:
        known = ids < len(self.gone)
        known[known] = self.gone[ids[known]]
        return known

    def parties(self) -> Ids:
        """Of every event that may yet be read."""
        start = max(self.end - self.buffer.capacity, self.buffer.first)
        return np.concatenate([self.get(name, start, self.end) for name in _PARTIES])

    def renumber(self, kept: Ints) -> None:
        numbers = np.zeros(len(self.gone), np.int32)
        numbers[kept], self.gone = np.arange(len(kept)), self.gone[kept]
        for name in _PARTIES:
            self.buffer.columns[name] = numbers[self.get(name, self.buffer.first, self.end)]

    def save(self) -> State:
        return {"events": self.buffer.save(), "steady_from": self.steady_from}

    def load(self, state: State) -> None:
        self.buffer.load(state["events"])
        self.steady_from = state.get("steady_from", 0)
        self._floor_at_load = self.floor(self.end)
