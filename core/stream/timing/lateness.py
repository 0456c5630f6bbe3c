"""Learns a feed's allowed lateness: a high quantile of how late its recent events came, from a decaying histogram."""

from math import ceil, log2

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type
from shiftwatch.core.units import DAY, SECOND

MAX_LATENESS = DAY
"""The largest allowed lateness. An event that is later than this is part of a backfill."""
_BINS_PER_DOUBLING = 2
"""The histogram's bins are spaced evenly in the logarithm of the lateness, from one second up."""
_BOUNDS = np.minimum(SECOND * 2 ** (np.arange(34) / _BINS_PER_DOUBLING), MAX_LATENESS).astype(np.int64)
"""The upper bound of each bin, in microseconds."""
_MAX_MISSED_SHARE = 0.05
"""The share of the events that may be later than the allowed lateness. A few wrong clocks thus delay nothing."""
_MEMORY_EVENTS = 4096
"""The histogram is halved whenever it holds this number of events."""
LATENESS = row_type(counts=(np.float64, len(_BOUNDS)), late=np.float64, total=np.float64, allowed=np.int64)
"""The histogram of late events, its sum, the count of all events, and the allowed lateness in microseconds."""


@inline
def note_lateness(state: Row, lateness: int) -> None:
    """Adds an event to the histogram. A lateness of 0 or less is on time."""
    state["total"] += 1
    if lateness > 0:
        state["counts"][min(max(ceil(_BINS_PER_DOUBLING * log2(lateness / SECOND)), 0), len(_BOUNDS) - 1)] += 1
        state["late"] += 1
    if state["total"] >= _MEMORY_EVENTS:
        state["total"], state["late"] = state["total"] / 2, state["late"] / 2
        for k in range(len(_BOUNDS)):
            state["counts"][k] /= 2


@inline
def high_quantile(state: Row) -> int:
    """The lateness that only `_MAX_MISSED_SHARE` of the events exceed, rounded up to a bin's bound."""
    missed, bound = state["late"], 0
    for k in range(len(_BOUNDS)):
        if missed <= _MAX_MISSED_SHARE * state["total"]:
            break
        missed, bound = missed - state["counts"][k], _BOUNDS[k]
    return bound
