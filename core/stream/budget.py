"""Converts a false-alarm budget such as 30d to a number of events, from the stream's recent rate."""

from math import log2

from shiftwatch.core.native.state import Stateful
from shiftwatch.core.span import Span
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME, SECOND

_MAX_UPDATE_GAP = 50_000
"""The most events between two measurements of the rate, so that an old stream's rate stays current."""
_MAX_BUDGET_EVENTS = 10**15
"""The most events that a span of time is converted to, however fast the stream is."""
_STEPS_PER_DOUBLING = 4
"""A converted budget is rounded to steps, because thresholds are computed anew for each distinct budget."""


class FalseAlarmBudget(Stateful):
    """One stream's false-alarm budget, which its detectors share. It changes only at the event count `due`."""

    due: int
    pace: float | None
    """Seconds per event."""
    marks: list[Moment]
    """The starts of the last two windows. The rate is measured from the earlier one."""

    def __init__(self, buffer: EventBuffer, requested: Span, window_seconds: float, min_events: int = 100) -> None:
        """`requested` is the user's budget. The rate is averaged over the last one to two `window_seconds`.

        It is measured again whenever the stream has grown by a quarter, and by `min_events`. That is also the fewest
        events that a span of time is converted to.
        """
        self.buffer = buffer
        self.requested = requested
        self.window_seconds = window_seconds
        self.due = self.min_events = min_events
        self.pace = None
        self.marks = []

    def events_per_alarm(self, default: int) -> int:
        """Events per false alarm. `default` applies if no budget was given, or a span was and the rate is unknown."""
        return self.requested.events or (self.requested.seconds and self.events_in(self.requested.seconds)) or default

    def events_in(self, seconds: float) -> int | None:
        """The rounded number of events that the stream has in a span of time, or None while its rate is unknown."""
        if not self.pace:
            return None
        events = min(max(seconds / self.pace, self.min_events), _MAX_BUDGET_EVENTS)
        return round(float(2 ** (round(_STEPS_PER_DOUBLING * log2(events)) / _STEPS_PER_DOUBLING)))

    def update(self, now: int) -> None:
        """Measures the rate again and sets the next `due`."""
        self.due = now + min(max(now // 4, self.min_events), _MAX_UPDATE_GAP)
        if now < self.min_events or (here := self.buffer.front_at(now)).time == NO_TIME:
            return
        if not self.marks or self.marks[0].time > here.time:
            first = self.buffer.first_front(now)
            self.marks = [first if NO_TIME < first.time <= here.time else here]
        if here.time > self.marks[0].time:
            self.pace = (here.time - self.marks[0].time) / SECOND / (here.index - self.marks[0].index)
        if here.time - self.marks[-1].time > self.window_seconds * SECOND:
            self.marks = [self.marks[-1], here]
