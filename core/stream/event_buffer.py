"""A stream's latest accepted events, as columns. All of the stream's detectors read the same buffer."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np

from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.native.state import ById, Stateful
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.stream.timing.watermark_kernel import JUMP_WITNESSES, WITNESSES, Timing
from shiftwatch.core.units import NO_TIME

NEVER = 2**62
"""An event index that no stream reaches."""
CHECK_EDGES = 50
"""A stream of edges raises new alerts only at multiples of this count, and on ticks. So single edges can be queued."""
_RETIMED_EVENTS = 4096
"""The events before a corrected one from which the watermark learns again. That is about as far as it remembers."""


class EventBuffer(Stateful):
    """A bounded buffer of events, addressed by their index in the stream.

    Its columns are `first` and `second`, the ids of the two parties; the fields of `Timing`, which the watermark fills
    in; and any that a subclass adds.
    """

    storage: ColumnBuffer
    watermark: Watermark
    gone: Annotated[Flags, ById()]
    """By id, whether the account or team had expired at the last sweep."""
    steady_from: int
    """Before this index, many apparent newcomers were only expired names. It is `NEVER` while that lasts."""

    _ID_COLUMNS: ClassVar[tuple[str, ...]] = ("first", "second")
    """The columns that hold ids of names."""

    def __init__(
        self, lookback: int, spare: int = 0, immutable: bool = False, watermark: Watermark | None = None
    ) -> None:
        """A detector may read `lookback` events back. The storage holds at least `spare` more."""
        self.lookback = lookback
        self.storage = ColumnBuffer(lookback + spare, immutable, self._ID_COLUMNS)
        self.watermark = watermark or Watermark(EDGES)
        self.gone = np.zeros(0, np.bool_)
        self.steady_from = 0
        self._oldest_at_load = 0
        """Bounds the look-back of a new detector that reads a loaded stream's buffered events."""

    @property
    def end(self) -> int:
        return self.storage.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Appends events. Returns a mask for each filter applied, in order, over the events that reached the filter."""
        self.storage.append({**events, **self.watermark.read(events["times"])._asdict()}, NO_NAME)
        return {}

    def start_from(self, events: Mapping[str, Array]) -> None:
        """Takes in events from before the stream began. No detector sees them."""

    def get(self, name: str, start: int, end: int) -> Array:
        return self.storage.get(name, start, end)

    def oldest_index(self, now: int) -> int:
        """The index of the earliest event that is sure to be in the buffer, however the events were batched."""
        return max(now - self.lookback, self._oldest_at_load)

    def dates(self, indices: Ints, now: int) -> Ints:
        """The dates of buffered events, as they are known at `now`.

        The first events after a long gap were taken for strays. They get their own timestamps once later ones agree.
        """
        columns = self.storage.columns
        rows = indices - self.storage.first
        times = self.get("times", self.storage.first, now)[rows]
        stamps = columns["stamps"][rows]
        if not (times < stamps).any():
            return times
        later = np.minimum(indices + 2 * JUMP_WITNESSES, now - 1) - self.storage.first
        return np.where(
            (times < stamps) & (stamps <= np.maximum(columns["times"][later], columns["fronts"][later])), stamps, times
        )

    def date(self, index: int, now: int) -> int:
        """Like `dates`, for one event."""
        time = self.storage.item("times", index)
        return time if time == self.storage.item("stamps", index) else int(self.dates(np.array([index]), now)[0])

    def time(self, index: int, now: int) -> int:
        """An event's date, or `NO_TIME` if it may have left the buffer. From `now` on, the last event's."""
        index = min(index, now - 1)
        return self.date(index, now) if index >= self.oldest_index(now) else NO_TIME

    def moment(self, now: int) -> Moment:
        """The stream's time after `now` events: the last one's date, or the watermark's front if that was late."""
        time = self.time(now, now)
        return Moment(now, time if time == NO_TIME else max(time, self.storage.item("fronts", now - 1)))

    def front_at(self, now: int) -> Moment:
        """The watermark's front after `now` events, or `NO_TIME` if the last of them has no timestamp."""
        if self.storage.item("stamps", now - 1) == NO_TIME:
            return Moment(now, NO_TIME)
        return Moment(now, self.storage.item("fronts", now - 1))

    def first_front(self, now: int) -> Moment:
        """The earliest front in the buffer that enough events have vouched for."""
        return self.front_at(min(self.oldest_index(now) + WITNESSES, now))

    def first_closing(self, time: int, start: int, end: int) -> int:
        """The first event count after `start`, and up to `end`, at which the mark has reached `time`; or `NEVER`."""
        closed = self.get("marks", start, end) >= time
        first = int(closed.argmax()) if start < end else 0
        return start + first + 1 if start < end and closed[first] else NEVER

    def mark_at(self, now: int) -> int:
        """The watermark's mark after `now` events."""
        return self.storage.item("marks", now - 1)

    def is_backfill(self, start: int, end: int) -> bool:
        """Whether most of these events are a replay of the past. They say nothing of what is happening now."""
        return 2 * int(np.count_nonzero(self.get("replayed", start, end))) > end - start

    def forgotten(self, ids: Ints) -> Flags:
        """For each id, whether it has expired."""
        known = ids < len(self.gone)
        known[known] = self.gone[ids[known]]
        return known

    def after_load(self) -> None:
        self._oldest_at_load = self.oldest_index(self.end)


