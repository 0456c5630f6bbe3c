"""Expires the accounts or teams of a stream that have been idle for longer than --forget-after.

An expired account stays in the model's totals as one that never returns, so the model sees no change. If the name does
return, it is a newcomer.
"""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.detectors.watermark import Watermark
from shiftwatch.core.native.arrays import Array, Ids, Ints, State, grown, kernel
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.units import NO_TIME

_UNDATED = -(2**31)
"""The tick number of a name that was seen before the watermark had a time. It is the smallest int32."""
_MAX_TICK = 2**31 - 1
"""The largest tick number that fits an int32."""
_MIN_PAUSE_FRACTION = 1 / 8
"""A jump of the watermark by this fraction of the span is a pause in the stream."""
_MIN_EXPIRED_FRACTION = 1 / 8
"""If a pause expires this fraction of the names, relearning starts: many apparent newcomers will not be new."""
_RELEARNT_FRACTION = 0.95
"""Relearning ends when the count of names is back to this fraction of what it was, or after one span."""


class Expiry:
    """Keeps the tick at which each name was last seen, and expires those that have been idle for `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.watermark = Watermark(seconds)
        self.seen: Ids = np.zeros(0, np.int32)
        """By id, the tick of its last event."""
        self.count, self.swept_at = 0, NO_TIME
        self.relearning: tuple[int, int] | None = None
        """During relearning: the count of names, and the time, either of which ends it."""
        self.lingering = 0
        """The number of expired names that the last renumbering had to keep."""

    def note(self, events: Mapping[str, Array], names: int) -> None:
        """Records the ticks of a batch's parties. `names` is the count of ids, and new ids count as seen now."""
        now = self._tick_number(self.swept_at)
        self.seen = grown(self.seen, names)
        self.seen[self.count : names], self.count = now, names
        _record_ticks(self.seen, events["first"], events["second"], events["times"], now, self.watermark.tick)

    def sweep(self, names: NameTable) -> None:
        """Expires the idle names. Call it whenever the watermark has moved."""
        before, now, span, seen = self.swept_at, self.watermark.time, self.watermark.span, self.seen[: self.count]
        if before == NO_TIME:
            seen[seen == _UNDATED] = self._tick_number(now)
        idle, known = np.flatnonzero((seen < self._tick_number(now - span)) & ~names.gone), names.remembered
        names.forget(idle)
        paused = before != NO_TIME and now - before >= _MIN_PAUSE_FRACTION * span
        if paused and len(idle) >= _MIN_EXPIRED_FRACTION * known:
            target = max(int(_RELEARNT_FRACTION * known), self.relearning[0] if self.relearning else 0)
            self.relearning = target, now + span
        elif self.relearning and (known - len(idle) >= self.relearning[0] or now >= self.relearning[1]):
            self.relearning = None
        self.swept_at = now

    def should_renumber(self, names: NameTable) -> bool:
        """Whether renumbering is worthwhile: over a quarter of the ids have expired since the last one."""
        return 4 * (names.forgotten - self.lingering) > names.count

    def renumber(self, kept: Ints, names: NameTable) -> None:
        self.seen, self.count, self.lingering = self.seen[kept], len(kept), names.forgotten

    def save(self) -> State:
        return {
            "clock": self.watermark.save(),
            "tick": self.watermark.tick,
            "seen": self.seen[: self.count],
            "relearning": self.relearning,
            "lingering": self.lingering,
        }

    def load(self, state: State) -> None:
        """Loads the state, and converts its ticks if it was saved with another span."""
        self.watermark.load(state["clock"])
        self.seen, self.count, self.swept_at = state["seen"], len(state["seen"]), self.watermark.time
        self.relearning, self.lingering = state["relearning"] and tuple(state["relearning"]), state["lingering"]
        if state["tick"] != self.watermark.tick:
            ticks = ((self.seen + 1.0) * state["tick"] / self.watermark.tick).clip(_UNDATED + 1, _MAX_TICK)
            self.seen = np.where(self.seen == _UNDATED, _UNDATED, ticks).astype(np.int32)

    def _tick_number(self, time: int) -> int:
        return _UNDATED if time == NO_TIME else min(max(time // self.watermark.tick, _UNDATED + 1), _MAX_TICK)


@kernel
def _record_ticks(seen: Ids, first: Ids, second: Ids, times: Ints, now: int, tick: int) -> None:
    for k in range(len(times)):
        seen[first[k]] = seen[second[k]] = now if times[k] == NO_TIME else min(max(times[k] // tick, now), _MAX_TICK)
