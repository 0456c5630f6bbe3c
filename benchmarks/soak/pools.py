"""Matches and races among 200,000 competitors: memory, and what is written, from a file and from a Kafka backlog."""

import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import topics
from benchmarks.harness.broker import Broker, apache
from benchmarks.harness.processes import SHIFTWATCH, Process, peak_megabytes, resident_megabytes, wait_for
from benchmarks.tables import table
from benchmarks.traffic import MONDAY
from shiftwatch.monitor.commands.simulate import json_lines

_POOL = 200_000
_STARTERS = 100
_MAX_MEMORY_MB = 1200
_MAX_WRITTEN_MB = 300


def _matches(count: int, pool: int) -> pa.RecordBatch:
    rng = np.random.default_rng(0)
    strengths = rng.normal(size=pool)
    first = rng.integers(0, pool, count)
    second = (first + rng.integers(1, pool, count)) % pool
    won = strengths[first] - strengths[second] > rng.logistic(size=count)
    sides = {"winner": np.where(won, first, second), "loser": np.where(won, second, first)}
    return pa.record_batch(sides | {"time": MONDAY + 10 * np.arange(count)})


def _races(count: int, pool: int) -> pa.RecordBatch:
    rng = np.random.default_rng(0)
    strengths = rng.normal(size=pool)
    fields = (rng.choice(pool, _STARTERS, replace=False) for _ in range(count))
    orders = [field[np.argsort(-strengths[field] - rng.gumbel(size=_STARTERS))] for field in fields]
    races = np.repeat(np.arange(count), _STARTERS)
    positions = np.tile(np.arange(1, _STARTERS + 1), count)
    return pa.record_batch(
        {"event": races, "competitor": np.concatenate(orders), "position": positions, "time": MONDAY + 3600 * races}
    )


def _megabytes(*paths: Path) -> float:
    return sum(file.stat().st_size for path in paths for file in [path, *path.rglob("*")] if file.is_file()) / 2**20


def _from_file(events: pa.RecordBatch, folder: Path) -> tuple[float, float]:
    """Returns the peak memory, and the size of the records and the state."""
    folder.mkdir()
    pyarrow.csv.write_csv(events, folder / "events.csv")
    outputs = "--state", folder / "state", "--sink", folder / "records.jsonl"
    peak = peak_megabytes([SHIFTWATCH, "watch", folder / "events.csv", *outputs])
    return peak, _megabytes(folder / "state", folder / "records.jsonl")


def _from_kafka(events: pa.RecordBatch, broker: Broker, topic: str, folder: Path) -> tuple[float, float]:
    """Returns the peak memory, and all that was written to the alerts, state and view topics before any compaction."""
    topics.create(broker, topic)
    topics.create(broker, f"{topic}-alerts")
    topics.produce(broker, topic, (json_lines(events[start : start + 500]) for start in range(0, len(events), 500)))
    command = [SHIFTWATCH, "watch", broker.url(topic), "--sink", broker.url(f"{topic}-alerts"), "--listen", "off"]
    with Process(command, folder / topic) as worker:
        wait_for(lambda: topics.lag(broker, topic, f"shiftwatch-{topic}") == 0 or time.sleep(1), "the backlog", 900)
        peak = resident_megabytes(worker.child.pid, peak=True)
    return peak, _megabytes(*(folder / "data").glob(f"*{topic}-[asv]*/*.log"))


def run(scale: float, folder: Path) -> list[str]:
    pool = int(scale * _POOL)
    matches = int(scale * 2_000_000)
    races = int(scale * 10_000)
    inputs = {"matches": (f"{matches:,} matches", _matches(matches, pool))}
    inputs["races"] = f"{races:,} races of {_STARTERS}", _races(races, pool)
    measured = {}
    with apache(folder) as broker:
        for topic, (name, events) in inputs.items():
            measured[f"{name}, from a file"] = _from_file(events, folder / f"{topic}-file")
            measured[f"{name}, from Kafka"] = _from_kafka(events, broker, topic, folder)
    rows = [[name, f"{peak:,.0f} MB", f"{written:,.0f} MB"] for name, (peak, written) in measured.items()]
    table(f"A pool of {pool:,}", ["Input", "Peak memory", "Records and state"], rows)
    return [
        f"{name}: too much memory or output"
        for name, (peak, written) in measured.items()
        if peak > _MAX_MEMORY_MB or written > _MAX_WRITTEN_MB
    ]
