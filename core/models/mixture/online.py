"""Follows the mixture through a stream, and starts its weights afresh wherever they change."""

from dataclasses import dataclass
from math import e, log
from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.mixture import weights
from shiftwatch.core.models.mixture.components import COMPONENTS, MECHANISMS, SENDER_KINDS, Components
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.models.mixture.weights import BLOCK, BY_MECHANISM
from shiftwatch.core.native.arrays import Array, Floats, Ids, Table
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Position

KEPT_EDGES = 64 * BLOCK
"""The latest edges whose components are kept, to locate a change and to fit the edges since."""
COMPARED_EDGES = 16 * BLOCK
"""The edges before a change with which those since are compared."""
_MAX_DELAY = KEPT_EDGES - 2 * COMPARED_EDGES
"""A change is looked for about this far back at most, so that the edges before it are kept until its review."""
_STEP_BLOCKS = 64
"""The most blocks that are read at once. The totals are thinned at each multiple of this."""
_LAST_REFIT_BLOCKS = KEPT_EDGES // BLOCK
"""A young stream is fitted anew each time that it doubles, up to this size. Online EM alone would settle slowly."""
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

        It stops at a change, and returns that. The edges after it must then be given again.
        """
        origin = self.now
        end = origin + len(sources) // BLOCK * BLOCK
        while self.now < end:
            block = self.totals.end
            is_young = block < _LAST_REFIT_BLOCKS
            stop = 1 << block.bit_length() if is_young else block - block % _STEP_BLOCKS + _STEP_BLOCKS
            until = min(stop * BLOCK, end)
            known = self.recent.end
            if known > self.now:
                # These were read beyond an alarm. To read more now would push out edges that are still needed.
                until = min(until, known)
            else:
                rows = slice(known - origin, until - origin)
                self.recent.extend(until - known)
                columns = self.columns(known, until)
                self.components.add(sources[rows], targets[rows], choices[rows], earlier + rows.start, *columns)
            edges = np.zeros((until // BLOCK - block, len(MECHANISMS)))
            alarm = weights.follow(*self.columns(self.now, until), block, self.counts, self.cusum, edges)
            self.totals.write(block, edges[: alarm or None])
            if self.totals.end == stop and self.thins:
                self.totals.thin()
            if alarm:
                return self._shift()
            if self.totals.end == stop and is_young:
                self._refit(self.fitted_from)
        return None

    def columns(self, start: int, end: int) -> tuple[Array, Array]:
        """The chances and the kinds of sender of some recent edges."""
        return self.recent.get("chances", start, end), self.recent.get("kinds", start, end)

    def fit(self, start: int, end: int) -> Floats:
        """The counts of some recent edges."""
        return weights.fitted(*self.columns(start, end), self.counts).counts

    def responsibilities(self, start: int, end: int, counts: Floats) -> Floats:
        """For each of some recent edges, the probability that each mechanism chose its target."""
        joint = weights.joint_chances(*self.columns(start, end), counts)
        return np.asarray(joint @ BY_MECHANISM / joint.sum(axis=1, keepdims=True))

    def log_ratios(self, start: int, before: Floats, after: Floats) -> Floats:
        """For each edge since `start`, the log of how much likelier it is by the counts `after` than by `before`."""
        old, new = (weights.joint_chances(*self.columns(start, self.now), own).sum(axis=1) for own in (before, after))
        return np.asarray(np.log(new / old))

    def locate(self, start: int, before: Floats, after: Floats) -> Position:
        """The likeliest place since `start` for a change between two sets of counts. A block's edges follow it."""
        ratios = self.log_ratios(start, before, after)
        gains = np.cumsum(ratios[::-1])[::-1][: len(ratios) - BLOCK + 1]
        cut = int(gains.argmax())
        # For independent edges, a block's log-likelihood ratio has a variance of about twice its mean.
        blocks = ratios[cut + (len(ratios) - cut) % BLOCK :].reshape(-1, BLOCK).sum(axis=1)
        dispersion = max(blocks.var() / max(2 * blocks.mean(), 1.0), 1.0)
        near = np.flatnonzero(gains >= gains[cut] - _POSITION_DROP * dispersion)
        return Position(cut, int(near[0]), int(near[-1])).shifted(start)

    def restart_from(self, cut: int) -> None:
        """Forgets the weights and the evidence from before a change."""
        self._refit(round(cut / BLOCK) * BLOCK)
        self.cusum["sums"] = 0
        self.cusum["blocks"] = 0

    def _shift(self) -> Shift:
        """Locates the change behind an alarm, and fits the weights to the edges since."""
        length = min(int(self.cusum["blocks"].flat[self.cusum["sums"].argmax()]) * BLOCK, _MAX_DELAY)
        guess = self.now - length
        start = max(guess - COMPARED_EDGES, min(self.fitted_from, guess - BLOCK))
        before = self.fit(start, guess)
        position = self.locate((start + guess) // 2, before, self.fit(guess, self.now))
        self.restart_from(position.index)
        return Shift(position, before, self.counts.copy())

    def _refit(self, start: int) -> None:
        """Fits the weights to the edges from `start` on, and shares those edges out again."""
        self.fitted_from = start
        self.counts, self.totals.variances = weights.fitted(*self.columns(start, self.now), self.counts)
        fitted = weights.weights_of(self.counts)
        starts = range(start, self.now, BLOCK)
        blocks = [weights.expected_counts(*self.columns(at, at + BLOCK), fitted) for at in starts]
        self.totals.write(start // BLOCK, np.sum(blocks, axis=1) @ BY_MECHANISM)
