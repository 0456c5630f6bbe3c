"""On Apache Kafka, with state and transactions."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from uuid import uuid4

import httpx
import numpy as np
import pyarrow as pa
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

from benchmarks.harness import topics
from benchmarks.harness.broker import Broker, apache
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, wait_for
from benchmarks.speed import Row, rates
from benchmarks.speed.versions import OURS, RELEASE, Version, released
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.monitor.commands.simulate import json_lines
from shiftwatch.monitor.offline.scenario import simulate

_LATENCY_RATE = 10_000


def _lines(events: int, stream: str = "default", seed: int = 0) -> list[bytes]:
    columns = simulate("directed", events, "", {}, 2, seed).columns(0, events)
    extra = {"time": 1_700_000_000 + np.arange(events), "stream": pa.repeat(stream, events)}
    return json_lines(pa.record_batch(columns | extra)).splitlines()


def _packed(lines: list[bytes]) -> list[bytes]:
    return [b"\n".join(lines[k : k + 500]) for k in range(0, len(lines), 500)]


def bare_rate(broker: Broker, topic: str, records: int) -> float:
    with closing(KafkaConsumer(topic, bootstrap_servers=broker.address, auto_offset_reset="earliest")) as consumer:
        wait_for(lambda: consumer.poll(100, 1), "the first record")
        seen, began = 1, time.perf_counter()
        while seen < records:
            seen += sum(map(len, consumer.poll(100).values()))
        return records / (time.perf_counter() - began)


def monitor_rate(
    broker: Broker, folder: Path, topic: str, events: int, workers: int = 1, version: Version = OURS
) -> float:
    """From the committed offsets, leaving out the start: from a quarter of the records to all."""
    group = f"{topic}-{uuid4().hex}"
    marks = []
    command = [*version.command, "watch", broker.url(topic), "--sink", broker.url(f"{group}-alerts"), "--group", group]
    with ExitStack() as stack:
        admin = stack.enter_context(closing(KafkaAdminClient(bootstrap_servers=broker.address)))
        records = topics.lag(broker, topic, group)
        for number in range(workers):
            stack.enter_context(Process([*command, "--listen", "off"], folder / f"{group}-{number}", version.env))
        while not marks or marks[-1][1] < records:
            time.sleep(0.1)
            done = sum(offset.offset for offset in admin.list_group_offsets(group)[group].values())
            if done >= records / 4 and (not marks or done > marks[-1][1]):
                marks.append((time.perf_counter(), done))
    # The last commit waits for its turn rather than for work.
    (began, first), (ended, last) = marks[0], marks[-2 if len(marks) > 2 else -1]
    return (last - first) * events / records / (ended - began) if ended > began else float("nan")


def latencies(broker: Broker, folder: Path, duration: int) -> np.ndarray:
    """Events carry the time at which they were due, so an alert's `detected_time` dates its deciding event."""
    events, port, found = duration * _LATENCY_RATE, free_port(), []
    changes = [f"--change={k}:delta_in={(0.3, 2)[k // 8000 % 2]}" for k in range(48_000, events, 8000)]
    for topic in ("paced", "paced-alerts"):
        topics.create(broker, topic)
    command = [SHIFTWATCH, "watch", broker.url("paced"), "--sink", broker.url("paced-alerts")]
    feed = [SHIFTWATCH, "simulate", "directed", "--events", events, "--rate", _LATENCY_RATE, *changes]
    options = {"bootstrap_servers": broker.address, "isolation_level": "read_committed", "fetch_max_wait_ms": 20}
    with (
        Process([*command, "--listen", f"127.0.0.1:{port}"], folder / "paced"),
        closing(KafkaConsumer(**options)) as reader,
    ):
        reader.assign([TopicPartition("paced-alerts", 0)])
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}/readyz").is_success, "the monitor")
        with Process([*feed, "--output", broker.url("paced")], folder / "feed") as producer:
            while producer.child.poll() is None:
                for record in (record for records in reader.poll(20).values() for record in records):
                    if moment := json.loads(record.value).get("detected_time"):
                        found.append(time.time() - parse_time(moment) / 1e6)
    return np.array(found)


def rows(events: int, folder: Path) -> Iterator[Row]:
    with apache(folder) as broker:
        for topic, partitions in (("single", 1), ("packed", 1), ("keyed", 4)):
            topics.create(broker, topic, partitions)
        topics.produce(broker, "single", _lines(events // 10))
        bare = max(bare_rate(broker, "single", events // 10) for _ in range(2))
        yield rates(
            "One event per record", monitor_rate(broker, folder, "single", events // 10), "a bare poll loop", bare
        )
        topics.produce(broker, "packed", _packed(_lines(events // 2)))
        ours, theirs = (monitor_rate(broker, folder, "packed", events // 2, version=own) for own in (OURS, released()))
        yield rates("500 events per record", ours, RELEASE, theirs)

        for number in range(20):
            key = f"stream-{number}"
            records = _packed(_lines(events // 20, key, number))
            topics.produce(
                broker, "keyed", ({"key": key.encode(), "value": v, "partition": number % 4} for v in records)
            )
        one, two = (monitor_rate(broker, folder, "keyed", events, workers) for workers in (1, 2))
        yield rates("Two workers, 20 streams", two, "one worker", one)

        taken = latencies(broker, folder, max(events // 100_000, 20))
        middle, tail = np.quantile(taken, [0.5, 0.99])
        yield [
            f"Latency at {_LATENCY_RATE:,}/s, {len(taken)} alerts",
            f"median {middle:.2f} s, 99th percentile {tail:.2f} s",
            "",
            "",
        ]
