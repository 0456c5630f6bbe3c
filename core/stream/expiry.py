"""Expires the accounts or teams of a stream that have been idle for longer than --forget-after.

An expired account stays in the model's totals as one that never returns, so the model sees no change. If the name does
return, it is a newcomer. Time is counted in periods of 1/32 of the span, by a watermark over the arriving events.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from shiftwatch.core.event_kind import EDGES, EventKind
from shiftwatch.core.native.arrays import Ids, Ints, Table, grown, kernel, row_type
from shiftwatch.core.native.name_table import UNDATED, Activity, NameTable
from shiftwatch.core.native.state import ById, Stateful
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.core.zone import Zone

_PERIODS_PER_SPAN = 32
"""Periods in one span. The names that expire in one period are then too few to look like a change."""
_MIN_PERIOD = 2 * SECOND
"""Microseconds. With periods this long, a period's number fits 32 bits until the year 2106."""
_MAX_PERIOD_NUMBER = 2**31 - 1
"""The largest period number that fits an int32."""
_MIN_PAUSE_FRACTION = 1 / 8
"""A jump of the watermark by this fraction of the span is a pause in the stream."""
_MIN_EXPIRED_FRACTION = 1 / 8
"""If a pause expires this fraction of the names, relearning starts: many apparent newcomers will not be new."""
_RELEARNT_FRACTION = 0.95
"""Relearning ends when the count of names is back to this fraction of what it was, or after one span."""
_SCHEDULE = row_type(now=np.int64, swept=np.int64, wait=np.int64, paused=np.int64, resumed=np.int64)
"""When to sweep.

- `now`, `swept`: the watermark's period, and its period at the last sweep.
- `wait`: the events still to come before a new period brings a sweep.
- `paused`, `resumed`: the periods before and after the latest pause since the last sweep, or `UNDATED`.
"""


