"""The accounts whose share of the edges moved most across a change."""

from typing import Literal

import numpy as np
from scipy.special import xlogy

from shiftwatch.core.arrays import Ids
from shiftwatch.core.results import Driver

_MOST = 3
# Among very many accounts some move by chance. A notable one is far past that, and has a visible share.
_NOTABLE_STATISTIC, _NOTABLE_SHARE = 30.0, 0.01


def edge_drivers(sources: Ids, targets: Ids, cut: int) -> tuple[Driver, ...]:
    """Ranked by the G statistic of each account's count before and after `cut`."""
    ranked = _movers(targets, cut, "target") + _movers(sources, cut, "source")
    ranked.sort(key=lambda pair: -pair[0])
    return tuple(driver for _, driver in ranked[:_MOST])


def _movers(ends: Ids, cut: int, role: Literal["source", "target"]) -> list[tuple[float, Driver]]:
    nodes, first_seen, of_edge = np.unique(ends, return_index=True, return_inverse=True)
    before, after = (np.bincount(part, minlength=len(nodes)) for part in (of_edge[:cut], of_edge[cut:]))
    old, new, pooled = before / cut, after / (len(ends) - cut), (before + after) / len(ends)
    statistics = 2 * (xlogy(before, old / pooled) + xlogy(after, new / pooled))
    movers = []
    for k in np.lexsort((first_seen, -statistics))[:_MOST]:
        notable = statistics[k] > _NOTABLE_STATISTIC and abs(new[k] - old[k]) >= _NOTABLE_SHARE
        driver = Driver(int(nodes[k]), role, float(old[k]), float(new[k]), int(after[k]), bool(notable))
        movers.append((float(statistics[k]), driver))
    return movers
