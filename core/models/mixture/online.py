"""Follows the mixture through a stream, and starts its weights afresh wherever they change."""

from dataclasses import dataclass
from math import e, log
from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.mixture import weights
from shiftwatch.core.models.mixture.components import COMPONENTS, MECHANISMS, SENDER_KINDS, Components
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.models.mixture.weights import BLOCK
from shiftwatch.core.native.arrays import Array, Floats, Ids, Table
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Position

WARM_UP_EDGES = weights.WARM_UP_BLOCKS * BLOCK
KEPT_EDGES = 64 * BLOCK
"""The latest edges whose components are kept, to locate a change and to fit the edges since."""
_REFITS = (WARM_UP_EDGES, 2 * WARM_UP_EDGES, KEPT_EDGES)
"""A young stream is fitted anew at these sizes. Online EM alone would settle slowly."""
COMPARED_EDGES = 16 * BLOCK
"""The edges before a change with which those since are compared."""
_MAX_DELAY = KEPT_EDGES - 2 * COMPARED_EDGES
"""A change is looked for about this far back at most, so that the edges before it are still kept."""
_CHANCE_GAIN = SENDER_KINDS * COMPONENTS / 2
"""The most log-likelihood that the running weights gain on the latest edges merely by having followed them."""
_POSITION_DROP = 3.7
"""The fall in log-likelihood that bounds a 95% interval for a change's position, if edges are independent."""


@dataclass(frozen=True)
class Shift:
    """A change in the weights. `before` and `after` are counts, as in `weights`."""

    position: Position
    before: Floats
    after: Floats


def is_discovery(rise: float, start: int, cut: int, end: int) -> bool:
    """Whether the network's growth explains a rise in a share, from the edges before `cut` to those after.

    Even if nothing changes, ever more targets and contacts have been seen before. The chance that one has not falls
    as exp(-age/τ), which is by at most 1/e for each unit of log(age).
    """
    return rise < log((cut + end) / (start + cut)) / e


