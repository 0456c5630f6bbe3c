"""Scores the signal `group` on rings that are planted in a real stream of edges, and on that stream shuffled."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.field.running import Columns, cut, read, watched

RINGS = {
    "all of 20": {"size": 20, "turnout": 20},
    "20 of 50": {"size": 50, "turnout": 20},
    "50 of 200": {"size": 200, "turnout": 50},
    "real accounts": {"size": 50, "turnout": 20, "real": True},
    "slow": {"size": 50, "turnout": 20, "seconds": 3600},
    "one target": {"size": 50, "turnout": 20, "one_target": True},
}
HEADER = ["Stream", "Groups", "Tight", "Shuffled", "Rings named in time", "With most members"]
_ROUNDS, _ROUNDS_IN_TIME = 30, 12
_PLANTED_EDGES = 35_000
"""Rings are planted in this number of a stream's first edges."""


def with_ring(
    edges: Columns,
    rng: np.random.Generator,
    size: int,
    turnout: int,
    seconds: int = 60,
    real: bool = False,
    one_target: bool = False,
) -> tuple[Columns, set[int], int]:
    """Adds rounds in which `turnout` of a ring act on a target. Returns the edges, the ring and its deadline.

    A `real` ring is made of the stream's own accounts, and acts on targets that others are acting on.
    """
    places = 4000 + np.cumsum(rng.integers(400, 1200, _ROUNDS))
    unused = max(edges["source"].max(), edges["target"].max()) + 1
    ring = rng.choice(np.unique(edges["source"]), size, replace=False) if real else unused + np.arange(size)
    targets = edges["target"][places] if real else unused + size + np.arange(_ROUNDS) * (not one_target)
    added = {
        "source": np.concatenate([rng.permutation(ring)[:turnout] for _ in places]),
        "target": np.repeat(targets, turnout),
        "time": np.repeat(edges["time"][places], turnout) + rng.integers(0, seconds, _ROUNDS * turnout),
    }
    order = np.argsort(np.r_[edges["time"], added["time"]], kind="stable")
    merged = {name: np.r_[edges[name], added[name]][order] for name in added}
    deadline = np.searchsorted(merged["time"], edges["time"][places[_ROUNDS_IN_TIME - 1]] + seconds, "right")
    return merged, set(ring.tolist()), int(deadline)


def group_alerts(edges: Columns) -> list[dict]:
    return [json.loads(line.text) for line in watched(edges, signals="group").lines if line.type != "segment"]


def score(path: Path) -> tuple[Counter, list[float]]:
    edges, rng = read(path, "source", "target"), np.random.default_rng(0)
    found, shuffled = group_alerts(edges), group_alerts(edges | {"source": rng.permutation(edges["source"])})
    counts = Counter(
        groups=len({alert["incident"] for alert in found}),
        tight=len({alert["incident"] for alert in found if alert["severity"] == "warning"}),
        shuffled=len({alert["incident"] for alert in shuffled}),
    )
    for shape in RINGS.values():
        planted, ring, deadline = with_ring(cut(edges, _PLANTED_EDGES), rng, **shape)
        named = [(alert, ring & set(map(int, alert["members"]))) for alert in group_alerts(planted)]
        named = [(alert, own) for alert, own in named if len(own) >= max(5, len(alert["members"]) / 2)]
        counts.update(
            rings=1,
            in_time=any(alert["detected_index"] <= deadline for alert, _ in named),
            most=len(set().union(*(own for _, own in named))) >= 0.8 * len(ring),
        )
    return counts, []


def row(name: str, counts: Counter, _: list[float]) -> list[object]:
    rings = (f"{counts[column]}/{counts['rings']}" for column in ("in_time", "most"))
    return [name, counts["groups"], counts["tight"], counts["shuffled"], *rings]
