"""The sequential test of the tree and directed models, with the fits that locate and review a change.

`edge_kernel` has its inner loop.
"""

from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.estimates import DIRECTED_SIGNALS, MIDDLE, TREE_SIGNALS
from shiftwatch.core.models.attachment.filters import act_size
from shiftwatch.core.models.attachment.goodness import drift, judged_fit
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.sums import BLOCK
from shiftwatch.core.native.arrays import Floats, Table, spaced
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Finding, Fit, Position
from shiftwatch.core.search.interface import Options, Search, cuts_of, likelihood_ratios
from shiftwatch.core.search.penalty import default_penalty
from shiftwatch.core.search.position import profile_position
from shiftwatch.core.signals.model import edge_kernel, edge_noise
from shiftwatch.core.signals.model.bursts import explained_by_bursts
from shiftwatch.core.signals.model.edge_kernel import LOOK_BACKS
from shiftwatch.core.signals.segments.dispersion import GAUGE
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.edge_buffer import DEFAULT_BUDGET, EdgeBuffer

_YOUTH_BUDGET_FRACTION = 1 / 20
"""A young stream's dispersion is unknown, so its thresholds are raised for this fraction of the budget's edges."""
_MAX_YOUTH_EDGES = 20_000
"""The most edges for which a stream counts as young."""
_GRID_CELLS = 60
"""The cells in the grid of candidate cuts when a change is located or reviewed."""
_SEARCH_GRID_CELLS = 24
"""The same for the periodic search. Its grid is coarser, since it mostly finds nothing."""
_MIN_REAL_RATIO = 1.6
"""A change that reached this multiple of its threshold was real: only one false alarm in thousands does."""
_MAX_ACT_GROWTH = 2.0
"""An alarm is dropped if the edges per act grew by more than this factor, as in a mass mail.

The likelihood treats edges as independent choices, which the edges of one act are not.
"""
_MIN_UNEXPLAINED_FRACTION = 0.02
"""An alarm is dropped unless this fraction of its log-likelihood ratio is left after allowing for discovery."""
_MIN_CLEAR_FRACTION = 0.9
"""With less than this fraction left, a later cut may be the better one."""


