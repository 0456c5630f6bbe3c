"""Tests whether the bursts of a few accounts explain a change in the model. If so, their own alerts report it."""

import numpy as np

from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.native.arrays import Flags, Floats
from shiftwatch.core.results import Driver, Finding
from shiftwatch.core.stream.edge_buffer import COLUMNS, EdgeBuffer

_MIN_BURST_RATIO = 2.0
"""A burst is a share of at least this multiple of the usual one, as in the signal `account`."""
_WINDOWS = 16
"""An account's usual share is the median over this number of equal windows of the buffer."""
_MAX_REMAINING_FRACTION = 0.5
"""Bursts explain a change if less than this fraction of its log-likelihood ratio is left without their edges."""


def explained_by_bursts(buffer: EdgeBuffer, finding: Finding, start: int, now: int, dispersions: Floats) -> bool:
    """Whether a change, found between `start` and `now`, goes away when the edges of bursting drivers are left out."""
    oldest = buffer.oldest_index(now)
    cut = finding.position.index
    kept = np.ones(now - start, np.bool_)
    for driver in finding.drivers:
        own = buffer.get(COLUMNS["source" if driver.role == "source" else "target"][0], oldest, now) == driver.node
        if _starts_or_ends_burst(driver, own[: cut - oldest]):
            kept &= ~own[start - oldest :]
    before = int(kept[: cut - start].sum())
    total = int(kept.sum())
    if total == len(kept) or not 0 < before < total:
        return total < len(kept)
    choices = buffer.choices(start, now)
    history = EdgeHistory(Choices(choices.degrees[kept], choices.means[kept], choices.scenarios[kept]), dispersions)
    history.discovery = buffer.network.censuses, buffer.head_start + now - total
    return float(history.ratios(0, before, total).sum()) / 2 < _MAX_REMAINING_FRACTION * finding.evidence


def _starts_or_ends_burst(driver: Driver, earlier: Flags) -> bool:
    """Whether an account's move is one that the signal `account` looks for. `earlier` marks its edges before it."""
    if driver.after > driver.before or not driver.after:
        return driver.after >= _MIN_BURST_RATIO * driver.before or not driver.after
    usual = np.median([window.mean() for window in np.array_split(earlier, min(_WINDOWS, len(earlier)))])
    return bool(driver.before >= _MIN_BURST_RATIO * usual)
