"""The watermark: how far a feed's event time has come. It is the one place where timestamps are judged."""

from copy import copy
from math import inf
from typing import NamedTuple

import numpy as np

from shiftwatch.core.event_kind import EventKind
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.stream.timing import pauses
from shiftwatch.core.stream.timing.lateness import LATENESS
from shiftwatch.core.stream.timing.liveness import Liveness
from shiftwatch.core.stream.timing.resolution import RESOLUTION, STEPS
from shiftwatch.core.stream.timing.watermark_kernel import (
    COUNTS,
    JUMP_WITNESSES,
    POSITION,
    WITNESSES,
    Rules,
    Tables,
    Timing,
    read,
)
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.core.zone import Zone

_ROW_TYPES = POSITION, RESOLUTION, LATENESS, LATENESS, pauses.PAUSES, COUNTS
"""The row type of each of `Tables`."""
_TICK_SLACK = 10 * SECOND
"""A tick leaves this much time open besides the allowed lateness, for events that are on their way."""
_MIN_SILENT_EVENTS = 100
"""A feed that has had fewer events has no pace by which it could be silent."""
_MIN_SILENT_AGE = 10 * SECOND
"""Nor has a feed whose events span less time than this."""


class Silence(NamedTuple):
    """A pause that is too long to be ordinary. Times are in microseconds."""

    start: int
    """The date of the last event."""
    length: int
    usual_gap: float
    """The mean time between the events before it."""


def _new_tables() -> Tables:
    tables = Tables(*(np.zeros(1, row) for row in _ROW_TYPES))
    for name in ("front", "mark", "ticked", "previous", "dated", "dates", "first_front", "peak", "last_closed"):
        tables.position[name] = NO_TIME
    return tables


