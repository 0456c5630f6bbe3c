"""A stream's latest accepted events. Every watcher of the stream reads the same ledger."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.detectors.outputs import Moment
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints, State
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.units import NO_TIME

NEVER = 2**62
_PARTIES = ("first", "second")


class EventBuffer:
    """Its columns are `first` and `second`, the ids of the two parties; `times`; and what the model adds."""

    def __init__(self, lookback: int, spare: int = 0, immutable: bool = False) -> None:
        """A watcher may look `lookback` events back."""
        self.lookback, self.storage = lookback, ColumnBuffer(lookback + spare, immutable)
        self.gone: Flags = np.zeros(0, np.bool_)
        """Who was forgotten, by id, as of the last time that anyone was."""
        self.steady_from = 0
        """Before this event, many who seemed new had only been forgotten. While that goes on it is `NEVER`."""
        self._oldest_at_load = 0
        """A watcher that joins a loaded stream goes through its past, and may look back no further than this."""

    @property
    def end(self) -> int:
        return self.storage.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Returns, for each rule that it applied in turn, which of the events left by then it kept."""
        self.storage.append(events)
        return {}

    def start_from(self, events: Mapping[str, Array]) -> None:
        """Take note of events from before the stream began. No watcher sees them."""

    def get(self, name: str, start: int, end: int) -> Array:
        return self.storage.get(name, start, end)

    def oldest_index(self, now: int) -> int:
        """The earliest event that is sure to be here, however the events were batched."""
        return max(now - self.lookback, self._oldest_at_load)

    def time(self, index: int, now: int) -> int:
        """The time of an event; of the last one, for `now` itself; and none, for one that may have left."""
        index = min(index, now - 1)
        return int(self.get("times", index, index + 1)[0]) if index >= self.oldest_index(now) else NO_TIME

    def moment(self, now: int) -> Moment:
        return Moment(now, self.time(now, now))

    def forgotten(self, ids: Ints) -> Flags:
        known = ids < len(self.gone)
        known[known] = self.gone[ids[known]]
        return known

    def parties(self) -> Ids:
        """Of every event that may yet be read."""
        start = max(self.end - self.storage.capacity, self.storage.first)
        return np.concatenate([self.get(name, start, self.end) for name in _PARTIES])

    def renumber(self, kept: Ints) -> None:
        numbers = np.zeros(len(self.gone), np.int32)
        numbers[kept], self.gone = np.arange(len(kept)), self.gone[kept]
        for name in _PARTIES:
            self.storage.columns[name] = numbers[self.get(name, self.storage.first, self.end)]

    def save(self) -> State:
        return {"events": self.storage.save(), "steady_from": self.steady_from}

    def load(self, state: State) -> None:
        self.storage.load(state["events"])
        self.steady_from = state.get("steady_from", 0)
        self._oldest_at_load = self.oldest_index(self.end)
