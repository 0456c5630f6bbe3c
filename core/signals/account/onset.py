"""Finds in the event buffer where an account's rise or silence began, and what its share was before."""

from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.readings import Account
from shiftwatch.core.native.arrays import Ints, Row
from shiftwatch.core.results import Position
from shiftwatch.core.stream.edge_buffer import COLUMNS
from shiftwatch.core.stream.event_buffer import EventBuffer

MAX_SPANS_BACK = 4
"""The start of a rise is looked for within this number of spans before the alarm."""
_MAX_LLR_DROP = 3.5
"""The interval of a start holds the positions whose log-likelihood ratio is within this distance of the best."""
_BASELINE_WINDOWS = 32
"""The number of equal windows over which an account's usual share is averaged."""
_MAX_WINDOW_RATIO = 4
"""A window is left out of the usual share as a spike if its count exceeds this multiple of the median plus one."""
_MIN_EDGES_FOR_SHARE = 100
"""A share that is counted from fewer edges is off by more than a tenth."""


class Onset(NamedTuple):
    position: Position
    time: int
    usual_share: float
    edges: Ints
    """The indices of the account's edges since."""


def of_rise(buffer: EventBuffer, account: Account, span: int, now: int) -> Onset | None:
    """A rise starts at the account's edge that maximises the Poisson likelihood ratio."""
    oldest = buffer.oldest_index(now)
    indices = _edge_indices(buffer, account, now)
    recent = indices[indices >= now - MAX_SPANS_BACK * span]
    if not len(recent):
        return None
    counts = np.arange(len(recent), 0, -1)
    before = _usual_share(indices, oldest, max(now - span, oldest + 1))
    expected = (now - recent) * max(before, 1 / (now - oldest))
    llrs = np.where(counts > expected, counts * np.log(counts / expected) - counts + expected, 0.0)
    best = int(llrs.argmax())
    plausible = recent[llrs > llrs.max() - _MAX_LLR_DROP]
    start = int(recent[best])
    share = counts[best] / (now - start)
    position = Position(start, max(int(plausible[0] - _MAX_LLR_DROP / share), oldest), int(plausible[-1]))
    return Onset(position, buffer.time(start, now), _usual_share(indices, oldest, start), edges=recent[best:])


def of_silence(buffer: EventBuffer, account: Account, candidate: Row, now: int) -> Onset:
    """The candidate's own figures are used if the buffer has too few of the account's edges."""
    indices = _edge_indices(buffer, account, now)
    start = int(candidate["since"])
    time = int(candidate["last_time"])
    usual = float(candidate["share"])
    if len(indices) >= _MIN_EDGES_FOR_SHARE:
        start = min(int(indices[-1]) + 1, now - 1)
        time = buffer.time(start, now)
        usual = len(indices) / (start - int(indices[0]))
    position = Position(start, start, min(start + int(_MAX_LLR_DROP / usual), now - 1))
    return Onset(position, time, usual, edges=indices[:0])


def _edge_indices(buffer: EventBuffer, account: Account, now: int) -> Ints:
    """The indices of an account's buffered edges."""
    oldest = buffer.oldest_index(now)
    return np.flatnonzero(buffer.get(COLUMNS[account.role][0], oldest, now) == account.node) + oldest


def _usual_share(indices: Ints, start: int, end: int) -> float:
    """The account's share of the edges between `start` and `end`, leaving out its spikes."""
    if end - start < _BASELINE_WINDOWS:
        return 0.0
    bounds = indices.searchsorted(end - np.arange(_BASELINE_WINDOWS, -1, -1) * (end - start) // _BASELINE_WINDOWS)
    counts = (bounds[1:] - bounds[:-1]).tolist()
    limit = _MAX_WINDOW_RATIO * (median(counts) + 1)
    return fmean([count for count in counts if count <= limit]) * _BASELINE_WINDOWS / (end - start)