class Watermark(Stateful):
    """Follows a feed's event time, unmoved by a minority of wrong timestamps.

    A timestamp is a stray if it is further from the watermark than the tolerance. The tolerance is learnt: it is twice
    the longest time that eight events have recently taken, plus the resolution and the allowed lateness. An unbroken
    run of strays shows that time has jumped, and the watermark then follows. It goes back if the earlier time resumes.
    """

    tables: Tables
    liveness: Liveness

    def __init__(self, kind: EventKind, zone: Zone | None = None, believed: int = 0) -> None:
        """At least the first `believed` events keep their own timestamps as dates."""
        self._min_tolerance, self._believed = kind.min_tolerance, max(believed, JUMP_WITNESSES)
        self._zone, self.liveness = zone or Zone.utc(), Liveness()
        self.tables = _new_tables()

    @property
    def front(self) -> int:
        """The time that the feed has surely reached, or `NO_TIME`."""
        return max(int(self.tables.position[0]["front"]), self.mark)

    @property
    def mark(self) -> int:
        """The time before which no more events are expected, or `NO_TIME`."""
        return int(self.tables.position[0]["mark"])

    @property
    def newest(self) -> int:
        """The latest date that an event has had, strays aside."""
        at = self.tables.position[0]
        return int(max(at["front"], at["dates"][: at["kept"]].max(initial=NO_TIME)))

    @property
    def age(self) -> int:
        """The microseconds that the events span."""
        first_front = int(self.tables.position[0]["first_front"])
        return 0 if first_front == NO_TIME else self.newest - first_front

    @property
    def step(self) -> int:
        """The resolution of the timestamps in microseconds, or 0 if it is finer than a second."""
        return int(STEPS[self.tables.resolution[0]["step"]])

    @property
    def lateness(self) -> int:
        """The allowed lateness, in microseconds."""
        return int(self.tables.lateness[0]["allowed"])

    def read(self, stamps: Ints, out: Timing | None = None) -> Timing:
        """Takes the next events' timestamps, and returns its reading of each: in `out`, if that is given."""
        timing = out or Timing.zeros(len(stamps))
        read(stamps, self.tables, Rules(self._min_tolerance, self._believed, self.liveness.live), self._zone, timing)
        return timing

    def trial(self) -> "Watermark":
        """Returns a copy that `read` may change."""
        other = copy(self)
        other.tables = Tables._make(table.copy() for table in self.tables)
        return other

    def revise(self, old: Ints, new: Ints) -> tuple[Timing, Timing]:
        """Puts other timestamps in place of the last ones that were read. Returns a fresh reading of each.

        What ticks or earlier events have decided stays: only where a fresh reading agrees with this one, it changes.
        """
        before, after = copy(self), copy(self)
        before.tables = _new_tables()
        after.tables = _new_tables()
        readings = before.read(old), after.read(new)
        at, was, now = (own.tables.position for own in (self, before, after))
        if np.array_equal(at["recent"], was["recent"]):
            at["kept"] += now["kept"] - was["kept"]
            for name in ("front", "mark", "previous", "dated", "recent", "dates", "peak"):
                at[name] = np.where(at[name] == was[name], now[name], at[name])
        return readings

    def tick(self, tick: Tick) -> bool:
        """Moves the watermark of a live feed to a tick. Returns whether the tick changed any state."""
        at, clock = self.tables.position[0], self.liveness
        if went_back := clock.goes_back(tick, self.newest):
            at["ticked"] = NO_TIME
        has_events = self.has_unticked_events
        if not went_back and (tick.time <= clock.ticked or not (has_events or clock.live)):
            return False
        if has_events:
            was_live, paused_at = clock.live, max(clock.heard, clock.watched_from)
            clock.note_events(tick, self.newest, self.step)
            if was_live:
                pauses.note_pause(
                    self.tables.pauses[0], paused_at - clock.offset, clock.ticked - paused_at, clock.events
                )
            clock.events = int(at["kept"])
        # Events without timestamps show that the feed is alive, and not how far its time has come.
        clock.note_tick(tick._replace(since=tick.time) if at["undated"] else tick)
        at["undated"] = 0
        if clock.live:
            reached = tick.time - clock.offset - self.step
            # After a break in the ticks, producers get some time to send what they held back.
            if tick.time - clock.watched_from < pauses.MIN_SILENCE:
                reached = min(reached, int(at["recent"].min()))
            at["ticked"] = max(at["ticked"], reached)
            at["mark"] = max(at["mark"], at["ticked"] - self.lateness - _TICK_SLACK)
        return True

    def wait_for_events(self) -> None:
        """Makes a feed that is not live ignore ticks until its next event."""
        if not self.liveness.live:
            self.liveness.events = int(self.tables.position[0]["kept"])

    @property
    def has_unticked_events(self) -> bool:
        """Whether events have come since the last tick, so that the next one has something to judge."""
        at = self.tables.position[0]
        return bool(at["kept"] >= WITNESSES and at["kept"] != self.liveness.events)

    @property
    def last_live_tick(self) -> float:
        """A first tick that begins after this time shows that the feed's events are history."""
        return self.liveness.last_live_tick(self.newest + self.step)

    def shortest_silence(self, start: int) -> float:
        """The length from which a pause that began at `start`, by the ticks' clock, is a silence, or infinity."""
        at = self.tables.position[0]
        history = self.tables.pauses[0]
        if not self.liveness.live or at["kept"] < _MIN_SILENT_EVENTS or self.age < _MIN_SILENT_AGE:
            return inf
        last_gaps = np.maximum(np.diff(np.sort(at["dates"])) - self.step - self.lateness, 0).tolist()
        if pauses.is_dying_down(history, last_gaps):
            return inf
        return pauses.shortest_silence(history, start - self.liveness.offset, int(at["kept"]))

    def silence(self, start: int, end: int) -> Silence | None:
        """The live feed's silence, if it has one. Only the time from `start` to `end`, by the ticks' clock, counts."""
        clock = self.liveness
        start = max(start, clock.heard, clock.watched_from)
        if end - start < pauses.MIN_SILENCE or end - start < self.shortest_silence(start):
            return None
        return Silence(self.newest, clock.ticked - clock.heard, pauses.usual_gap(self.tables.pauses[0]))
