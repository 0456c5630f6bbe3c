"""A history of edges as a model that the searches can cut."""

from math import log

import numpy as np
import scipy

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.accumulate import accumulate, sums_before
from shiftwatch.core.models.attachment.discovery import discounted
from shiftwatch.core.models.attachment.estimates import MIDDLE, fit_row, signal_names
from shiftwatch.core.models.attachment.network import Choices, newcomer_shares
from shiftwatch.core.models.attachment.sums import BLOCK, COUNTS, best, is_offset, value_at
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, kernel
from shiftwatch.core.results import Fit, Spread

_MAX_ROWS = 100_000
"""Roughly the most rows of sums that are kept. A longer history has more edges per row, which bounds its memory."""
_MIN_SCENARIO_EDGES = 5
"""The fewest edges in a range for a scenario to count. A rarer one adds next to nothing to the statistics."""
_SPREAD_EDGES = 20_000
"""The most edges on each side of a change over which a `Spread` is counted."""
_SPREAD_DEGREES = np.array([1, 2, 5, 10, 20, 50, 100, 1000])
"""The degrees at which a `Spread` may be reported."""


class EdgeHistory:
    """A history of edges under the tree or directed model. It implements the searches' `Model` protocol.

    Each signal's evidence is divided by the signal's dispersion, so an infinite dispersion turns a signal off.
    """

    shortest = 100
    """The fewest edges in a segment."""

    def __init__(
        self, choices: Choices, dispersions: Floats | None = None, cells: int = 150, blocks: Floats | None = None
    ) -> None:
        """`blocks` are the sums before every `BLOCK`-th edge, if the caller already has them."""
        self.choices = choices
        self.events = len(choices)
        self.cells = cells
        self._stride = max(BLOCK, self.events // _MAX_ROWS)
        if blocks is None:
            blocks = np.zeros((self.events // self._stride + 1, sums.width(choices.degrees.shape[1])))
            accumulate(blocks, self._stride, choices)
        self._sums = blocks
        self.discovery: tuple[Floats, int] | None = None
        """Set this to discount discovery: the network's censuses, and its edge count before this history."""
        self.signals = signal_names(self._sums[0])
        self.dispersions = np.ones(len(self.signals)) if dispersions is None else dispersions

    def rows(self, positions: Ints) -> Floats:
        """The sums of the edges before each position."""
        return sums_before(positions, self._sums, self._stride, self.choices)

    def row(self, start: int, end: int) -> Floats:
        """The sums of the edges from `start` to `end`."""
        rows = self.rows(np.array([start, end]))
        return np.asarray(rows[1] - rows[0])

    def dimensions(self, start: int, end: int) -> list[int]:
        """Each signal's number of free parameters in the range."""
        scenarios = int((self.row(start, end)[:COUNTS] >= _MIN_SCENARIO_EDGES).sum())
        return [1, 1, max(scenarios - 1, 1)][: len(self.signals)]

    def dimension(self, start: int, end: int) -> int:
        return int(np.dot(self.dimensions(start, end), np.isfinite(self.dispersions)))

    def signal_costs(self, starts: Ints, ends: Ints) -> Floats:
        """As `costs`, with a column for each signal."""
        positions, row_of = np.unique(np.concatenate([starts, ends]), return_inverse=True)
        costs = np.empty((len(starts), len(self.signals)))
        _costs(self.rows(positions), row_of[: len(starts)], row_of[len(starts) :], costs)
        return costs / self.dispersions

    def costs(self, starts: Ints, ends: Ints) -> Floats:
        return np.asarray(self.signal_costs(starts, ends).sum(axis=1))

    def swap_statistics(self, cuts: Ints, window: int) -> Floats:
        statistics = np.empty((len(cuts), len(self.signals)))
        _swap_statistics(self.rows(np.add.outer(cuts, [-window, 0, window]).ravel()), statistics)
        return np.asarray((statistics / self.dispersions).sum(axis=1))

    def score_statistics(self, start: int, end: int) -> Floats:
        choices, parameters = self.choices[start:end], self.parameters(start, end)
        statistics = np.zeros(end - start + 1)
        for signal in range(choices.degrees.shape[1]):
            degrees, offset = choices.degrees[:, signal], parameters[COUNTS + signal]
            statistics += _offset_scores(degrees, choices.means[:, signal], offset) / self.dispersions[signal]
        if "mix" in self.signals:
            statistics += _mix_scores(choices.scenarios) / self.dispersions[-1]
        return statistics

    def parameters(self, start: int, end: int) -> Floats:
        """The scenario probabilities, kept off zero, and then the offsets."""
        rows = self.rows(np.array([start, end]))
        counts = (rows[1] - rows[0])[:COUNTS] + 0.5
        places = [sums.peak(rows, 0, 1, s, MIDDLE)[1] for s in range(self.choices.degrees.shape[1])]
        return np.append(counts / counts.sum(), [sums.offset_at(place) for place in places])

    def log_likelihoods(self, parameters: Floats, start: int, end: int) -> Floats:
        choices = self.choices[start:end]
        total = np.zeros(end - start)
        if "mix" in self.signals:
            total += np.log(parameters[choices.scenarios]) / self.dispersions[-1]
        for signal, offset in enumerate(parameters[COUNTS:]):
            degrees = choices.degrees[:, signal]
            ratios = np.where(degrees < 0, 1, (degrees + offset) / (choices.means[:, signal] + offset))
            total += np.log(ratios) / self.dispersions[signal]
        return total

    def every_other(self, first: int) -> "EdgeHistory":
        return EdgeHistory(self.choices[first::2], self.dispersions, self.cells)

    def fit(self, start: int, end: int) -> Fit:
        return fit_row(self.row(start, end), self.dispersions)

    def ratios(self, start: int, cut: int, end: int) -> Floats:
        """Each signal's likelihood ratio for a cut, less the part that discovery explains."""
        whole, left, right = self.signal_costs(np.array([start, start, cut]), np.array([end, cut, end]))
        ratios = np.maximum(2 * (whole - left - right), 0)
        if not self.discovery:
            return np.asarray(ratios)
        rows, (censuses, earlier) = self.rows(np.array([start, cut, end])), self.discovery
        rest = [
            discounted(ratio * noise, rows, 0, 1, 2, signal, censuses, earlier + end) / noise if ratio else 0.0
            for signal, (ratio, noise) in enumerate(zip(ratios, self.dispersions, strict=True))
        ]
        return np.array(rest)

    def changed(self, start: int, cut: int, end: int) -> tuple[str, ...]:
        ratios = self.ratios(start, cut, end)
        p_values = scipy.special.chdtrc(self.dimensions(start, end), ratios)
        order = np.lexsort((-ratios, p_values))
        return tuple(self.signals[s] for s in order if s == order[0] or p_values[s] < 0.001)

    def newcomer_move(self, start: int, cut: int, end: int) -> float:
        """The larger change across a cut in the share of edges with a new source, and in that with a new target."""
        before, after = (newcomer_shares(self.choices.degrees[a:b]) for a, b in ((start, cut), (cut, end)))
        return float(np.abs(after - before).max())

    def spreads(self, start: int, cut: int, end: int) -> tuple[Spread, ...]:
        """Expresses each offset's change as a change in a share of edges, at the degree where that is largest."""
        found, near = [], self.choices[max(start, cut - _SPREAD_EDGES) : min(end, cut + _SPREAD_EDGES)].degrees
        before = min(cut - start, _SPREAD_EDGES)
        falls = self.parameters(cut, end)[COUNTS:] < self.parameters(start, cut)[COUNTS:]
        for side, fell in enumerate(falls):
            old, new = (_count_at_least(part, side) / max(len(part), 1) for part in (near[:before], near[before:]))
            k = int((new - old if fell else old - new).argmax())
            # If no share moved in the same direction as the fit, report no change.
            after = new[k] if (new[k] > old[k]) == fell else old[k]
            found.append(Spread(self.signals[side], int(_SPREAD_DEGREES[k]), float(old[k]), float(after)))
        return tuple(found)


def _offset_scores(degrees: Ids, means: Array, offset: float) -> Floats:
    """An offset's score statistic for a cut at each position: Cirkovic, Wang and Zhang, equations 7, 8 and 19."""
    chosen, typical = np.where(degrees < 0, 0, 1 / (degrees + offset)), (degrees >= 0) / (means + offset)
    score = np.append(0, np.cumsum(chosen - typical))
    information = np.append(0, np.cumsum(chosen**2 - typical**2))
    # Where the model fits badly the observed information can fail to be positive. The score's own
    # variance estimates the same thing, and cannot.
    variance = np.append(0, np.cumsum((chosen - typical) ** 2))
    left = np.maximum(information, variance / 10)
    right = np.maximum(information[-1] - information, (variance[-1] - variance) / 10)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The whole score is zero unless the fit is on the boundary.
        statistics = (score - score[-1] * left / (left + right)) ** 2 * (1 / left + 1 / right)
    return np.asarray(np.nan_to_num(statistics, posinf=0.0))


def _mix_scores(scenarios: Array) -> Floats:
    """Pearson's statistic of the scenario counts before and after each position."""
    events = len(scenarios)
    before = np.arange(events + 1.0)
    total = np.zeros(events + 1)
    for scenario in np.flatnonzero(np.bincount(scenarios) >= _MIN_SCENARIO_EDGES):
        counts = np.append(0, np.cumsum(scenarios == scenario))
        share = counts[-1] / events
        total += (counts - share * before) ** 2 / share
    return np.asarray(total * events / np.maximum(before * (events - before), 1))


def _count_at_least(degrees: Ids, side: int) -> Ints:
    """For each of `_SPREAD_DEGREES`, the number of edges that chose a node of at least that degree."""
    own = degrees[:, side].copy()
    return np.array([np.count_nonzero(own >= least) for least in _SPREAD_DEGREES.tolist()])


@kernel
def _costs(rows: Floats, starts: Ints, ends: Ints, costs: Floats) -> None:
    """Fills in each signal's negative maximum log-likelihood, between each pair of rows."""
    for signal in range(costs.shape[1]):
        place = MIDDLE
        for k in range(len(starts)):
            value, place = best(rows, starts[k], ends[k], signal, place)
            costs[k, signal] = -value


@kernel
def _swap_statistics(rows: Floats, statistics: Floats) -> None:
    """Fills in each signal's window statistic. Rows come in threes: a window before a cut, the cut, a window after."""
    for signal in range(statistics.shape[1]):
        before = after = MIDDLE
        for k in range(len(statistics)):
            start, cut, end = 3 * k, 3 * k + 1, 3 * k + 2
            left, before = best(rows, start, cut, signal, before)
            right, after = best(rows, cut, end, signal, after)
            if is_offset(rows, signal):
                swapped = value_at(rows, start, cut, signal, after) + value_at(rows, cut, end, signal, before)
                statistics[k, signal] = 2 * (left + right - swapped)
                continue
            statistics[k, signal] = 0.0
            for scenario in range(COUNTS):
                a, b = rows[cut, scenario] - rows[start, scenario], rows[end, scenario] - rows[cut, scenario]
                statistics[k, signal] += 2 * (a - b) * log((a + 0.5) / (b + 0.5))
