"""Intervals for the ranks in a fitted table."""

import numpy as np

from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Strengths

_DRAWS = (40, 2000)
"""The fewest and the most tables that are drawn."""
_MAX_VALUES = 2_000_000


def rank_intervals(strengths: Strengths, names: NameTable) -> dict[str, dict[str, int]]:
    """Each competitor's rank, with the range that it has in 95% of tables drawn from the strengths' errors."""
    count = len(strengths.teams)
    draws = int(np.clip(_MAX_VALUES // max(count, 1), *_DRAWS))
    tables = np.random.default_rng(0).normal(strengths.values, strengths.errors, (draws, count))
    ranks = 1 + np.argsort(np.argsort(-tables, axis=1), axis=1)
    lows, highs = np.quantile(ranks, [0.025, 0.975], axis=0, method="inverted_cdf").tolist()
    return {
        names[strengths.teams[k]]: {"value": rank, "low": min(lows[k], rank), "high": max(highs[k], rank)}
        for rank, k in enumerate(strengths.order.tolist(), 1)
    }