class OnlineMixture(Stateful):
    """The mixture of one stream. It reads whole blocks, and counts edges from the first that it was given."""

    components: Components
    recent: ColumnBuffer
    """The latest edges' `chances` by component, and their `kinds` of sender."""
    counts: Floats
    cusum: Annotated[Table, weights.CUSUM]
    totals: Totals
    fitted_from: int
    """The edge from which the weights were last started afresh."""

    def __init__(self, thins: bool = True) -> None:
        """`thins` says whether old totals are thinned out."""
        self.thins = thins
        self.components = Components()
        self.recent = ColumnBuffer(KEPT_EDGES, immutable=True)
        self.recent.append({"chances": np.zeros((0, COMPONENTS), np.float32), "kinds": np.zeros(0, np.int8)})
        self.counts = np.zeros((SENDER_KINDS, COMPONENTS))
        self.cusum = np.zeros(len(MECHANISMS), weights.CUSUM)
        self.totals = Totals()
        self.fitted_from = 0

    @property
    def now(self) -> int:
        return self.totals.end * BLOCK

    def add_until_shift(self, sources: Ids, targets: Ids, choices: Choices, earlier: int) -> Shift | None:
        """Reads the whole blocks among the edges from `now` on, before which the network had `earlier` edges.

        It stops at a change, and returns that. The edges after it must then be given again. The first edges are
        fitted as a whole, so a mixture that is to go on must first be given `WARM_UP_EDGES` or more.
        """
        origin = self.now
        end = origin + len(sources) // BLOCK * BLOCK
        while self.now < end:
            start = self.now
            until = min(end, start - start % KEPT_EDGES + KEPT_EDGES, *(size for size in _REFITS if size > start))
            known = self.recent.end
            if known > start:
                # These were read beyond an alarm. To read more now would push out edges that are still needed.
                until = min(until, known)
            else:
                rows = slice(start - origin, until - origin)
                self.recent.extend(until - start)
                columns = self._columns(start, until)
                self.components.add(sources[rows], targets[rows], choices[rows], earlier + rows.start, *columns)
            edges = np.zeros(((until - start) // BLOCK, len(MECHANISMS)))
            if not start:
                self.counts = self._refit(0, until)
                # This measures the noise, and brings the weights up to date.
                weights.follow(*self._columns(0, until), 0, self.counts, self.cusum, edges)
                continue
            alarm = weights.follow(*self._columns(start, until), start // BLOCK, self.counts, self.cusum, edges)
            self.totals.write(start // BLOCK, edges[: alarm or None])
            if self.thins and self.now % KEPT_EDGES == 0:
                self.totals.thin()
            if alarm:
                return self._shift()
            if self.now in _REFITS:
                counts = self._refit(self.fitted_from, self.now)
                # In a stream that drifts, a fit of the whole lags behind the running weights.
                if self.log_ratios(self.now - COMPARED_EDGES, counts, self.counts).sum() < _CHANCE_GAIN:
                    self.counts = counts
        return None

    def _columns(self, start: int, end: int) -> tuple[Array, Array]:
        """The chances and the kinds of sender of some recent edges."""
        return self.recent.get("chances", start, end), self.recent.get("kinds", start, end)

    def _fit(self, start: int, end: int) -> Floats:
        """The counts of some recent edges."""
        return weights.fitted(*self._columns(start, end), self.counts).counts

    def responsibilities(self, start: int, end: int, counts: Floats) -> Floats:
        """For each of some recent edges, the probability that each mechanism chose its target."""
        return weights.responsibilities(*self._columns(start, end), counts)[0]

    def log_ratios(self, start: int, before: Floats, after: Floats) -> Floats:
        """For each edge since `start`, the log of how much likelier it is by the counts `after` than by `before`."""
        old, new = (weights.responsibilities(*self._columns(start, self.now), own)[1] for own in (before, after))
        return np.asarray(np.log(new / old))

    def _locate(self, start: int, before: Floats, after: Floats) -> Position:
        """The likeliest place since `start` for a change between two sets of counts. A block's edges follow it."""
        ratios = self.log_ratios(start, before, after)
        gains = np.cumsum(ratios[::-1])[::-1][: len(ratios) - BLOCK + 1]
        cut = int(gains.argmax())
        # For independent edges, a block's log-likelihood ratio has a variance of about twice its mean.
        blocks = ratios[cut + (len(ratios) - cut) % BLOCK :].reshape(-1, BLOCK).sum(axis=1)
        dispersion = max(blocks.var() / max(2 * blocks.mean(), 1.0), 1.0)
        near = np.flatnonzero(gains >= gains[cut] - _POSITION_DROP * dispersion)
        return Position(cut, int(near[0]), int(near[-1])).shifted(start)

    def _shift(self) -> Shift:
        """Locates the change behind an alarm, and fits the weights to the edges since."""
        length = min(int(self.cusum["blocks"].flat[self.cusum["sums"].argmax()]) * BLOCK, _MAX_DELAY)
        guess = self.now - length
        start = max(guess - COMPARED_EDGES, min(self.fitted_from, guess - BLOCK))
        before = self._fit(start, guess)
        position = self._locate((start + guess) // 2, before, self._fit(guess, self.now))
        self.fitted_from = round(position.index / BLOCK) * BLOCK
        self.counts = self._refit(self.fitted_from, self.now)
        self.cusum["sums"] = 0
        self.cusum["blocks"] = 0
        return Shift(position, before, self.counts.copy())

    def _refit(self, start: int, end: int) -> Floats:
        """Fits the latest edges as a whole, and shares them out again. Returns their counts."""
        counts, self.totals.variances = weights.fitted(*self._columns(start, end), self.counts)
        parts = self.responsibilities(start, end, counts)
        self.totals.write(start // BLOCK, np.add.reduceat(parts, np.arange(0, end - start, BLOCK)))
        return counts
