"""Estimates each sender's share of the stream: the chance that it would send an edge, whatever others have done."""

import numpy as np

from shiftwatch.core.models.attachment.network import OUT
from shiftwatch.core.native.arrays import Array, Ids, grown, kernel, larger
from shiftwatch.core.stream.edge_buffer import EdgeBuffer

_WINDOWS = np.array([256, 20_000])
"""A sender's edges are counted over these numbers of the latest edges: its present session, and the recent past."""
_COUNTERS = 2**14
"""Senders share this number of counters. A collision only overstates a share, which errs towards silence."""
_MIN_SHARE = 1 / 2000
"""The floor of a share, which bounds the evidence that one edge can give."""


class SenderShares:
    """Sliding-window counts of the senders. They follow from the event buffer, and so are not saved."""

    def __init__(self, buffer: EdgeBuffer) -> None:
        self.buffer = buffer
        self.counts = np.zeros((0, len(_WINDOWS)), np.uint16)
        self.counted: int | None = None
        """The index up to which edges are counted. None has them counted again."""

    def of(self, start: int, end: int, first_index: int) -> Array:
        """For each edge, its sender's largest share, in a window or of all time. Counts start at `first_index`."""
        first = max(start - int(_WINDOWS[-1]), first_index)
        senders = self.buffer.get("first", first, end)
        if self.counted != start:
            self.counts = self.counts[:0]
            self.counted = first
        fresh = senders[self.counted - first :]
        self.counts = grown(self.counts, min(int(fresh.max()) + 1, _COUNTERS))[:_COUNTERS]
        shares = np.empty(end - start, np.float32)
        degrees = self.buffer.get("degrees", start, end)
        _count(self.counts, senders, self.counted - first, degrees, self.buffer.head_start + start, shares)
        self.counted = end
        return shares


@kernel
def _count(counts: Array, senders: Ids, begin: int, degrees: Ids, network_edges: int, shares: Array) -> None:
    """Counts the senders from position `begin` on, and fills `shares` for the last of them."""
    start = len(senders) - len(shares)
    for k in range(begin, len(senders)):
        own = counts[senders[k] % _COUNTERS]
        share = _MIN_SHARE
        # An edge counts towards its own share in the long window only. In the short one it would swamp every share.
        share = larger(share, own[0] / _WINDOWS[0])
        for window in range(len(_WINDOWS)):
            own[window] += 1
            if k >= _WINDOWS[window]:
                counts[senders[k - _WINDOWS[window]] % _COUNTERS, window] -= 1
        if k >= start:
            share = larger(share, own[1] / min(k + 1, _WINDOWS[1]))
            shares[k - start] = larger(share, (max(degrees[k - start, OUT], 0) + 1) / (network_edges + k - start + 1))
