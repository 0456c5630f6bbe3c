"""Simulated traffic with a rhythm, for benchmarks and tests. Times are seconds from a Monday's midnight."""

from collections.abc import Callable

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ids, Ints
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS

MONDAY = 1_704_067_200
_GOLDEN = (5**0.5 - 1) / 2


def rhythmic_times(
    days: float, per_hour: float, seed: int, factor: Callable[[Floats], Floats] = np.ones_like
) -> Floats:
    """Afternoons are nine times as busy as nights, and weekdays twice as busy as weekends. `factor` takes days."""
    rng, starts = np.random.default_rng(seed), np.arange(0, days * DAY_SECONDS, 60.0)
    rates = (1 - 0.8 * np.cos(2 * np.pi * (starts - 3 * HOUR_SECONDS) / DAY_SECONDS)) * np.where(
        starts // DAY_SECONDS % 7 < 5, 1.0, 0.5
    )
    minutes = np.repeat(starts, rng.poisson(per_hour / 60 * rates * factor(starts / DAY_SECONDS)))
    return MONDAY + np.sort(minutes + 60 * rng.random(len(minutes)))


def population(events: int, accounts: int, seed: int) -> tuple[Ids, Ids]:
    """Edges among a fixed set of accounts whose activity follows Zipf's law. Nothing changes."""
    rng, weights = np.random.default_rng(seed), np.cumsum(1 / np.arange(10, accounts + 10))
    sources, targets = np.searchsorted(weights, weights[-1] * rng.random((2, events))).astype(np.int32)
    return sources, rng.permutation(accounts).astype(np.int32)[targets]


def with_account(ends: Ids, account: int, start: int, end: int, share: float, seed: int = 0) -> Ids:
    """The account takes this share of the edges between two positions."""
    ends = ends.copy()
    ends[start:end][np.random.default_rng(seed).random(len(ends[start:end])) < share] = account
    return ends


def churning(seconds: Floats, places: int, life: float, rng: np.random.Generator, lasting: int = 1000) -> Ints:
    """An account for each event. Activity follows Zipf's law over places, each of which changes hands every `life`
    days, at a time of its own. The busiest are `lasting`, since a newcomer there would be a real take-off."""
    place = (10 * (1 + places / 10) ** rng.random(len(seconds)) - 10).astype(np.int64)
    holder = ((seconds - MONDAY) / (life * DAY_SECONDS) + place * _GOLDEN % 1).astype(np.int64)
    return place + places * holder * (place >= lasting)