def period_of(span: int) -> int:
    """The length of a period, for a span in microseconds."""
    return max(-(-span // _PERIODS_PER_SPAN), _MIN_PERIOD)


class Periods(NamedTuple):
    """For each event of a batch: the watermark's period, and the period in which its names count as seen."""

    now: Ids
    seen: Ids
    """By id, the period of its last event."""


class Expiry(Stateful):
    """Keeps the period in which each name was last seen, and expires those that have been idle for `seconds`.

    A sweep expires them all, but costs as much as thousands of events, so a sparse stream does not sweep in every
    period. An idle account that returns between two sweeps is expired then, so that newcomers do not come in waves.
    """

    watermark: Watermark
    period: int
    """The length of a period, in microseconds."""
    _schedule: Annotated[Table, _SCHEDULE]
    seen: Annotated[Ids, ById()]
    relearning: tuple[int, int] | None
    """During relearning: the count of names, and the time, either of which ends it."""
    lingering: int
    """The number of expired names that the last renumbering had to keep."""

    def __init__(self, seconds: float, kind: EventKind, zone: Zone) -> None:
        self.kind = kind
        self.watermark = Watermark(kind, zone)
        self._span = int(seconds * SECOND)
        self.period = period_of(self._span)
        self._idle_periods = -(-self._span // self.period)
        self._schedule = np.full(1, UNDATED, _SCHEDULE)
        self.seen = np.zeros(0, np.int32)
        self.count = 0
        self.relearning = None
        self.lingering = 0

    def periods(self, stamps: Ints) -> Periods:
        """Moves the watermark over a batch's timestamps."""
        timing = self.watermark.read(stamps)
        return Periods(self._numbers(timing.fronts), self._numbers(np.maximum(timing.times, timing.fronts)))

    def next_sweep(self, periods: Periods, start: int) -> tuple[int, bool]:
        """Goes through a batch from `start`. Returns where it stopped, and whether a sweep is due there."""
        pause = max(int(_MIN_PAUSE_FRACTION * self._idle_periods), 1)
        return _next_sweep(self._schedule, periods.now, start, pause, self.relearning is not None)

    def activity(self, periods: Periods, part: slice, most_ids: int) -> Activity:
        """What the name table needs to date names, and to expire those that return. It has an entry for each event."""
        now, seen = periods.now[part].astype(np.int64), periods.seen[part]
        self._cover(most_ids)
        # A team waits for the sweep, or it would be in the ratings twice until then.
        cutoffs = now - self._idle_periods if self.kind is EDGES else np.full(len(now), UNDATED, np.int64)
        return Activity(self.seen, seen, cutoffs)

    def sweep(self, names: NameTable, limit: int) -> None:
        """Expires the idle names. `limit` is the most names that the stream may have."""
        self._cover(names.count)
        schedule, seen = self._schedule[0], self.seen[: names.count]
        now, remembered = int(schedule["now"]), ~names.gone
        seen[seen == UNDATED] = now
        idle = (seen < now - self._idle_periods) & remembered
        known = remembered & (seen >= schedule["paused"] - self._idle_periods)
        names.forget(np.flatnonzero(idle))
        if schedule["paused"] != UNDATED and (idle & known).sum() >= _MIN_EXPIRED_FRACTION * known.sum():
            target = max(int(_RELEARNT_FRACTION * known.sum()), self.relearning[0] if self.relearning else 0)
            self.relearning = target, (int(schedule["resumed"]) + self._idle_periods) * self.period
        elif self.relearning and (names.remembered >= self.relearning[0] or now * self.period >= self.relearning[1]):
            self.relearning = None
        schedule["swept"], schedule["paused"], schedule["resumed"] = now, UNDATED, UNDATED
        schedule["wait"] = min(self.kind.sweep_events, (limit - names.remembered) // 2 - 1)

    def should_renumber(self, names: NameTable) -> bool:
        """Whether renumbering is worthwhile: over a quarter of the ids have expired since the last one."""
        return 4 * (names.forgotten - self.lingering) > names.count

    def note_renumbered(self, names: NameTable) -> None:
        """Takes the name table that a renumbering has left."""
        self.count = names.count
        self.lingering = names.forgotten

    def values_to_save(self) -> dict[str, Any]:
        return {"seen": self.seen[: self.count]}

    def after_load(self) -> None:
        """Converts the periods if they were saved with another span."""
        self.count = len(self.seen)
        period = period_of(self._span)
        if period != self.period:
            numbers = ((self.seen + 1.0) * self.period / period).clip(UNDATED + 1, _MAX_PERIOD_NUMBER)
            self.seen = np.where(self.seen == UNDATED, UNDATED, numbers).astype(np.int32)
            self.period = period
            self._schedule = np.full(1, UNDATED, _SCHEDULE)

    def _cover(self, count: int) -> None:
        """Makes `seen` long enough for this number of ids. The new ones are undated."""
        if count > self.count:
            self.seen = grown(self.seen, count)
            self.seen[self.count : count], self.count = UNDATED, count

    def _numbers(self, times: Ints) -> Ids:
        numbers = (times // self.period).clip(UNDATED + 1, _MAX_PERIOD_NUMBER)
        return np.where(times == NO_TIME, UNDATED, numbers).astype(np.int32)


@kernel
def _next_sweep(schedules: Table, periods: Ids, start: int, pause: int, relearning: bool) -> tuple[int, bool]:
    """The loop of `Expiry.next_sweep`. A jump by `pause` periods brings a sweep at once, unless one already has."""
    schedule = schedules[0]
    for k in range(start, len(periods)):
        schedule["wait"] -= 1
        if periods[k] == UNDATED:
            continue
        paused = schedule["now"] != UNDATED and periods[k] - schedule["now"] >= pause
        if paused:
            schedule["paused"], schedule["resumed"] = schedule["now"], periods[k]
        schedule["now"] = periods[k]
        if periods[k] != schedule["swept"] and (schedule["wait"] <= 0 or (paused and not relearning)):
            return k + 1, True
    return len(periods), False
