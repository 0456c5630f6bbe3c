"""The accounts whose share of the edges moved most across a change, and those with the largest shares."""

from math import log
from typing import Literal

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ids, Table, count_by_first_appearance, kernel, largest
from shiftwatch.core.results import Driver

_MAX_DRIVERS = 3
"""The most drivers that are listed for one change."""
_MAX_TOP_ACCOUNTS = 3
"""The most top accounts that are listed for each role, on each side of a change."""
_MIN_G_STATISTIC = 30.0
"""The G statistic that a driver must exceed. It is high because, among very many accounts, some move by chance."""
_MIN_SHARE_CHANGE = 0.01
"""The least change in a driver's share of the edges, so that the move is large enough to see."""
_MIN_TOP_EDGES = 3
"""The fewest edges of a top account. With fewer, an account is at the top by chance."""

DRIVER_WINDOW = 20_000
"""Edges before a change with which accounts' later shares are compared. It bounds the cost of an alert."""

Drivers = tuple[Driver, ...]


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Drivers, Drivers]:
    """Returns the drivers and the top accounts. Drivers are ranked by the G statistic of their counts across `cut`."""
    if not 0 < cut < len(sources):
        return (), ()
    counts = count_by_first_appearance(sources, cut), count_by_first_appearance(targets, cut)
    return drivers_of_counts(*counts, cut, len(sources) - cut)


def drivers_of_counts(sources: Table, targets: Table, edges_before: int, edges_after: int) -> tuple[Drivers, Drivers]:
    """Like `edge_drivers`, from tables of `ID_COUNTS`."""
    if not (edges_before and edges_after):
        return (), ()
    edges = edges_before + edges_after
    sides = (_Accounts(targets, edges_before, edges, "target"), _Accounts(sources, edges_before, edges, "source"))
    ranked = sorted((pair for side in sides for pair in side.movers()), key=lambda pair: -pair[0])
    drivers = tuple(driver for _, driver in ranked if driver.notable)[:_MAX_DRIVERS]
    return drivers, tuple(account for side in sides for account in side.top())


class _Accounts:
    """The edge counts of all sources, or of all targets, before and after a cut. Ties go to the account seen first."""

    def __init__(self, counts: Table, cut: int, edges: int, role: Literal["source", "target"]) -> None:
        self.edges = edges
        self.cut = cut
        self.role = role
        self.counts = counts
        self.statistics = np.zeros(len(counts))
        _test_moves(counts, int(cut), int(edges), self.statistics)

    def movers(self) -> list[tuple[float, Driver]]:
        """The accounts with the largest significant G statistics, each with its statistic."""
        rows = largest(self.statistics, _MAX_DRIVERS, _MIN_G_STATISTIC).tolist()
        return [(self.statistics.item(k), self._driver(k)) for k in rows]

    def top(self) -> list[Driver]:
        """The accounts with the most edges after the cut, and then those with the most before it."""
        after, before = (largest(self.counts[side], _MAX_TOP_ACCOUNTS, _MIN_TOP_EDGES) for side in ("after", "before"))
        return [self._driver(k) for k in dict.fromkeys(after.tolist() + before.tolist())]

    def _driver(self, k: int) -> Driver:
        node, before, after = self.counts.item(k)
        old = before / self.cut
        new = after / (self.edges - self.cut)
        notable = self.statistics.item(k) >= _MIN_G_STATISTIC and abs(new - old) >= _MIN_SHARE_CHANGE
        return Driver(node, self.role, old, new, after, notable)


@kernel
def _test_moves(counts: Table, cut: int, edges: int, statistics: Floats) -> None:
    """Fills in the G statistic of each account whose move may be significant."""
    # An upper bound skips most accounts: an edge adds most when its account has none on the other side of the cut.
    early = 2 * log(edges / cut)
    late = 2 * log(edges / (edges - cut))
    for k in range(len(counts)):
        before = counts[k]["before"]
        after = counts[k]["after"]
        if before * early + after * late > _MIN_G_STATISTIC:
            pooled = (before + after) / edges
            ratio_before = max(before, 1) / cut / pooled
            ratio_after = max(after, 1) / (edges - cut) / pooled
            statistics[k] = 2 * (before * log(ratio_before) + after * log(ratio_after))
