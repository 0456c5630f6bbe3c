"""The accounts whose share of the edges moved most across a change, and those with the largest shares."""

from math import log
from typing import Literal

import numpy as np

from shiftwatch.core.native.arrays import Ids, Ints, Table, count_by_first_appearance, largest, row_type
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
ACCOUNT_COUNTS = row_type(node=np.int32, before=np.int64, after=np.int64)
"""An account's edges on each side of a change."""

Drivers = tuple[Driver, ...]


def account_counts(ends: Ids, cut: int) -> Table:
    """The rows of `ACCOUNT_COUNTS` for one end of some edges, in order of first appearance."""
    nodes, before, after = count_by_first_appearance(ends, cut)
    counts = np.empty(len(nodes), ACCOUNT_COUNTS)
    counts["node"] = nodes
    counts["before"] = before
    counts["after"] = after
    return counts


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Drivers, Drivers]:
    """Returns the drivers and the top accounts. Drivers are ranked by the G statistic of their counts across `cut`."""
    if not 0 < cut < len(sources):
        return (), ()
    return drivers_of_counts(account_counts(sources, cut), account_counts(targets, cut), cut, len(sources) - cut)


def drivers_of_counts(sources: Table, targets: Table, edges_before: int, edges_after: int) -> tuple[Drivers, Drivers]:
    """Like `edge_drivers`, from tables of `ACCOUNT_COUNTS`."""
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
        self.nodes = counts["node"]
        self.before = counts["before"]
        self.after = counts["after"]
        self.significant = _significant_moves(self.before, self.after, cut, edges)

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
        after = self.after.item(k)
        old = self.before.item(k) / self.cut
        new = after / (self.edges - self.cut)
        notable = k in self.significant and abs(new - old) >= _MIN_SHARE_CHANGE
        return Driver(self.nodes.item(k), self.role, old, new, after, notable)


def _significant_moves(earlier: Ints, later: Ints, cut: int, edges: int) -> dict[int, float]:
    """The G statistics that exceed `_MIN_G_STATISTIC`, by the index of the account."""
    # An upper bound skips most accounts: an edge adds most when its account has none on the other side of the cut.
    early = 2 * log(edges / cut)
    late = 2 * log(edges / (edges - cut))
    places = np.flatnonzero(earlier * early + later * late > _MIN_G_STATISTIC)
    before = earlier[places]
    after = later[places]
    pooled = (before + after) / edges
    ratio_before = np.maximum(before, 1) / cut / pooled
    ratio_after = np.maximum(after, 1) / (edges - cut) / pooled
    statistics = 2 * (before * np.log(ratio_before) + after * np.log(ratio_after))
    significant = statistics > _MIN_G_STATISTIC
    return dict(zip(places[significant].tolist(), statistics[significant].tolist(), strict=True))
