"""An episode: one account's rise or silence, followed in the event buffer from its start to its end.

Thresholds with no stated reason were chosen because they scored well on the field data.
"""

from dataclasses import dataclass, replace
from statistics import fmean, median

import numpy as np

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.outputs import EpisodeFacts
from shiftwatch.core.native.arrays import Ints, count_distinct
from shiftwatch.core.native.state import Id
from shiftwatch.core.results import Driver, Position
from shiftwatch.core.stream.edge_buffer import COLUMNS, Role
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER, EventBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import DAY_SECONDS, HOUR, MINUTE, NO_TIME

_MAX_SPANS_BACK = 4
"""The start of a rise is looked for within this number of spans before the alarm."""
_MAX_LLR_DROP = 3.5
"""The interval of a start holds the positions whose log-likelihood ratio is within this distance of the best."""
_BASELINE_WINDOWS = 32
"""The number of equal windows over which an account's usual share is averaged."""
_MAX_WINDOW_RATIO = 4
"""A window is left out of the usual share as a spike if its count exceeds this multiple of the median plus one."""
_END_PEAK_FRACTION = 1 / 6
"""A rise ends when the share falls below this fraction of its peak."""
_END_USUAL_RATIO = 2.0
"""A rise also ends when the share is below this multiple of the usual share, and below half its peak."""
_MIN_RETURN_FRACTION = 0.25
"""A silence ends when the account is back at this fraction of its usual share."""
_MIN_EDGES_FOR_SHARE = 100
"""A share that is counted from fewer edges is off by more than a tenth."""
_BULK_SHARE = 0.9
"""A rise's length in time is measured up to the edge by which this share of its edges had come."""
_MIN_WAIT_RATIO = 1.5
"""A rise has faded once this multiple of its length has passed since then. Its rate has then fallen to about 7%."""
_SHORT_WAIT_RATIO = 10
"""A short rise may only have paused, so it gets this multiple of its length, within the two bounds below."""
_MIN_WAIT = 2 * MINUTE
"""The shortest wait before a rise has faded."""
_MAX_SHORT_WAIT = 2 * HOUR
"""The longest wait that `_SHORT_WAIT_RATIO` gives."""
_MAX_SUDDEN_SECONDS = 2 * DAY_SECONDS
"""A rise that took longer than this to show is slow. It is no take-off or flood."""
_MAX_SUDDEN_EDGES = 20_000
"""The same in a stream without timestamps, in edges of the stream."""


