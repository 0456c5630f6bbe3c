"""Many small streams."""

import time
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, resident_megabytes, wait_for
from benchmarks.speed import seconds
from benchmarks.speed.processes import run as command
from benchmarks.tables import table
from benchmarks.traffic import MONDAY, population


def tagged(file: Path, tags: np.ndarray) -> Path:
    sources, targets = population(len(tags), 50_000, seed=0)
    columns = {"source": sources, "target": targets, "hashtag": tags, "time": MONDAY + np.arange(len(tags)) // 3}
    pyarrow.csv.write_csv(pa.table(columns), file)
    return file


def _zipf(count: int, tags: int) -> np.ndarray:
    return ((tags + 1) ** np.random.default_rng(0).random(count)).astype(np.int64)


def run(scale: float, folder: Path) -> list[str]:
    file, by_tag = tagged(folder / "posts.csv", tags := _zipf(300_000, 36_000)), ["--map", "stream=hashtag"]
    one, many = (seconds(partial(command, SHIFTWATCH, "watch", file, *flags)) for flags in ([], by_tag))
    rows = [[f"300,000 posts under {len(np.unique(tags)):,} tags", f"{many:.1f} s, and {one:.1f} s as one stream"]]

    count, url = int(scale * 10**6), f"127.0.0.1:{free_port()}"
    tags = np.random.default_rng(1).permutation(np.append(np.arange(1, count + 1), _zipf(4 * count, count)))
    follow = [SHIFTWATCH, "watch", tagged(file, tags), *by_tag, "--follow", "--state", "state", "--listen", url]
    with Process(follow, folder / "monitor") as monitor, httpx.Client(base_url=f"http://{url}", timeout=60) as client:
        began = time.perf_counter()
        wait_for(lambda: _accepted(client) == len(tags) or time.sleep(2), "the file", 900)
        taken, peak = time.perf_counter() - began, resident_megabytes(monitor.child.pid, peak=True)
        rows.append(
            [f"{len(tags):,} posts under {count:,} tags, with `--state`", f"{taken:.0f} s, peak memory {peak:,.0f} MB"]
        )
        for what, path in (
            ("Its front page", "/v1/_front"),
            ("A search", "/v1/_front?search=777"),
            ("`/metrics`", "/metrics"),
        ):
            time.sleep(10)
            first = seconds(lambda: client.get(path).raise_for_status(), 1)  # noqa: B023
            rows.append([what, f"{first:.2f} s, {len(client.get(path).content) / 1000:,.0f} kB"])
    table("Many small streams", ["Work", "Measured"], rows)
    return ["many tags take over three times as long"] * (many > 3 * one) + ["over 2 GB"] * (peak > 2048)


def _accepted(client: httpx.Client) -> float:
    return float(client.get("/metrics").text.partition("\nshiftwatch_events_accepted_total ")[2].split()[0])
