"""The accounts whose share of the edges moved most across a change, and those with the largest shares."""

from math import log
from typing import Literal

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ids, Ints, count_by_first_appearance, kernel, largest
from shiftwatch.core.results import Driver

_MOST_DRIVERS = _MOST_TOP = 3
# Among very many accounts some move by chance. A driver is far past that, and has a visible share.
_NOTABLE_STATISTIC, _NOTABLE_SHARE = 30.0, 0.01
# With fewer edges an account is at the top by chance.
_FEWEST_TOP_EDGES = 3

Drivers = tuple[Driver, ...]


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Drivers, Drivers]:
    """The drivers, ranked by the G statistic of each account's count either side of `cut`; and the top accounts."""
    if not 0 < cut < len(sources):
        return (), ()
    sides = (_Accounts(targets, cut, "target"), _Accounts(sources, cut, "source"))
    ranked = sorted((pair for side in sides for pair in side.movers()), key=lambda pair: -pair[0])
    drivers = tuple(driver for _, driver in ranked if driver.notable)[:_MOST_DRIVERS]
    return drivers, tuple(account for side in sides for account in side.top())


class _Accounts:
    """The accounts at one end of the edges. Ties go to the one that was seen first."""

    def __init__(self, ends: Ids, cut: int, role: Literal["source", "target"]) -> None:
        self.edges, self.cut, self.role = len(ends), cut, role
        self.nodes, self.before, self.after = count_by_first_appearance(ends, cut)
        places, statistics = _clear(self.before, self.after, cut, len(ends))
        self.clear = dict(zip(places.tolist(), statistics.tolist(), strict=True))

    def movers(self) -> list[tuple[float, Driver]]:
        order = sorted(self.clear, key=self.clear.__getitem__, reverse=True)[:_MOST_DRIVERS]
        return [(self.clear[k], self._driver(k)) for k in order]

    def top(self) -> list[Driver]:
        """The largest after the cut, and then those that were the largest before it."""
        rows = (k for side in (self.after, self.before) for k in largest(side, _MOST_TOP, _FEWEST_TOP_EDGES).tolist())
        return [self._driver(k) for k in dict.fromkeys(rows)]

    def _driver(self, k: int) -> Driver:
        before, after = self.before.item(k), self.after.item(k)
        old, new = before / self.cut, after / (self.edges - self.cut)
        notable = k in self.clear and abs(new - old) >= _NOTABLE_SHARE
        return Driver(self.nodes.item(k), self.role, old, new, after, notable)


@kernel
def _clear(earlier: Ints, later: Ints, cut: int, edges: int) -> tuple[Ints, Floats]:
    """The accounts whose statistic is notable, and those statistics."""
    places, statistics, found = np.empty(len(later), np.int64), np.empty(len(later)), 0
    # An edge adds most when its account has none on the other side.
    early, late = 2 * log(edges / cut), 2 * log(edges / (edges - cut))
    for k in range(len(later)):
        before, after = earlier[k], later[k]
        if before * early + after * late > _NOTABLE_STATISTIC:
            pooled = (before + after) / edges
            statistic = before * log(max(before, 1) / cut / pooled) + after * log(
                max(after, 1) / (edges - cut) / pooled
            )
            places[found], statistics[found] = k, 2 * statistic
            found += 2 * statistic > _NOTABLE_STATISTIC
    return places[:found], statistics[:found]
