"""A stream's latest accepted events, as columns. All of the stream's detectors read the same buffer."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.detectors.outputs import Moment
from shiftwatch.core.native.arrays import Array, Flags, Ids, Ints, State
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.units import NO_TIME

NEVER = 2**62
"""An event index that no stream reaches."""
_ID_COLUMNS = ("first", "second")
"""The columns that hold ids of accounts or teams."""


class EventBuffer:
    """A bounded buffer of events, addressed by their index in the stream.

    Its columns are `first` and `second`, the ids of the two parties; `times`; and any that a subclass adds.
    """

    def __init__(self, lookback: int, spare: int = 0, immutable: bool = False) -> None:
        """A detector may read `lookback` events back. The storage holds at least `spare` more."""
        self.lookback, self.storage = lookback, ColumnBuffer(lookback + spare, immutable)
        self.gone: Flags = np.zeros(0, np.bool_)
        """By id, whether the account or team had expired at the last sweep."""
        self.steady_from = 0
        """Before this index, many apparent newcomers were only expired names. It is `NEVER` while that lasts."""
        self._oldest_at_load = 0
        """Bounds the look-back of a new detector that reads a loaded stream's buffered events."""

    @property
    def end(self) -> int:
        return self.storage.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Appends events. Returns a mask for each filter applied, in order, over the events that reached the filter."""
        self.storage.append(events)
        return {}

    def start_from(self, events: Mapping[str, Array]) -> None:
        """Takes in events from before the stream began. No detector sees them."""

    def get(self, name: str, start: int, end: int) -> Array:
        return self.storage.get(name, start, end)

    def oldest_index(self, now: int) -> int:
        """The index of the earliest event that is sure to be in the buffer, however the events were batched."""
        return max(now - self.lookback, self._oldest_at_load)

    def time(self, index: int, now: int) -> int:
        """An event's timestamp, or `NO_TIME` if it may have left the buffer. From `now` on, the last event's."""
        index = min(index, now - 1)
        return int(self.get("times", index, index + 1)[0]) if index >= self.oldest_index(now) else NO_TIME

    def moment(self, now: int) -> Moment:
        return Moment(now, self.time(now, now))

    def forgotten(self, ids: Ints) -> Flags:
        """For each id, whether it has expired."""
        known = ids < len(self.gone)
        known[known] = self.gone[ids[known]]
        return known

    def parties(self) -> Ids:
        """The ids in every event that may still be read, with repeats."""
        start = max(self.end - self.storage.capacity, self.storage.first)
        return np.concatenate([self.get(name, start, self.end) for name in _ID_COLUMNS])

    def renumber(self, kept: Ints) -> None:
        """Replaces each id with its position in `kept`."""
        numbers = np.zeros(len(self.gone), np.int32)
        numbers[kept], self.gone = np.arange(len(kept)), self.gone[kept]
        for name in _ID_COLUMNS:
            self.storage.columns[name] = numbers[self.get(name, self.storage.first, self.end)]

    def save(self) -> State:
        return {"events": self.storage.save(), "steady_from": self.steady_from}

    def load(self, state: State) -> None:
        self.storage.load(state["events"])
        self.steady_from = state.get("steady_from", 0)
        self._oldest_at_load = self.oldest_index(self.end)
