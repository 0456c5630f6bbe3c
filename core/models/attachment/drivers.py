"""The accounts whose share of the edges moved most across a change, and those with the largest shares."""

from math import log
from typing import Literal

import numpy as np

from shiftwatch.core.native.arrays import Ids, Ints, count_by_first_appearance, largest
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

Drivers = tuple[Driver, ...]


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Drivers, Drivers]:
    """Returns the drivers and the top accounts. Drivers are ranked by the G statistic of their counts across `cut`."""
    if not 0 < cut < len(sources):
        return (), ()
    sides = (_Accounts(targets, cut, "target"), _Accounts(sources, cut, "source"))
    ranked = sorted((pair for side in sides for pair in side.movers()), key=lambda pair: -pair[0])
    drivers = tuple(driver for _, driver in ranked if driver.notable)[:_MAX_DRIVERS]
    return drivers, tuple(account for side in sides for account in side.top())


class _Accounts:
    """The edge counts of all sources, or of all targets, before and after a cut. Ties go to the account seen first."""

    def __init__(self, ends: Ids, cut: int, role: Literal["source", "target"]) -> None:
        self.edges, self.cut, self.role = len(ends), cut, role
        self.nodes, self.before, self.after = count_by_first_appearance(ends, cut)
        self.significant = _significant_moves(self.before, self.after, cut, len(ends))

    def movers(self) -> list[tuple[float, Driver]]:
        """The accounts with the largest significant G statistics, each with its statistic."""
        order = sorted(self.significant, key=self.significant.__getitem__, reverse=True)[:_MAX_DRIVERS]
        return [(self.significant[k], self._driver(k)) for k in order]

    def top(self) -> list[Driver]:
        """The accounts with the most edges after the cut, and then those with the most before it."""
        rows = (
            k for side in (self.after, self.before) for k in largest(side, _MAX_TOP_ACCOUNTS, _MIN_TOP_EDGES).tolist()
        )
        return [self._driver(k) for k in dict.fromkeys(rows)]

    def _driver(self, k: int) -> Driver:
        before, after = self.before.item(k), self.after.item(k)
        old, new = before / self.cut, after / (self.edges - self.cut)
        notable = k in self.significant and abs(new - old) >= _MIN_SHARE_CHANGE
        return Driver(self.nodes.item(k), self.role, old, new, after, notable)


def _significant_moves(earlier: Ints, later: Ints, cut: int, edges: int) -> dict[int, float]:
    """The G statistics that exceed `_MIN_G_STATISTIC`, by the index of the account."""
    # An upper bound skips most accounts: an edge adds most when its account has none on the other side of the cut.
    early, late = 2 * log(edges / cut), 2 * log(edges / (edges - cut))
    places = np.flatnonzero(earlier * early + later * late > _MIN_G_STATISTIC)
    before, after = earlier[places], later[places]
    pooled = (before + after) / edges
    ratio_before, ratio_after = np.maximum(before, 1) / cut / pooled, np.maximum(after, 1) / (edges - cut) / pooled
    statistics = 2 * (before * np.log(ratio_before) + after * np.log(ratio_after))
    significant = statistics > _MIN_G_STATISTIC
    return dict(zip(places[significant].tolist(), statistics[significant].tolist(), strict=True))
