"""A year of edges in which accounts and streams come and go, and nothing changes. So every alert is false.

The monitor follows a file that is replaced each week. It is killed in the middle of some weeks, and once comes back
with another budget.
"""

import json
import signal
import time
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, resident_megabytes, wait_for
from benchmarks.tables import table
from benchmarks.traffic import churning, rhythmic_times
from shiftwatch.core.units import DAY_SECONDS

EDGES, WEEKS, LASTING_STREAMS = 210_000_000, 52, 8
_BUDGETS, _NEW_BUDGET_WEEK, _KILL_WEEKS = (10_000_000, 2_000_000), 20, (7, 20, 31, 44)
# This part of the edges are under tags, of which so many are in use at a time, each for so many days.
_TAGGED, _TAGS, _TAG_DAYS = 0.02, 20_000, 10
_PLACES, _ACCOUNT_DAYS = 300_000, 20
# The last quarter may differ from the one before by this much. Speed varies more on its own.
_LEVEL = {"Memory, MB": 0.1, "Snapshot, MB": 0.1, "Edges a second": 0.25}


def write_week(week: int, scale: float, file: Path) -> tuple[int, int]:
    """Returns how many edges it has, and how many are in the first stream, which has the last."""
    rng, per_hour = np.random.default_rng([1, week]), scale * EDGES / WEEKS / 24 / 6
    seconds = rhythmic_times(7, per_hour, week) + 7 * DAY_SECONDS * week
    tags = LASTING_STREAMS + churning(seconds, int(scale * _TAGS), _TAG_DAYS, rng, lasting=0)
    streams = np.where(rng.random(len(seconds)) < _TAGGED, tags, rng.integers(0, LASTING_STREAMS, len(seconds)))
    streams[-1] = 0
    sources, targets = (churning(seconds, int(scale * _PLACES), _ACCOUNT_DAYS, rng) for _ in range(2))
    columns = {"source": sources, "target": targets, "stream": streams, "time": (1000 * seconds).astype(np.int64)}
    pyarrow.csv.write_csv(pa.table(columns), file)
    return len(seconds), int((streams == 0).sum())


def run(scale: float, folder: Path) -> list[str]:
    feed, coming, url = folder / "feed.csv", folder / "coming.csv", f"127.0.0.1:{free_port()}"
    feed.touch()
    command = [SHIFTWATCH, "watch", feed, "--follow", "--state", "state", "--listen", url, "--sink", "alerts.jsonl"]
    command += ["--forget-after", "30d", "--false-alarm-every", _BUDGETS[0]]

    def seen() -> int:
        listed = client.get("/v1/streams", params={"limit": 1}).json()["streams"]
        return listed[0]["events"] if listed else 0

    weeks, expected, allowed = [], 0, 0.0
    with Process(command, folder / "monitor") as monitor, httpx.Client(base_url=f"http://{url}", timeout=60) as client:
        for week in range(WEEKS):
            edges, first = write_week(week, scale, coming)
            coming.replace(feed)
            began, expected = time.perf_counter(), expected + first
            if week in _KILL_WEEKS:
                wait_for(lambda: seen() > expected - first / 2, "the middle of the week")  # noqa: B023
                # The state then knows the new file.
                wait_for(
                    lambda: "\nshiftwatch_checkpoint_age_seconds 0.0" in client.get("/metrics").text, "a checkpoint"
                )
                monitor.stop(signal.SIGKILL)
                monitor.command[-1] = str(_BUDGETS[week >= _NEW_BUDGET_WEEK])
                monitor.start()
            wait_for(lambda: seen() >= expected or time.sleep(0.2), f"week {week}", 300)  # noqa: B023
            taken, allowed = time.perf_counter() - began, allowed + edges / _BUDGETS[week >= _NEW_BUDGET_WEEK]
            snapshots = sorted((folder / "state").glob("snapshot-*"))
            size = snapshots[-1].stat().st_size / 2**20 if snapshots else 0.0
            whole = sum(file.stat().st_size for file in (folder / "state").iterdir()) / 2**20
            streams = client.get("/v1/streams", params={"limit": 1}).json()["total"]
            weeks.append((edges, streams, resident_megabytes(monitor.child.pid), size, whole, edges / taken))
        counted = seen()
        monitor.stop()
    alerts = [r for r in map(json.loads, (folder / "alerts.jsonl").open()) if r["type"] == "changepoint"]
    quarters = np.median(np.reshape(weeks, (4, WEEKS // 4, -1)), axis=1)[:, 1:].T
    figures = dict(
        zip(["Streams", "Memory, MB", "Snapshot, MB", "State folder, MB", "Edges a second"], quarters, strict=True)
    )
    total = sum(week[0] for week in weeks)
    title = f"{total:,} edges, {len(_KILL_WEEKS)} kills: {len(alerts)} false alarms, of {allowed:.0f} allowed"
    table(
        title,
        ["Median of the weeks in quarter", *"1234"],
        ([name, *(f"{v:,.0f}" for v in row)] for name, row in figures.items()),
    )
    faults = [
        f"{name} is not level" for name, most in _LEVEL.items() if abs(figures[name][3] / figures[name][2] - 1) > most
    ]
    faults += [f"{counted:,} edges were counted of {expected:,}"] * (counted != expected)
    faults += ["an alert came twice"] * (len({alert["id"] for alert in alerts}) < len(alerts))
    return faults + ["the false alarms are over the budget"] * (len(alerts) > allowed + 2 * allowed**0.5)
