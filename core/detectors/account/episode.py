"""One account's unusual stretch, followed in the ledger from its start to its end."""

from dataclasses import asdict, dataclass, replace
from statistics import fmean, median

import numpy as np
from scipy.special import xlogy

from shiftwatch.core.detectors.edge_buffer import COLUMNS, Role
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.outputs import EpisodeFacts, Moment
from shiftwatch.core.native.arrays import Ints, State, count_distinct
from shiftwatch.core.results import Driver, Position

# A start is looked for within so many spans. Those within so much log-likelihood of the best make its interval.
_SPANS_BACK, _PLAUSIBLE = 4, 3.5
# The usual share is the mean over so many windows, less those that stand this many times above the median.
_WINDOWS, _SPIKE = 32, 4
# A rise is over once it has lost this much of its peak, or is within this many times the usual share.
_SPENT, _ORDINARY = 1 / 6, 2.0
# A silent account is back at this part of its usual share.
_BACK = 0.25
# Edges. A share that is counted from fewer is off by more than a tenth.
_FEWEST_FOR_SHARE = 100


@dataclass
class Episode:
    node: int
    role: Role
    silent: bool
    span: int
    """The scale of it, in edges."""
    raised: int
    position: Position
    time: int
    usual: float
    events: int
    """The account's, from the start until `counted`."""
    counted: int
    peak: float
    told: float = 0.0
    """The rarity that readers last had."""

    @staticmethod
    def rising(buffer: EventBuffer, node: int, role: Role, span: int, now: int) -> "Episode":
        """It starts at that edge of the account which makes the rise likeliest."""
        oldest = buffer.oldest_index(now)
        places = _places(buffer, node, role, oldest, now)
        recent = places[places >= now - _SPANS_BACK * span]
        counts, before = np.arange(len(recent), 0, -1), _usual(places, oldest, max(now - span, oldest + 1))
        expected = (now - recent) * max(before, 1 / (now - oldest))
        gains = np.where(counts > expected, xlogy(counts, counts / expected) - counts + expected, 0.0)
        best, plausible = int(gains.argmax()), recent[gains > gains.max() - _PLAUSIBLE]
        start, share = int(recent[best]), float(counts[best] / (now - recent[best]))
        position = Position(start, max(int(plausible[0] - _PLAUSIBLE / share), oldest), int(plausible[-1]))
        usual, time = _usual(places, oldest, start), buffer.time(start, now)
        return Episode(node, role, False, span, now, position, time, usual, int(counts[best]), now, share)

    @staticmethod
    def silence(buffer: EventBuffer, node: int, role: Role, last: Moment, share: float, now: int) -> "Episode":
        """`last` and `share` are from the table of busy accounts. They serve once its edges have left the ledger."""
        places = _places(buffer, node, role, buffer.oldest_index(now), now)
        start, time, usual = last.index, last.time, share
        if len(places) >= _FEWEST_FOR_SHARE:
            start = int(places[-1]) + 1
            time, usual = buffer.time(start, now), len(places) / (start - int(places[0]))
        position = Position(start, start, min(start + int(_PLAUSIBLE / usual), now - 1))
        span = min(now - start, buffer.lookback // _SPANS_BACK) // 2
        return Episode(node, role, True, span, now, position, time, usual, 0, now, 0.0)

    @property
    def key(self) -> str:
        return f"account {self.role} {self.raised}"

    def due(self, buffer: EventBuffer) -> int:
        """A long one is looked at less often, though never so seldom that edges leave the ledger uncounted."""
        return self.counted + min(max(self.span, (self.counted - self.position.index) // 16), buffer.lookback // 8)

    def follow(self, buffer: EventBuffer, now: int) -> int | None:
        """Counts on to `now`. Returns where it ended, if it has, and then has counted only that far."""
        start = max(self.position.index, buffer.oldest_index(now))
        places = _places(buffer, self.node, self.role, start, now)
        fresh = len(places) - int(places.searchsorted(self.counted))
        self.events, self.peak, self.counted = self.events + fresh, max(self.peak, fresh / (now - self.counted)), now
        window = min(max(2 * self.span, (now - start) // 4), now - start)
        recent = places[places.searchsorted(now - window) :]
        if self.silent:
            end = int(recent[0]) if len(recent) >= _BACK * self.usual * window else None
        elif len(recent) < (bar := max(_SPENT * self.peak, min(_ORDINARY * self.usual, self.peak / 2))) * window:
            end = int(places[(np.arange(len(places)) - bar * places).argmax()]) + 1 if len(places) else start
        else:
            end = None
        if end is not None:
            self.events, self.counted = self.events - int((places >= end).sum()), end
        return end

    def facts(self, buffer: EventBuffer, now: int) -> tuple[EpisodeFacts, Driver]:
        start, among, parties = self.position.index, max(self.counted - self.position.index, 1), None
        if start >= buffer.oldest_index(now) and not self.silent:
            own, other = (buffer.get(name, start, self.counted) for name in COLUMNS[self.role])
            parties = count_distinct(other[own == self.node])
        seconds = Moment(self.counted, buffer.time(self.counted - 1, now)).seconds_since(Moment(start, self.time))
        kind = "silence" if self.silent else "flood" if self.role == "source" else "take-off"
        facts = EpisodeFacts(kind, self.events, among, seconds, self.usual * among, parties, self.peak)
        return facts, Driver(self.node, self.role, self.usual, self.events / among, self.events, True)

    def save(self) -> State:
        return asdict(self)

    @staticmethod
    def load(state: State) -> "Episode":
        return replace(Episode(**state), position=Position(**state["position"]))


def _places(buffer: EventBuffer, node: int, role: Role, start: int, end: int) -> Ints:
    return np.asarray((buffer.get(COLUMNS[role][0], start, end) == node).nonzero()[0] + start)


def _usual(places: Ints, start: int, end: int) -> float:
    """The account's share between two positions, leaving out its spikes."""
    if end - start < _WINDOWS:
        return 0.0
    bounds = places.searchsorted(end - np.arange(_WINDOWS, -1, -1) * (end - start) // _WINDOWS)
    counts = (bounds[1:] - bounds[:-1]).tolist()
    most = _SPIKE * (median(counts) + 1)
    return fmean([count for count in counts if count <= most]) * _WINDOWS / (end - start)
