"""Many finished streams beside a live one; and a feed of ever new accounts and streams, under a limit on memory."""

import signal
import time
from collections.abc import Iterator
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa

from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, resident_megabytes, wait_for
from benchmarks.tables import table
from benchmarks.traffic import MONDAY, population
from shiftwatch.monitor.commands.simulate import json_lines

_EDGES = 400
_STREAMS_PER_POST = 10
_LIVE_SECONDS = 60
_MAX_MEMORY_MB = 1000
_LENGTH_RATIO = 10
"""The endless feed runs for this multiple of the events that it took to reach the limit."""


def _finished(number: int) -> bytes:
    """A stream's edges, over the last few seconds."""
    sources, targets = population(_EDGES, 1000, seed=number)
    times = (1000 * time.time() - 10 * np.arange(_EDGES)[::-1]).astype(np.int64)
    columns = {"source": sources, "target": targets, "time": times, "stream": pa.repeat(f"tag {number}", _EDGES)}
    return json_lines(pa.record_batch(columns))


def _live_post(client: httpx.Client) -> float:
    """Posts one edge, and returns the seconds until it was durable."""
    began = time.perf_counter()
    edge = {"source": "a", "target": "b", "time": time.time(), "stream": "live"}
    client.post("/v1/events", json=edge).raise_for_status()
    return time.perf_counter() - began


def _ready(client: httpx.Client) -> bool:
    return client.get("/readyz").is_success


def finished_streams(scale: float, folder: Path) -> list[str]:
    count = int(scale * 20_000)
    address = f"127.0.0.1:{free_port()}"
    command = [SHIFTWATCH, "serve", "--state", folder / "state", "--listen", address]
    with (
        Process(command, folder / "monitor") as monitor,
        httpx.Client(base_url=f"http://{address}", timeout=60) as client,
    ):
        wait_for(lambda: _ready(client), "the monitor")
        while_loading = []
        for first in range(0, count, _STREAMS_PER_POST):
            body = b"".join(map(_finished, range(first, first + _STREAMS_PER_POST)))
            client.post("/v1/events", content=body).raise_for_status()
            while_loading.append(_live_post(client))
        afterwards = []
        deadline = time.monotonic() + max(scale * _LIVE_SECONDS, 10)
        while time.monotonic() < deadline:
            afterwards.append(_live_post(client))
            time.sleep(0.05)
        peak = resident_megabytes(monitor.child.pid, peak=True)
        monitor.stop(signal.SIGKILL)
        began = time.perf_counter()
        monitor.start()
        wait_for(lambda: _ready(client), "the restart")
        restart = time.perf_counter() - began
        afterwards += [_live_post(client) for _ in range(20)]
        peak = max(peak, resident_megabytes(monitor.child.pid, peak=True))
        assert client.get("/v1/streams").json()["total"] == count + 1
    rows = [
        ["Peak memory", f"{peak:,.0f} MB"],
        ["Slowest live post, while they are sent", f"{max(while_loading):.2f} s"],
        ["Slowest live post, afterwards", f"{max(afterwards):.2f} s"],
        ["From kill -9 to ready, with the start", f"{restart:.1f} s"],
    ]
    table(f"{count:,} finished streams of {_EDGES} edges", ["Measure", "Measured"], rows)
    limits = {"memory": peak > 1200, "delay": max(while_loading + afterwards) > 0.5, "restart": restart > 5}
    return [f"finished streams: too much {name}" for name, is_over in limits.items() if is_over]


def _endless() -> Iterator[tuple[int, bytes]]:
    """Yields posts and their sizes. Most edges are between new accounts of one stream, and the rest of new streams."""
    for post in range(10**9):
        names = 10**12 + 40_000 * post + np.arange(40_000)
        times = MONDAY + 100 * post + np.arange(20_000) // 200
        lasting = pa.record_batch({"source": names[::2], "target": names[1::2], "time": times})
        passing = (lasting[:_EDGES].append_column("stream", pa.repeat(f"tag {post} {k}", _EDGES)) for k in range(5))
        yield len(lasting) + 5 * _EDGES, b"".join(map(json_lines, [lasting, *passing]))


def endless_feed(scale: float, folder: Path) -> list[str]:
    address = f"127.0.0.1:{free_port()}"
    limit = _MAX_MEMORY_MB if scale == 1 else _MAX_MEMORY_MB // 2
    command = [SHIFTWATCH, "serve", "--state", folder / "state", "--listen", address, "--max-memory", limit]
    with (
        Process(command, folder / "monitor") as monitor,
        httpx.Client(base_url=f"http://{address}", timeout=60) as client,
    ):
        wait_for(lambda: _ready(client), "the monitor")
        sent = 0
        reached = None
        for edges, body in _endless():
            assert client.post("/v1/events", content=body).json()["accepted"] == edges
            sent += edges
            if not reached and "idle longest" in monitor.err:
                reached = sent
            if reached and sent >= _LENGTH_RATIO * reached:
                break
        peak = resident_megabytes(monitor.child.pid, peak=True)
        forgotten = client.get("/v1/status").json()["forgotten"]
        alerts = len(client.get("/v1/alerts").json()["alerts"])
    rows = [
        ["Edges when it began to forget", f"{reached:,}"],
        ["Edges in all", f"{sent:,}"],
        ["Forgotten", f"{forgotten.get('names', 0):,} accounts, {forgotten.get('streams', 0):,} streams"],
        ["Alerts", f"{alerts:,}"],
        ["Peak memory", f"{peak:,.0f} MB"],
    ]
    table(f"Ever new accounts and streams, under `--max-memory {limit}`", ["Measure", "Measured"], rows)
    return ["the endless feed passed its limit"] if peak > limit else []