@dataclass
class Episode:
    """One account's open take-off, flood or silence."""

    node: Id
    role: Role
    silent: bool
    span: int
    """The time scale at which it is followed, in edges."""
    raised: int
    """The event count at its first alert."""
    position: Position
    time: int
    """The timestamp of its start."""
    usual: float
    """The account's share of the edges before it."""
    events: int
    """The account's edges from the start up to the index `counted`."""
    counted: int
    peak: float
    """The account's largest share during it."""
    end: Moment
    """Its end as far as is known: the index after its last edge, and that edge's time. A silence runs to `counted`."""
    size: int
    """The account's edges from the start up to `end`."""
    kind: AlertKind
    published_end: int = 0
    """The `end` in its latest alert. Later alerts never give an earlier one, so their figures agree."""
    published_size: int = 0
    """The `size` in its latest alert that was rare enough for people, or 0."""
    published_rarity: float = 0.0
    """The largest return period that its alerts have given, in edges."""
    rarest: float = 0.0
    """The largest return period that it has had, in edges. Later peaks of other accounts do not lower its rarity."""
    deadline: int = NEVER
    """The earliest time at which a rise can have faded. It is `NEVER` for a silence, and without timestamps."""

    @staticmethod
    def rising(buffer: EventBuffer, node: int, role: Role, span: int, now: int) -> "Episode":
        """An episode for a rise. It starts at the account's edge that maximises the Poisson likelihood ratio."""
        oldest = buffer.oldest_index(now)
        indices = _edge_indices(buffer, node, role, oldest, now)
        recent = indices[indices >= now - _MAX_SPANS_BACK * span]
        counts, before = np.arange(len(recent), 0, -1), _usual_share(indices, oldest, max(now - span, oldest + 1))
        expected = (now - recent) * max(before, 1 / (now - oldest))
        llrs = np.where(counts > expected, counts * np.log(counts / expected) - counts + expected, 0.0)
        best, plausible = int(llrs.argmax()), recent[llrs > llrs.max() - _MAX_LLR_DROP]
        start, share = int(recent[best]), float(counts[best] / (now - recent[best]))
        position = Position(start, max(int(plausible[0] - _MAX_LLR_DROP / share), oldest), int(plausible[-1]))
        usual, time = _usual_share(indices, oldest, start), buffer.time(start, now)
        events, end = int(counts[best]), Moment(int(recent[-1]) + 1, buffer.time(int(recent[-1]), now))
        seconds = buffer.moment(now).seconds_since(Moment(start, time))
        slow = now - start > _MAX_SUDDEN_EDGES if seconds is None else seconds > _MAX_SUDDEN_SECONDS
        kind: AlertKind = "rise" if slow else "flood" if role == "source" else "take-off"
        episode = Episode(node, role, False, span, now, position, time, usual, events, now, share, end, events, kind)
        return replace(episode, deadline=NEVER if time == NO_TIME else time)

    @staticmethod
    def silence(buffer: EventBuffer, node: int, role: Role, last: Moment, share: float, now: int) -> "Episode":
        """An episode for a silence. The table's `last` and `share` are used if the buffer has too few of its edges."""
        indices = _edge_indices(buffer, node, role, buffer.oldest_index(now), now)
        start, time, usual = last.index, last.time, share
        if len(indices) >= _MIN_EDGES_FOR_SHARE:
            start = int(indices[-1]) + 1
            time, usual = buffer.time(start, now), len(indices) / (start - int(indices[0]))
        position = Position(start, start, min(start + int(_MAX_LLR_DROP / usual), now - 1))
        span = min(now - start, buffer.lookback // _MAX_SPANS_BACK) // 2
        return Episode(
            node, role, True, span, now, position, time, usual, 0, now, 0.0, buffer.moment(now), 0, "silence"
        )

    @property
    def key(self) -> str:
        return f"account {self.role} {self.raised}"

    def due(self, buffer: EventBuffer) -> int:
        """The index of the next update. A long episode has fewer, but no edge leaves the buffer uncounted."""
        due = self.counted + min(max(self.span, (self.counted - self.position.index) // 16), buffer.lookback // 8)
        return due + -due % CHECK_EDGES

    def has_faded(self, buffer: EventBuffer, now: int, time: int) -> bool:
        """Whether a rise is over by the clock, at `time`. If so, sets its end. If not, moves the deadline."""
        indices = _edge_indices(buffer, self.node, self.role, max(self.position.index, buffer.oldest_index(now)), now)
        events, dates = self.events + int((indices >= self.counted).sum()), buffer.dates(indices, now)
        if not len(dated := np.sort(dates[dates != NO_TIME])):
            self.deadline = NEVER
            return False
        bulk_end = int(dated[max(len(dated) - 1 - int((1 - _BULK_SHARE) * events), 0)])
        length, step = max(bulk_end - self.time, 0), int(STEPS[buffer.get("steps", now - 1, now)[0]])
        wait = max(int(_MIN_WAIT_RATIO * length), min(_SHORT_WAIT_RATIO * length, _MAX_SHORT_WAIT), _MIN_WAIT)
        self.deadline = bulk_end + step + wait
        if time < self.deadline:
            return False
        self.events, self.counted = events, now
        self._set_end(buffer, indices, int(indices[dates <= bulk_end + length // 2][-1]) + 1)
        return True

    def follow(self, buffer: EventBuffer, now: int) -> bool:
        """Counts the account's edges up to `now`, moves the end, and returns whether the episode is over.

        A rise ends where the cumulative sum (CUSUM) of the account's edges, less the ending share, is largest.
        """
        start = max(self.position.index, buffer.oldest_index(now))
        indices = _edge_indices(buffer, self.node, self.role, start, now)
        fresh = len(indices) - int(indices.searchsorted(self.counted))
        self.events, self.peak, self.counted = self.events + fresh, max(self.peak, fresh / (now - self.counted)), now
        window = min(max(2 * self.span, (now - start) // 4), now - start)
        recent = indices[indices.searchsorted(now - window) :]
        end_share = max(_END_PEAK_FRACTION * self.peak, min(_END_USUAL_RATIO * self.usual, self.peak / 2))
        if self.silent:
            over = len(recent) >= _MIN_RETURN_FRACTION * self.usual * window
            self._set_end(buffer, indices, int(recent[0]) if over else now)
            return over
        if len(indices):
            self._set_end(buffer, indices, int(indices[(np.arange(len(indices)) - end_share * indices).argmax()]) + 1)
        return len(recent) < end_share * window

    def facts(self, buffer: EventBuffer, now: int) -> tuple[EpisodeFacts, Driver]:
        """The episode's counts so far, and its account as a driver."""
        start, among, parties = self.position.index, max(self.end.index - self.position.index, 1), None
        if start >= buffer.oldest_index(now) and not self.silent:
            own, other = (buffer.get(name, start, self.end.index) for name in COLUMNS[self.role])
            parties = count_distinct(other[own == self.node])
        seconds, usual = self.end.seconds_since(Moment(start, self.time)), self.usual * among
        facts = EpisodeFacts(self.kind, self.size, among, seconds, usual, parties, self.peak, self.end.time)
        return facts, Driver(self.node, self.role, self.usual, self.size / among, self.size, True)

    def _set_end(self, buffer: EventBuffer, indices: Ints, end: int) -> None:
        """Moves the end. `indices` are those of the account's latest edges, up to `counted`."""
        if (end := max(end, self.published_end)) != self.end.index:
            self.end, self.size = (
                Moment(end, buffer.time(end - 1, self.counted)),
                self.events - int((indices >= end).sum()),
            )


def _edge_indices(buffer: EventBuffer, node: int, role: Role, start: int, end: int) -> Ints:
    """The indices of an account's edges between `start` and `end`."""
    return np.asarray((buffer.get(COLUMNS[role][0], start, end) == node).nonzero()[0] + start)


def _usual_share(indices: Ints, start: int, end: int) -> float:
    """The account's share of the edges between `start` and `end`, leaving out its spikes."""
    if end - start < _BASELINE_WINDOWS:
        return 0.0
    bounds = indices.searchsorted(end - np.arange(_BASELINE_WINDOWS, -1, -1) * (end - start) // _BASELINE_WINDOWS)
    counts = (bounds[1:] - bounds[:-1]).tolist()
    limit = _MAX_WINDOW_RATIO * (median(counts) + 1)
    return fmean([count for count in counts if count <= limit]) * _BASELINE_WINDOWS / (end - start)
