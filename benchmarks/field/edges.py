"""What the monitor makes of one real stream of edges. Every label comes from a rule here."""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.field.running import Columns, changepoints, cut, first_warnings, read, watched
from benchmarks.traffic import with_account

HEADER = ["Stream", "Edges", "Alerts", "Warnings", "Shuffled", "Take-offs", "Surges", "Campaigns", "Floods", "Delay"]
_IN_TIME, _PLANTINGS = 500, 8


def take_offs(edges: Columns) -> dict[int, int]:
    """Accounts that had under 1% of 10,000 edges, and then a fifth of 1,000 from 100 senders; and where."""
    found = {}
    for account in np.flatnonzero(np.bincount(edges["target"]) >= 200):
        own = np.flatnonzero(edges["target"] == account)
        ahead = np.searchsorted(own, own + 1000) - np.arange(len(own))
        behind = np.arange(len(own)) - np.searchsorted(own, own - 10_000)
        for k in sorted(np.flatnonzero((ahead >= 200) & (behind < 100) & (own > 5000)), key=lambda k: -ahead[k]):
            if len(set(edges["source"][own[k : k + ahead[k]]])) >= 100:
                found[int(account)] = int(own[k])
                break
    return found


def rushes(edges: Columns) -> list[float]:
    """Hours with 150 acts, and three times both the usual daily peak and the same hour yesterday. One a day at most."""
    acts = np.unique(np.c_[edges["source"], edges["time"]], axis=0)[:, 1]
    first = acts.min() // 3600
    hourly, found = np.bincount((acts // 3600 - first).astype(int)), []
    for hour in np.flatnonzero(hourly >= 150):
        days = min(hour // 24, 14)
        if days < 3 or hourly[:hour].sum() < 2000 or (found and hour - found[-1] <= 24):
            continue
        usual = np.median(hourly[hour - 24 * days : hour].reshape(days, 24).max(axis=1))
        found += [hour] if hourly[hour] >= 3 * max(usual, hourly[hour - 24]) else []
    return [3600 * (first + hour) for hour in found]


def delay(alerts: list[dict], account: int, start: int, early: int = 0) -> float:
    naming = (a["detected_index"] - start for a in alerts if str(account) in [d["name"] for d in a["drivers"]])
    return min((edges for edges in naming if edges >= -early), default=np.inf)


def planted_delays(edges: Columns, end: str) -> list[float]:
    """A new account takes a fifth of the edges at this end."""
    delays, account = [], len(edges["time"]) * 2
    for start in np.linspace(12_000, min(len(edges["time"]) - 2000, 150_000), _PLANTINGS).astype(int):
        part = cut(edges, start + 2000)
        part[end] = with_account(part[end], account, start, start + 2000, 0.2, start)
        delays.append(delay(changepoints(watched(part)), account, start))
    return delays


def score(path: Path) -> tuple[Counter, list[float]]:
    edges, rng = read(path, "source", "target"), np.random.default_rng(0)
    alerts, count = changepoints(applied := watched(edges)), len(edges["time"])
    order, times = rng.permutation(count), np.sort(rng.uniform(edges["time"][0], edges["time"][-1], count)).round(3)
    shuffled = changepoints(
        watched({"source": edges["source"][order], "target": edges["target"][order], "time": times})
    )
    raised = edges["time"][[alert["detected_index"] - 1 for alert in alerts]]
    hits = {
        "take-offs": [delay(alerts, account, start, 1000) <= _IN_TIME for account, start in take_offs(edges).items()],
        "rushes": [((hour - 7200 <= raised) & (raised <= hour + 3600)).any() for hour in rushes(edges)],
    }
    delays = {"campaigns": planted_delays(edges, "target"), "floods": planted_delays(edges, "source")}
    hits |= {name: [each <= _IN_TIME for each in own] for name, own in delays.items()}
    counts = Counter(edges=count, alerts=len(alerts), warnings=len(first_warnings(applied)), shuffled=len(shuffled))
    for name, own in hits.items():
        counts.update({name: int(sum(own)), f"all {name}": len(own)})
    return counts, delays["campaigns"] + delays["floods"]


def row(name: str, counts: Counter, delays: list[float]) -> list[object]:
    found = (f"{counts[kind]}/{counts[f'all {kind}']}" for kind in ("take-offs", "rushes", "campaigns", "floods"))
    raised = (counts[column] for column in ("alerts", "warnings", "shuffled"))
    return [name, f"{counts['edges']:,}", *raised, *found, f"{np.median(delays):.0f}"]
