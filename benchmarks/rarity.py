"""Checks that a rarity means what it says, on long bursty streams in which nothing changes."""

import json
from collections.abc import Iterator

import numpy as np

from benchmarks.field.running import Columns, watched
from benchmarks.traffic import population, rhythmic_times
from shiftwatch.core.units import DAY_SECONDS

DAYS = (1, 3, 7, 30)
HEADER = ["Bursts", "Edges a day", "Days", *(f"Rarer than {days} d" for days in DAYS)]


def bursty_stream(days: int, per_hour: float, surges: float, bursts: float, seed: int) -> Columns:
    """A stream with these daily numbers of surges and of single accounts' bursts. Their sizes have Pareto tails."""
    rng, factors = np.random.default_rng(seed), np.ones(days * 1440)
    for start in rng.integers(0, len(factors), rng.poisson(surges * days)):
        factors[start : start + rng.choice([5, 20, 90])] += 3 * min(rng.pareto(2) + 1, 50)
    times = rhythmic_times(days, per_hour, seed, lambda _: factors)
    ends = population(len(times), 20_000, seed)
    for number, start in enumerate(rng.integers(0, len(times), rng.poisson(bursts * days))):
        size, share = int(min(30 * (rng.pareto(1.5) + 1), 3000)), rng.uniform(0.05, 0.4)
        own = start + np.cumsum(rng.geometric(share, size))
        ends[int(number % 3 > 0)][own[own < len(times)]] = 100_000 + number
    return {"source": ends[0], "target": ends[1], "time": times}


def alerts_per_period(alerts: list[dict], days: int) -> dict[int, float]:
    """For each rarity in `DAYS`: the alerts that were rarer, divided by the number that it promises."""
    rarest: dict[str, float] = {}
    for alert in alerts:
        own = alert.get("revises", alert["id"])
        rarest[own] = max(rarest.get(own, 0), alert["rarity"]["seconds"] / DAY_SECONDS)
    return {period: sum(rarity > period for rarity in rarest.values()) * period / days for period in DAYS}


def table_rows(days: int) -> Iterator[list[object]]:
    streams = {"Surges": (4, 0, 250), "Accounts": (0, 6, 250), "Both": (3, 6, 250), "Both, busier": (3, 12, 1000)}
    for seed, (name, (surges, bursts, per_hour)) in enumerate(streams.items()):
        stream = bursty_stream(days, per_hour, surges, bursts, seed)
        alerts = [json.loads(line.text) for line in watched(stream).lines if line.type != "segment"]
        ratios = (f"{ratio:.2f}" for ratio in alerts_per_period(alerts, days).values())
        yield [name, f"{round(len(stream['time']) / days, -2):,.0f}", days, *ratios]
