"""The accounts whose share of the edges moved most across a change, and those with the largest shares."""

from typing import Literal

import numpy as np
from scipy.special import xlogy

from shiftwatch.core.arrays import Ids
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.results import Driver

_MOST_DRIVERS = _MOST_TOP = 3
# Among very many accounts some move by chance. A driver is far past that, and has a visible share.
_NOTABLE_STATISTIC, _NOTABLE_SHARE = 30.0, 0.01
# With fewer edges an account is at the top by chance.
_FEWEST_TOP_EDGES = 3
# Shares are compared over this many edges either side of a change, at most.
_WINDOW = 20_000

Drivers = tuple[Driver, ...]


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Drivers, Drivers]:
    """The drivers, ranked by the G statistic of each account's count either side of `cut`; and the top accounts."""
    if not 0 < cut < len(sources):
        return (), ()
    sides = (_Accounts(targets, cut, "target"), _Accounts(sources, cut, "source"))
    ranked = sorted((pair for side in sides for pair in side.movers()), key=lambda pair: -pair[0])
    drivers = tuple(driver for _, driver in ranked if driver.notable)[:_MOST_DRIVERS]
    return drivers, tuple(account for side in sides for account in side.top())


def movers(ledger: Ledger, cut: int, now: int, start: int = 0, end: int | None = None) -> tuple[Drivers, Drivers]:
    """The same, from the edges in a ledger that lie near the cut, and between `start` and `end`."""
    low, high = max(cut - _WINDOW, start, ledger.floor(now)), min(cut + _WINDOW, end or now)
    if low >= cut:
        return (), ()
    return edge_drivers(ledger.get("first", low, high), ledger.get("second", low, high), cut - low)


def top_accounts(ledger: Ledger, cut: int, now: int) -> Drivers:
    """Against a few times as many edges before the cut as there are after it."""
    return movers(ledger, cut, now, cut - max(4 * (now - cut), 2000))[1]


class _Accounts:
    """The accounts at one end of the edges. Ties go to the one that was seen first."""

    def __init__(self, ends: Ids, cut: int, role: Literal["source", "target"]) -> None:
        self.role = role
        self.nodes, self.first_seen, of_edge = np.unique(ends, return_index=True, return_inverse=True)
        self.before, self.after = (np.bincount(part, minlength=len(self.nodes)) for part in np.split(of_edge, [cut]))
        self.old, self.new = self.before / cut, self.after / (len(ends) - cut)
        pooled = (self.before + self.after) / len(ends)
        self.statistics = 2 * (xlogy(self.before, self.old / pooled) + xlogy(self.after, self.new / pooled))

    def movers(self) -> list[tuple[float, Driver]]:
        order = np.lexsort((self.first_seen, -self.statistics))[:_MOST_DRIVERS]
        return [(float(self.statistics[k]), self._driver(k)) for k in order]

    def top(self) -> list[Driver]:
        """The largest after the cut, and then those that were the largest before it."""
        rows: list[int] = []
        for counts in (self.after, self.before):
            busy = np.flatnonzero(counts >= _FEWEST_TOP_EDGES)
            rows += busy[np.lexsort((self.first_seen[busy], -counts[busy]))[:_MOST_TOP]].tolist()
        return [self._driver(k) for k in dict.fromkeys(rows)]

    def _driver(self, k: int) -> Driver:
        old, new = float(self.old[k]), float(self.new[k])
        notable = self.statistics[k] > _NOTABLE_STATISTIC and abs(new - old) >= _NOTABLE_SHARE
        return Driver(int(self.nodes[k]), self.role, old, new, int(self.after[k]), bool(notable))
