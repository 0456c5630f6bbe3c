"""Which of a stream's accounts or teams have been idle for too long.

One that is forgotten stays in the totals as someone who never comes again, so the models see no change. If it does
come again, it is a newcomer.
"""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.detectors.watermark import Watermark
from shiftwatch.core.native.arrays import Array, Ids, Ints, State, grown, kernel
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.units import NO_TIME

_UNDATED, _LAST_TICK = -(2**31), 2**31 - 1
# After a pause of this part of the span, which costs this part of the names, many who seem new are not.
_PAUSE = _MANY = 1 / 8
# That is over once this part of their number is known again, or a span has gone by.
_RELEARNT = 0.95


class Expiry:
    def __init__(self, seconds: float) -> None:
        self.watermark = Watermark(seconds)
        self.seen: Ids = np.zeros(0, np.int32)
        """By id, the tick of its last event."""
        self.count, self.ticked = 0, NO_TIME
        self.relearning: tuple[int, int] | None = None
        """Until so many names are known, or until this time."""
        self.lingering = 0
        """The forgotten names that the last renumbering had to keep."""

    def note(self, events: Mapping[str, Array], names: int) -> None:
        """Names that it has not met count as seen now."""
        now = self._number(self.ticked)
        self.seen = grown(self.seen, names)
        self.seen[self.count : names], self.count = now, names
        _note(self.seen, events["first"], events["second"], events["times"], now, self.watermark.tick)

    def sweep(self, names: NameTable) -> None:
        """The clock has moved."""
        before, now, span, seen = self.ticked, self.watermark.time, self.watermark.span, self.seen[: self.count]
        if before == NO_TIME:
            seen[seen == _UNDATED] = self._number(now)
        idle, known = np.flatnonzero((seen < self._number(now - span)) & ~names.gone), names.remembered
        names.forget(idle)
        if before != NO_TIME and now - before >= _PAUSE * span and len(idle) >= _MANY * known:
            self.relearning = max(int(_RELEARNT * known), self.relearning[0] if self.relearning else 0), now + span
        elif self.relearning and (known - len(idle) >= self.relearning[0] or now >= self.relearning[1]):
            self.relearning = None
        self.ticked = now

    def wasteful(self, names: NameTable) -> bool:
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
        """It may have been saved with another span."""
        self.watermark.load(state["clock"])
        self.seen, self.count, self.ticked = state["seen"], len(state["seen"]), self.watermark.time
        self.relearning, self.lingering = state["relearning"] and tuple(state["relearning"]), state["lingering"]
        if state["tick"] != self.watermark.tick:
            ticks = ((self.seen + 1.0) * state["tick"] / self.watermark.tick).clip(_UNDATED + 1, _LAST_TICK)
            self.seen = np.where(self.seen == _UNDATED, _UNDATED, ticks).astype(np.int32)

    def _number(self, time: int) -> int:
        return _UNDATED if time == NO_TIME else min(max(time // self.watermark.tick, _UNDATED + 1), _LAST_TICK)


@kernel
def _note(seen: Ids, first: Ids, second: Ids, times: Ints, now: int, tick: int) -> None:
    for k in range(len(times)):
        seen[first[k]] = seen[second[k]] = now if times[k] == NO_TIME else min(max(times[k] // tick, now), _LAST_TICK)