class ContestBuffer(EventBuffer):
    """The buffer of matches or of races, which can be corrected. Its column `keys` has their ids' fingerprints."""

    @property
    def rows(self) -> ColumnBuffer:
        """The storage that has a row for each match, or for each starter."""
        return self.storage

    def row(self, index: int) -> int:
        """The index in `rows` at which an event starts."""
        return index

    def leaves_at(self, index: int) -> int:
        """The event count at which the event at `index` is the oldest in the buffer. It may be `NEVER` until then."""
        return index + self.lookback

    def keep_history(self, is_needed: bool) -> None:
        """Makes room for the events that are run again after a correction."""
        self.storage.capacity = self.lookback * (2 if is_needed else 1)

    def allow_from(self, index: int) -> None:
        """Lets a detector that has been rewound read back to this event."""
        self._oldest_at_load = index

    def replace(self, index: int, event: Mapping[str, Array] | None) -> None:
        """Puts another version in place of an event, or removes it. A version without a time keeps the earlier one."""
        stamp = int(event["times"][0]) if event else NO_TIME
        if not event or stamp not in (NO_TIME, self.get("stamps", index, index + 1)[0]):
            self._retime(index, stamp if event else None)
        kept = {name: self.get(name, index, index + 1).copy() for name in self.storage.columns} if event else {}
        own = {name: column for name, column in (event or {}).items() if name in kept and name != "times"}
        self.storage.splice(index, index + 1, kept | own, NO_NAME)

    def _retime(self, index: int, stamp: int | None) -> None:
        """Judges the timestamps from `index` on again, as if that event had had this one, or had never come."""
        start = max(index - _RETIMED_EVENTS, EventBuffer.oldest_index(self, self.end))
        # The watermark keeps its witnesses in a ring, which must line up.
        start = min(start + -start % WITNESSES, index)
        stamps = self.get("stamps", start, self.end)
        row = index - start
        put = np.array([] if stamp is None else [stamp], np.int64)
        old, new = self.watermark.revise(stamps, np.concatenate([stamps[:row], put, stamps[row + 1 :]]))
        for name, was, now in zip(Timing._fields, old, new, strict=True):
            column = self.get(name, index, self.end)
            if len(put) and (column[0] == was[row] or name in ("times", "stamps")):
                column[0] = now[row]
            column[1:] = np.where(column[1:] == was[row + 1 :], now[row + len(put) :], column[1:])
