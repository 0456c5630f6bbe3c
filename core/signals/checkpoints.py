"""Earlier states of a league's detector, from which its events are run again after a correction.

Two are stored, so that every buffered event has one before it. Others are only kept in memory, and lie closer together
the more recent they are. So a correction costs in proportion to its age.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from shiftwatch.core.native.arrays import Immutable, State
from shiftwatch.core.native.state import with_arrays
from shiftwatch.core.stream.event_buffer import NEVER, ContestBuffer

_MIN_SPACING = 8
"""The fewest events between two checkpoints in memory."""
_BYTES_PER_EVENT = 2000
"""Copying this much state takes about as long as running one event."""


class Checkpoints:
    """States by the event count at which they were taken. An empty one stands for the start of the stream."""

    def __init__(self, buffer: ContestBuffer) -> None:
        self.buffer = buffer
        self.stored: dict[int, State] = {0: {}}
        """There are none while no buffered event has an id, since nothing could then be corrected."""
        self.floor = 0
        """The first event that is sure to stay in the buffer for as long as these are stored."""
        self._recent: dict[int, State] = {}
        self._spacing = 0
        """It is 0 until the first correction."""

    @property
    def earliest(self) -> int:
        """The index of the first event that can be corrected."""
        return max(min(self.stored, default=self.buffer.end), self.buffer.oldest_index(self.buffer.end))

    def due(self, now: int) -> int:
        """The event count after `now` at which `take` is next to be called."""
        spacing = self._spacing
        if not spacing:
            return self._store_at(now + 1)
        while not self._is_wanted((now // spacing + 1) * spacing) and spacing < self.buffer.lookback:
            spacing *= 2
        return min(self._store_at(now + 1), (now // spacing + 1) * spacing)

    def take(self, now: int, state: Callable[[], State]) -> None:
        if now != self._store_at(now):
            self._recent = {index: own for index, own in self._recent.items() if self._is_wanted(index)}
            self._recent[now] = state()
            return
        if self.stored and not self.buffer.get("keys", max(self.stored), now).any():
            self.stored = {}
            self._recent = {}
        else:
            self.stored = {index: self.stored[index] for index in sorted(self.stored)[-1:]}
            self.stored[now] = state()
        self.floor = self.buffer.oldest_index(now)
        self.buffer.keep_history(bool(self.stored))

    def start_if_needed(self, now: int, state: Callable[[], State]) -> None:
        """Stores a checkpoint if there is none, and the next event has an id."""
        if not self.stored and self._store_at(now) == now:
            self.take(now, state)

    def rewind(self, index: int) -> tuple[int, State]:
        """Returns the latest checkpoint that does not have the event at `index`, and drops the later ones."""
        self.stored = {at: own for at, own in self.stored.items() if at <= index}
        self._recent = {at: own for at, own in self._recent.items() if min(self.stored) <= at <= index}
        at, state = max((self.stored | self._recent).items(), key=lambda pair: pair[0])
        size = max(_size(state) // _BYTES_PER_EVENT, _MIN_SPACING)
        self._spacing = max(self._spacing, 1 << (size - 1).bit_length())
        return at, state

    def convert(self, change: Callable[[State], State]) -> None:
        """Changes the stored states, and drops the others."""
        self.stored = {index: state and change(state) for index, state in self.stored.items()}
        self._recent = {}

    def save(self) -> State:
        """Each state is as large as the league and never changes, so a snapshot or a copy of the stream shares it."""
        stored = with_arrays(list(self.stored.items()), lambda array: array.view(Immutable))
        return {"stored": stored, "floor": self.floor}

    def load(self, state: State) -> None:
        self.stored = {int(index): with_arrays(own, np.asarray) for index, own in state["stored"]}
        self.floor = state["floor"]
        self._recent = {}
        self.buffer.keep_history(any(self.stored))

    def _store_at(self, start: int) -> int:
        """The first event count from `start` on at which the stored checkpoints change."""
        if self.stored:
            return max(self.buffer.leaves_at(max(self.stored)), start)
        has_id = self.buffer.get("keys", start, self.buffer.end) != 0 if start < self.buffer.end else np.zeros(0, bool)
        return start + int(has_id.argmax()) if has_id.any() else NEVER

    def _is_wanted(self, index: int) -> bool:
        """Whether a checkpoint is at a round enough count for its age."""
        return self.buffer.end - index <= 2 * (index & -index)


def _size(state: Any) -> int:
    if isinstance(state, dict):
        return sum(map(_size, state.values()))
    return int(state.nbytes) if isinstance(state, np.ndarray) else 0
