"""Running totals of the edges by mechanism, from which the shares of any range of a stream are read."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.models.goodness import BATCHES
from shiftwatch.core.models.mixture.components import MECHANISMS
from shiftwatch.core.models.mixture.weights import BLOCK
from shiftwatch.core.native.arrays import Floats, Ints, spaced
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.results import Z95, Estimate

Shares = Mapping[str, Estimate]
"""The share of the edges, by mechanism."""
SIDE_EDGES = 10_000
"""The most edges on each side of a change that are compared. Shares wander, so a long segment's would blur it."""
_RESOLUTION = 128
"""Old totals are thinned out, to gaps of at most twice their age divided by this. So their number stays small."""
_STUDENT_95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201)
"""Student's t for up to `BATCHES` batches. Importing `scipy.special` for it would be much of a short run."""


class Totals(Stateful):
    """`sums[k]` has the edges of each mechanism in the blocks before `blocks[k]`."""

    blocks: Ints
    sums: Floats
    variances: Floats
    """As in `weights.Fitted`, at the latest fit. Mechanisms that are hard to tell apart have large ones."""

    def __init__(self) -> None:
        self.blocks = np.zeros(1, np.int64)
        self.sums = np.zeros((1, len(MECHANISMS)))
        self.variances = np.zeros(len(MECHANISMS))

    @property
    def end(self) -> int:
        return int(self.blocks[-1])

    def write(self, first: int, edges: Floats) -> None:
        """Sets the edges of the blocks from `first` on, which must be recent."""
        kept = int(self.blocks.searchsorted(first))
        later = np.cumsum(np.concatenate([self.sums[kept : kept + 1], edges]), axis=0)
        self.sums = np.concatenate([self.sums[:kept], later])
        self.blocks = np.concatenate([self.blocks[:kept], first + np.arange(len(later))])

    def thin(self) -> None:
        # The lowest set bit of a block's number is the widest gap at which it is still on the grid.
        kept = (self.end - self.blocks <= _RESOLUTION * (self.blocks & -self.blocks)) | (self.blocks == 0)
        self.blocks = self.blocks[kept]
        self.sums = self.sums[kept]

    def series(self, bounds: Ints) -> Floats:
        """The shares between each two of these indices, which must be those of totals."""
        edges = np.diff(self.sums[self.blocks.searchsorted(bounds // BLOCK)], axis=0)
        return np.asarray(edges / np.diff(bounds)[:, None])

    def bounds(self, most: int) -> Ints:
        """The indices of about `most` totals, spread evenly over the whole stream."""
        return np.unique(self.blocks[self.blocks.searchsorted(spaced(0, self.end, most))]) * BLOCK

    def shares(self, start: int, end: int) -> Shares:
        """Each mechanism's share of the edges in a range, which is rounded to the totals at hand.

        The intervals are by batch means, and never narrower than those of independent edges.
        """
        if not self.end:
            return {}
        first, last = (int(np.abs(self.blocks * BLOCK - index).argmin()) for index in (start, end))
        first = min(first, len(self.blocks) - 2)
        batches = np.diff(self.sums[spaced(first, max(last, first + 1), BATCHES + 1)], axis=0)
        sizes = batches.sum(axis=1)
        edges = sizes.sum()
        shares = batches.sum(axis=0) / edges
        margins = Z95 * np.sqrt((np.maximum(shares * (1 - shares), self.variances) + 1 / edges) / edges)
        freedom = len(sizes) - 1
        if freedom:
            variances = ((batches - np.outer(sizes, shares)) ** 2 / sizes[:, None]).sum(axis=0) / freedom / edges
            margins = np.maximum(margins, _STUDENT_95[freedom - 1] * np.sqrt(variances))
        return {
            name: Estimate(share, max(share - margin, 0.0), min(share + margin, 1.0))
            for name, share, margin in zip(MECHANISMS, shares.tolist(), margins.tolist(), strict=True)
        }