class EdgeScan(Stateful):
    """Scans a stream of edges for a change in the attachment offsets or in the mix of scenarios.

    `baseline` is the block at which the current segment starts, and `earliest` is the first block at which a change may
    be placed. `bounds` keeps the running sums at segment boundaries, by event index.
    """

    now: int
    baseline: int
    earliest: int
    bounds: dict[int, Floats]
    signals: Annotated[Table, edge_kernel.SIGNAL]
    gauges: Annotated[Table, GAUGE]

    pace = Pace(shortest=200, spike=2000, reports=(2000, 50_000), searches=(10_000, 50_000))

    def __init__(
        self, buffer: EdgeBuffer, budget: FalseAlarmBudget, min_effect: float, search: Search, accounts_followed: bool
    ) -> None:
        """`accounts_followed` says whether another signal reports the bursts of single accounts."""
        directed = buffer.network.directed
        self.accounts_followed = accounts_followed
        self.buffer = buffer
        self.budget = budget
        self.min_effect = min_effect
        self.search = search
        self.names = DIRECTED_SIGNALS if directed else TREE_SIGNALS
        count = len(self.names)
        zero = np.zeros((1, sums.width(1 + directed)))
        self.now = self.baseline = self.earliest = 0
        self.bounds = {0: zero[0]}
        self.signals = np.zeros(count, edge_kernel.SIGNAL)
        self.gauges = np.zeros((count, len(edge_noise.SCALES)), GAUGE)
        self.signals["place"] = MIDDLE
        self.signals["dimensions"] = 1

    @property
    def events_per_alarm(self) -> int:
        return self.budget.events_per_alarm(DEFAULT_BUDGET)

    @property
    def limits(self) -> Floats:
        return edge_kernel.thresholds(self.events_per_alarm, len(self.names))

    @property
    def youth(self) -> int:
        """The block until which the stream counts as young."""
        return max(int(min(_YOUTH_BUDGET_FRACTION * self.events_per_alarm, _MAX_YOUTH_EDGES)) // BLOCK, 1)

    @property
    def threshold_ratio(self) -> float:
        """The largest statistic divided by its threshold."""
        limits = self.limits[self.signals["dimensions"] - 1, np.arange(len(LOOK_BACKS))]
        young = self.now // BLOCK < self.youth
        ratios = []
        for signal, j in enumerate((self.signals["statistics"] / limits).argmax(axis=1).tolist()):
            limit = edge_noise.raised_threshold(limits[signal, j], LOOK_BACKS[j], self.gauges[signal], young)
            ratios.append(float(self.signals["statistics"][signal, j] / limit))
        return max(ratios)

    @property
    def dispersions(self) -> dict[str, float]:
        return {name: edge_noise.dispersion(gauges) for name, gauges in zip(self.names, self.gauges, strict=True)}

    def skip_to(self, start: int) -> None:
        self.now = start
        self.baseline = self.earliest = -(-start // BLOCK)
        self.keep_bounds(start)

    def scan(self, until: int) -> Finding | None:
        """Moves `now` on to `until`, or to the first alarm, whose finding it returns."""
        while (begin := self.now // BLOCK + 1) <= until // BLOCK:
            if self.buffer.steady_from > self.now:
                break
            self.baseline = max(self.baseline, -(-self.buffer.steady_from // BLOCK))
            bounds = begin, until // BLOCK, self.baseline, self.earliest, self.youth, self.buffer.head_start
            first_row = self.buffer.oldest_index(self.now) // BLOCK
            censuses = self.buffer.network.censuses
            rows = self.buffer.rows.get("sums", first_row, until // BLOCK + 1)
            span = edge_kernel.ScanRange(first_row, *bounds)
            tables = (self.signals, self.gauges, censuses)
            block, look_back = edge_kernel.scan(rows, span, self.limits, self.min_effect, *tables)
            if not look_back:
                break
            self.now = block * BLOCK
            start = max(self.baseline * BLOCK, self.buffer.oldest_index(self.now))
            finding = self._reportable_finding(start, self.now, self.now - 8 * (look_back + 4) * BLOCK)
            if finding:
                return finding
            self.retract(self.baseline * BLOCK)
        self.now = until
        return None

    def periodic_search(self, start: int, level: float) -> Finding | None:
        """The first change since `start` that the retrospective method finds. `level` is the chance of a false one."""
        start = -(-max(start, self.baseline * BLOCK, self.buffer.steady_from) // BLOCK) * BLOCK
        end = self.now // BLOCK * BLOCK
        if end - start < 4 * self.pace.shortest:
            return None
        history = self._history(start, end, _SEARCH_GRID_CELLS)
        penalty = default_penalty(history, level)
        # Each parameter's log-likelihood ratio is divided by the factor that its threshold was raised by.
        raised = (edge_noise.raised_threshold(penalty, (end - start) // BLOCK, gauges, False) for gauges in self.gauges)
        history.dispersions = np.fromiter(raised, float) / penalty
        bounds = [0, *cuts_of(self.search, history, Options(level=level)), history.events]
        for left, cut, right in zip(bounds, bounds[1:], bounds[2:], strict=False):
            ratios = history.ratios(left, cut, right)
            harmonic = (cut - left) * (right - cut) / (right - left)
            large = (ratios * history.dispersions).max() >= self.min_effect**2 * harmonic
            lasting = min(cut - left, right - cut) > self.pace.spike
            if large and lasting and ratios.sum() > penalty and start + cut >= self.earliest * BLOCK:
                finding = self._reportable_finding(start + left, start + right, start + (left + cut) // 2)
                if finding:
                    return finding
        return None

    def is_news(self, finding: Finding) -> bool:
        """Whether a change deserves an alert of its own, because no other signal covers it."""
        start = max(self.baseline * BLOCK, self.buffer.oldest_index(self.now))
        if not (self.accounts_followed and finding.lead and start < finding.position.index):
            return True
        return not explained_by_bursts(self.buffer, finding, start, self.now, self._dispersions())

    def adopt(self, position: Position) -> None:
        """Accepts a change: from now on the scan compares with the events that followed it, or a later one."""
        # The baseline starts after the position's interval, or earlier events would look like a change back.
        self.baseline = self.earliest = max(min(-(-position.high // BLOCK), self.now // BLOCK), self.baseline)
        self.signals["statistics"] = 0

    def retract(self, start: int) -> None:
        """Undoes the latest change, so that the segment from `start` goes on."""
        self.baseline = -(-start // BLOCK)
        self.earliest = self.now // BLOCK
        self.signals["statistics"] = 0

    def review(self, start: int, first: int, end: int) -> Finding:
        """Locates a change again, at `first` or later, using the events from `start` to `end`."""
        return self._finding(*self._locate(start, end, first))

    def reverts(self, start: int, earlier: Finding, later: Finding) -> bool:
        """Whether `later` undoes `earlier`, so that the stream is as it was between `start` and `earlier`."""
        rise = earlier.position.index
        fall = later.position.index
        after = self._sums(self.now) - self._sums(fall)
        before = self._sums(rise) - self._sums(start)
        spike = self._sums(fall) - self._sums(rise)
        return self._distance(before, after) < self._distance(spike, after) / 3

    def temporary_end(self, finding: Finding, origin: int, start: int) -> int | None:
        """For a change that a review no longer finds: the index at which it ended, or None if it was chance.

        It was real if it had drivers or went well past its threshold. A false alarm barely crosses it.
        """
        cut = finding.position.index
        history = self._history(start, self.now)
        ends = spaced(origin, self.now, _GRID_CELLS) - start
        costs = [history.costs(np.full(len(ends), first), ends) for first in (0, cut - start)]
        gains = costs[0] - costs[1] - history.costs(np.array([0]), np.array([cut - start]))
        real = finding.drivers or gains.max() > _MIN_REAL_RATIO * float(self.limits[0].max()) / 2
        return start + int(ends[gains.argmax()]) if real else None

    def keep_bounds(self, *bounds: int) -> None:
        """Keeps the sums at these segment boundaries, even after their events leave the buffer."""
        self.bounds = {bound: self._sums(bound) for bound in bounds}

    def fit(self, start: int, end: int) -> Fit:
        buffered = max(start, self.buffer.oldest_index(self.now))
        measured = drift(lambda positions: self.buffer.sums_before(*positions), buffered, end)
        return judged_fit(self._sums(end) - self._sums(start), np.maximum(self._dispersions(), measured))

    def recent(self, start: int) -> Fit | None:
        return self.fit(start, self.now) if self.now - start >= self.pace.shortest else None

    def cuts(self, start: int) -> list[int]:
        """The changepoints that the retrospective method finds between `start` and now."""
        start += -start % BLOCK
        return [start + cut for cut in cuts_of(self.search, self._history(start, self.now), Options())]

    def _history(self, start: int, end: int, cells: int = _GRID_CELLS) -> EdgeHistory:
        blocks = None if start % BLOCK else self.buffer.rows.get("sums", start // BLOCK, end // BLOCK + 1)
        history = EdgeHistory(self.buffer.choices(start, end), self._dispersions(), cells, blocks)
        history.discovery = self.buffer.network.censuses, self.buffer.head_start + start
        return history

    def _locate(self, start: int, end: int, first: int) -> tuple[EdgeHistory, int, Position]:
        """Locates one change. Returns the history that was searched, its start, and the change's position in it.

        Discovery can outweigh a later, real change. So while it explains much of the best cut, the edges after that
        are searched too. A later cut is taken if it has more evidence left, and enough for an alarm.
        """
        located = history, start, position = self._best_cut(start, end, first)
        whole, left = self._evidence(history, start, position.index)
        needed = max(left, float(self.limits[0].min()) / 2)
        while left < _MIN_CLEAR_FRACTION * whole and history.events - position.index > 2 * self.pace.shortest:
            history, start, position = self._best_cut(start + max(position.index, BLOCK), end, first)
            whole, left = self._evidence(history, start, position.index)
            if left > needed:
                needed = left
                located = history, start, position
        return located

    def _evidence(self, history: EdgeHistory, start: int, cut: int) -> tuple[float, float]:
        """A cut's log-likelihood ratio, and the part of it that discovery, the drift to fewer newcomers, leaves."""
        whole = float(likelihood_ratios(history, 0, history.events, np.array([cut]))[0]) / 2
        # In a network's first edges there are too few censuses to measure discovery, and it is at its fastest.
        if self.buffer.head_start + start + cut < self.pace.shortest:
            return whole, 0.0
        return whole, float(history.ratios(0, cut, history.events).sum()) / 2

    def _best_cut(self, start: int, end: int, first: int) -> tuple[EdgeHistory, int, Position]:
        # Start on a block boundary where possible, since the running sums are stored there.
        start += -start % BLOCK if end - start > 20 * BLOCK else 0
        history = self._history(start, end)
        events = end - start
        return history, start, profile_position(history, 0, events, min(first - start, events - 1))

    def _finding(self, history: EdgeHistory, start: int, position: Position) -> Finding:
        """Builds the finding for a located change: its log-likelihood ratio, parameters and drivers."""
        cut = position.index
        events = history.events
        whole, left = self._evidence(history, start, cut)
        llr = whole if left > _MIN_UNEXPLAINED_FRACTION * whole else 0.0
        drivers, top = self.buffer.drivers(start + cut, self.now, start, start + events)
        signals = history.changed(0, cut, events)
        spreads = history.spreads(0, cut, events)
        return Finding(position.shifted(start), llr, signals, drivers, top, spreads)

    def _reportable_finding(self, start: int, end: int, first: int) -> Finding | None:
        """Locates an alarm. Returns None if a backfill, a mass mail or discovery caused it, or if no share shows it."""
        history, start, position = self._locate(start, end, first)
        cut = start + position.index
        reach = max(self.pace.spike, self.now - cut)
        stretches = (max(cut - reach, self.buffer.oldest_index(self.now)), cut), (cut, self.now)
        if any(self.buffer.is_backfill(*part) for part in stretches):
            self.retract(self.now // BLOCK * BLOCK)
            return None
        before, after = (act_size(self.buffer.same_act(*part)) for part in stretches)
        if after > _MAX_ACT_GROWTH * before or not (finding := self._finding(history, start, position)).evidence:
            return None
        moves = (abs(spread.after - spread.before) for spread in finding.spreads if spread.signal in finding.signals)
        mix_move = history.newcomer_move(0, position.index, history.events) * ("mix" in finding.signals)
        return finding if finding.lead or max(mix_move, *moves, 0.0) >= self.min_effect / 3 else None

    def _distance(self, reference: Floats, sample: Floats) -> float:
        """The log-likelihood that the sample loses by sharing the reference's parameters."""
        weight = 100 * sample[: sums.COUNTS].sum() / reference[: sums.COUNTS].sum()
        rows = np.cumsum([0 * sample, weight * reference, sample], axis=0)
        loss = 0.0
        for signal, dispersion in enumerate(self._dispersions()):
            left, right, whole = (sums.best(rows, a, b, signal, MIDDLE)[0] for a, b in ((0, 1), (1, 2), (0, 2)))
            loss += (left + right - whole) / dispersion
        return loss

    def _dispersions(self) -> Floats:
        return np.array(list(self.dispersions.values()))

    def _sums(self, index: int) -> Floats:
        return np.asarray(self.bounds[index] if index in self.bounds else self.buffer.sums_before(index)[0])
