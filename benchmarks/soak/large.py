"""Thirty million accounts: the time from event to alert through snapshots, and to restart or take over.

At this size snapshots are many minutes apart. Here one is made due every twenty seconds. A tenth of the paced
edges add accounts to the large stream, and the rest are of a stream that changes often, which gives alerts to time.
"""

import io
import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.csv
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from benchmarks.harness import topics
from benchmarks.harness.broker import apache
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, resident_megabytes, wait_for
from benchmarks.soak import frequent_snapshots
from benchmarks.tables import table
from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.monitor.commands.simulate import json_lines
from shiftwatch.monitor.offline import scenario

ACCOUNTS, RATE, _SECONDS, _STEPS = 30_000_000, 10_000, 120, 50
_EAGER = [sys.executable, "-P", frequent_snapshots.__file__]


def _newcomers(start: int, edges: int) -> pa.RecordBatch:
    """Names of ten digits, in no order."""
    names = 10**9 + np.arange(2 * start, 2 * (start + edges)) * 2_654_435_761 % 2**32
    return pa.record_batch({"source": names[::2], "target": names[1::2]})


def _paced(seconds: int, known: int) -> Iterator[bytes]:
    """Edges carry the time at which they were due, so an alert's `detected_time` dates its deciding event."""
    step = RATE // _STEPS
    own, count = step * 9 // 10, seconds * RATE * 9 // 10
    changes = {k: f"delta_in={(0.3, 2)[k // 8000 % 2]}" for k in range(48_000, count, 8000)}
    changing = pa.record_batch(scenario.simulate("directed", count, "", changes, 2, 0).columns(0, count))
    began = time.time()
    for k in range(seconds * _STEPS):
        due = (1e6 * (began + (k + np.arange(own) / own) / _STEPS)).astype(np.int64)
        part = (
            changing[k * own :][:own]
            .append_column("time", pa.array(due))
            .append_column("stream", pa.repeat("paced", own))
        )
        data = json_lines(part) + json_lines(_newcomers(known + k * (step - own), step - own))
        time.sleep(max(began + (k + 1) / _STEPS - time.time(), 0))
        yield data


def _delay(record: bytes) -> list[float]:
    moment = json.loads(record).get("detected_time")
    return [time.time() - parse_time(moment) / 1e6] if moment else []


def _holds(url: str) -> bool:
    return 'shiftwatch_events_total{stream="default"}' in httpx.get(f"http://{url}/metrics", timeout=60).text


def _timed(condition: Callable[[], object], what: str) -> str:
    began = time.perf_counter()
    wait_for(condition, what, 600)
    return f"{time.perf_counter() - began:.0f} s"


def _report(where: str, accounts: int, delays: list[float], log: str, rows: list[list[str]]) -> list[str]:
    middle, tail = np.quantile(delays, [0.5, 0.99])
    work = f"Event to alert at {RATE:,}/s: {len(delays)} alerts, {log.count(frequent_snapshots.BEGINS)} snapshots"
    table(
        f"{accounts:,} accounts, {where}",
        ["Work", "Measured"],
        [[work, f"median {middle:.2f} s, 99th percentile {tail:.2f} s"], *rows],
    )
    return [f"alerts are slow {where}"] * bool(tail >= 1)


def in_a_folder(scale: float, folder: Path) -> list[str]:
    edges, url, seconds = int(scale * ACCOUNTS) // 2, f"127.0.0.1:{free_port()}", max(int(scale * _SECONDS), 30)
    pyarrow.csv.write_csv(_newcomers(0, edges), file := folder / "accounts.csv")
    state = ["--state", str(folder / "state"), "--listen", url]
    subprocess.run([SHIFTWATCH, "watch", file, *state], check=True, capture_output=True)
    command = [*_EAGER, "watch", "-", "--json", *state]
    with (
        (log := folder / "paced.err").open("wb") as errors,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, bufsize=0) as monitor,
    ):
        try:
            wait_for(lambda: _holds(url), "the restore", 600)
            lines = io.BufferedReader(monitor.stdout)
            found = in_background(lambda: [delay for line in lines for delay in _delay(line)], "alerts")
            for data in _paced(seconds, edges):
                monitor.stdin.write(data)
            usual, peak = (resident_megabytes(monitor.pid, peak) for peak in (False, True))
            memory = f"{usual:,.0f} MB, at the peak {peak:,.0f} MB"
        finally:
            monitor.kill()
        delays = found.result()
    size = max(file.stat().st_size for file in (folder / "state").glob("snapshot-*")) / 2**20
    with Process([SHIFTWATCH, "serve", *state], folder / "again"):
        restart = _timed(lambda: _holds(url), "the restart")
    rows = [["Memory", memory], ["Snapshot", f"{size:,.0f} MB"], ["Restart after kill -9", restart]]
    return _report("in a folder", 2 * edges, delays, log.read_text(), rows)


def on_kafka(scale: float, folder: Path) -> list[str]:
    edges, seconds = int(scale * ACCOUNTS) // 2, max(int(scale * _SECONDS), 30)
    urls = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    with apache(folder) as broker:
        for topic in ("events", "alerts"):
            topics.create(broker, topic)
        topics.produce(broker, "events", (json_lines(_newcomers(k, 5000)) for k in range(0, edges, 5000)))
        arguments = ["watch", broker.url("events"), "--sink", broker.url("alerts"), "--listen"]
        options = {"bootstrap_servers": broker.address}
        with (
            Process([*_EAGER, *arguments, urls[0]], folder / "first") as first,
            closing(KafkaProducer(**options, linger_ms=0)) as producer,
            closing(KafkaConsumer(**options, isolation_level="read_committed", fetch_max_wait_ms=20)) as reader,
        ):
            wait_for(
                lambda: topics.lag(broker, "events", "shiftwatch-events") == 0 or time.sleep(1), "the accounts", 900
            )
            reader.assign([TopicPartition("alerts", 0)])
            earlier, delays = len(first.err), []
            feeding = in_background(lambda: [producer.send("events", data) for data in _paced(seconds, edges)], "feed")
            while not feeding.done():
                delays += [delay for records in reader.poll(20).values() for r in records for delay in _delay(r.value)]
            feeding.result()
            log, rows = first.err[earlier:], [["Peak memory", f"{resident_megabytes(first.child.pid, True):,.0f} MB"]]
            first.stop(signal.SIGKILL)
            with Process([SHIFTWATCH, *arguments, urls[1]], folder / "second"):
                rows.append(["Takeover after kill -9", _timed(lambda: _holds(urls[1]), "the takeover")])
    return _report("on Kafka", 2 * edges, delays, log, rows)
