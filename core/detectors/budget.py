"""How fast a stream runs in its own time, and so what a budget given as a span comes to in events."""

from math import log2

import numpy as np

from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.outputs import Moment, Rarity
from shiftwatch.core.native.arrays import State
from shiftwatch.core.span import Span
from shiftwatch.core.units import NO_TIME, SECOND

# The pace is taken again whenever the stream has grown by a quarter, within these bounds.
_FEWEST_BETWEEN, _MOST_BETWEEN = 100, 50_000
# The median of so many stamps is the time, so that a stray one does no harm.
_STAMPS = 9
SMALLEST_BUDGET, _LARGEST_BUDGET = 100, 10**15
# Thresholds are worked out for each budget, so it moves in steps: so many to a doubling.
_STEPS = 4


class FalseAlarmBudget:
    """Shared by a stream's watchers. It changes only at `due`, an event count."""

    def __init__(self, buffer: EventBuffer, asked: Span, cycle: float) -> None:
        """The pace is that of the last `cycle` to twice `cycle` seconds."""
        self.buffer, self.asked, self.cycle = buffer, asked, cycle
        self.due = _FEWEST_BETWEEN
        self.pace: float | None = None
        """Seconds per event."""
        self.marks: list[Moment] = []

    def events_per_alarm(self, default: int) -> int:
        """Events per false alarm. Without times a span means nothing, and the default holds."""
        return self.asked.events or (self.asked.seconds and self.events_in(self.asked.seconds)) or default

    def events_in(self, seconds: float) -> int | None:
        if not self.pace:
            return None
        events = min(max(seconds / self.pace, SMALLEST_BUDGET), _LARGEST_BUDGET)
        return round(float(2 ** (round(_STEPS * log2(events)) / _STEPS)))

    def rarity(self, events: float) -> Rarity:
        return Rarity(events, self.pace and events * self.pace)

    def update(self, now: int) -> None:
        self.due = now + min(max(now // 4, _FEWEST_BETWEEN), _MOST_BETWEEN)
        if now < _FEWEST_BETWEEN or (here := self._mark(now)).time == NO_TIME:
            return
        if not self.marks or self.marks[0].time > here.time:
            first = self._mark(self.buffer.oldest_index(now) + _STAMPS)
            self.marks = [first if NO_TIME < first.time <= here.time else here]
        if here.time > self.marks[0].time:
            self.pace = (here.time - self.marks[0].time) / SECOND / (here.index - self.marks[0].index)
        if here.time - self.marks[-1].time > self.cycle * SECOND:
            self.marks = [self.marks[-1], here]

    def save(self) -> State:
        return {"due": self.due, "pace": self.pace, "marks": [mark.save() for mark in self.marks]}

    def load(self, state: State) -> None:
        self.due, self.pace, self.marks = state["due"], state["pace"], list(map(Moment.load, state["marks"]))

    def _mark(self, end: int) -> Moment:
        return Moment(end, int(np.sort(self.buffer.get("times", end - _STAMPS, end))[_STAMPS // 2]))
