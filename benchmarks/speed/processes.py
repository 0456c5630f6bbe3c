"""Whole processes."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.field import DATA
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, uncompiled
from benchmarks.speed import Row, rates, seconds

_REFRESH_SECONDS = 1.5
_ARROW = """
import sys, pyarrow as pa, pyarrow.csv
table = pyarrow.csv.read_csv(sys.argv[1])
pa.chunked_array(table["source"].chunks + table["target"].chunks).dictionary_encode()
"""
# A child's peak includes what it inherits when it is forked, so a small parent does the measuring.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(*command: object, **options: object) -> bytes:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options).stdout


def peak_megabytes(*arguments: object) -> float:
    return int(run(sys.executable, "-c", _PEAK, SHIFTWATCH, *arguments)) / 1024


def _watched_seconds(file: Path, stream: str, looking: bool) -> float:
    """With `looking`, the overview and one stream's page are open, and ask what they would ask in a browser."""
    address, began = f"127.0.0.1:{free_port()}", time.perf_counter()
    paths = ["streams?limit=50&order=changed", "status", "_feed?limit=8", f"_stream?name={stream}"] * looking
    command = [SHIFTWATCH, "watch", file, "--listen", address]
    with Process(command, file.with_name("watched")) as monitor, httpx.Client() as client:
        while monitor.child.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                monitor.child.wait(_REFRESH_SECONDS)
            with suppress(httpx.TransportError):
                for path in paths:
                    client.get(f"http://{address}/v1/{path}")
        assert monitor.child.returncode == 0, monitor.err
    return time.perf_counter() - began


def _looking_row(work: str, file: Path, stream: str, events: int) -> Row:
    """The runs take turns, so that a slow spell of the machine falls on both."""
    taken = np.median([[_watched_seconds(file, stream, looking) for looking in (True, False)] for _ in range(3)], 0)
    return rates(work, events / taken[0], "nobody looking", events / taken[1])


def _closed_network(file: Path, events: int, streams: int = 1, timed: bool = False) -> Path:
    """Edges among a thousand nodes. With `timed`, each stream has one a second."""
    (sources, targets), numbers = np.random.default_rng(0).integers(0, 1000, (2, events)), np.arange(events)
    columns = {"source": sources, "target": targets, "stream": numbers % streams}
    pyarrow.csv.write_csv(pa.table(columns | ({"time": 10**9 + numbers // streams} if timed else {})), file)
    return file


def rows(events: int, folder: Path) -> Iterator[Row]:
    large, small = folder / "large.csv", folder / "small.csv"
    run(SHIFTWATCH, "simulate", "directed", "--events", events, "--output", large)
    run(SHIFTWATCH, "simulate", "directed", "--events", 1000, "--output", small)
    arrow = events / seconds(lambda: run(sys.executable, "-c", _ARROW, large))
    ours = events / seconds(lambda: run(SHIFTWATCH, "watch", large))
    yield rates(f"{events:,} edges, CSV to alerts", ours, "pyarrow reading and encoding", arrow)
    kept = events / seconds(lambda: run(SHIFTWATCH, "watch", large, "--state", folder / str(time.time())), 1)
    yield rates("The same with `--state`", kept, "without", ours)
    yield _looking_row("The same with the dashboard open", large, "default", events)
    many_streams = _closed_network(folder / "many.csv", 2_000_000, 1000)
    yield _looking_row("1,000 streams with the dashboard open", many_streams, "0", 2_000_000)

    flat = [peak_megabytes("watch", _closed_network(folder / "closed.csv", count)) for count in (events // 5, events)]
    yield ["Peak memory when no nodes are added", f"{flat[1]:.0f} MB", f"a fifth of the events: {flat[0]:.0f} MB", ""]
    per_node = (peak_megabytes("watch", large) - flat[1]) * 2**20 / (events / 2)
    yield [f"Peak memory per node, {events // 2:,} nodes", f"{per_node:.0f} bytes", "", ""]
    many = peak_megabytes("watch", many_streams)
    yield ["Peak memory, 1,000 streams of 2,000 edges", f"{many:.0f} MB", "", ""]
    timed = peak_megabytes("watch", _closed_network(folder / "timed.csv", 2_000_000, 1000, timed=True))
    yield ["The same with times", f"{timed:.0f} MB", "", ""]

    yield ["`--help`", f"{seconds(lambda: run(SHIFTWATCH, '--help'), 9):.2f} s", "", ""]
    yield from _start_rows(small, folder)


def _start_rows(small: Path, folder: Path) -> Iterator[Row]:
    def fresh() -> dict[str, str]:
        return uncompiled(folder / f"uncompiled-{time.time()}")

    yield _start_row("A file of 1,000 edges", ["watch", small], [None] * 15)
    if (college := DATA / "edges" / "college_messages.csv.gz").exists():
        yield _start_row("The first `watch`, of College Messages", ["watch", college], [fresh(), fresh()])
    yield _start_row("`shiftwatch compile`", ["compile"], [fresh()])


def _start_row(work: str, arguments: list[object], environments: list[dict[str, str] | None]) -> Row:
    """Runs a command in each environment, in turn with the imports, so that a slow spell falls on both."""
    importing = partial(run, sys.executable, "-c", "import numpy, numba, pyarrow, pydantic")
    runs = [(seconds(importing), seconds(partial(run, SHIFTWATCH, *arguments, env=env), 1)) for env in environments]
    (imports, taken), ratios = np.median(runs, axis=0), [taken / imports for imports, taken in runs]
    ratio = f"{taken / imports:.1f}× as long, from {min(ratios):.1f} to {max(ratios):.1f}"
    return [work, f"{taken:.2g} s", f"imports: {imports:.2f} s", ratio]
