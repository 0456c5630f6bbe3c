"""Three workers on three Apache Kafka brokers, through faults, against an undisturbed run on a file: `make chaos`."""

import argparse
import json
import os
import random
import re
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import pyarrow as pa
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from benchmarks.harness import topics
from benchmarks.harness.broker import Replicated, set_quota
from benchmarks.harness.live_feed import STREAMS, LiveFeed
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, wait_for
from benchmarks.harness.receiver import Receiver
from shiftwatch.monitor.commands.simulate import json_lines
from shiftwatch.monitor.offline.scenario import simulate

PARTITIONS, PER_RECORD, SESSION_SECONDS = 6, 50, 10
FAULTS = ("kill -9", "pause", "leave and join", "leader failover", "cut connections", "quota", "sink outage", "poison")
GROWTH = "added partitions"
"""This fault comes twice in a run, and once in a quick one."""
SILENCE = "silence"
"""This fault comes first. A live stream stops until ticks have raised its alert, and through the next three faults."""
_CUT_DELIVERIES = {"kill -9": 1, "pause": 1, "leave and join": 1, "leader failover": 3, "cut connections": 3}
"""By fault: the number of workers in which it can cut a delivery short."""
ROUND_TRIP_SECONDS, QUOTA, NO_QUOTA = 0.04, 2**20, 2**30
# Longer than a worker takes to notice a stall.
STALL_SECONDS = 50
POISON = [b"{not json", b" ", b"\xff\xfe\x00", b'{"source": "only"}', b"[" * 500]
_HTTP = httpx.Client(headers={"connection": "close"})
"""One client for all polls, since making one takes longer than a request."""


def workload(streams: int, events: int) -> list[tuple[bytes, bytes]]:
    """Keys and values, with the streams interleaved. Every tenth is a league. The others have every signal."""
    records = []
    for number in range(streams):
        league, middle = number % 10 == 9, events * 3 // 5 + number
        changes = (
            {middle: "reverse"}
            if league
            else {events // 3: "target_share=0.2", events // 3 + 1000: "target_share=0", middle: "delta_in=0.3"}
        )
        columns = simulate("bradley-terry" if league else "directed", events, "", changes, 20, number).columns(
            0, events
        )
        rush = (np.arange(events) // 1000 == events // 1200) & (not league)
        columns["time"] = pa.array(1_700_000_000 + np.cumsum(np.where(rush, 1, 20_000 if league else 30)))
        name = f"stream-{number}"
        lines = json_lines(pa.record_batch({**columns, "stream": pa.repeat(name, events)})).splitlines()
        records += [(k, name.encode(), b"\n".join(lines[k : k + PER_RECORD])) for k in range(0, events, PER_RECORD)]
    return [(key, value) for _, key, value in sorted(records)]


def addressed(records: list[tuple[bytes, bytes]], merged: bool) -> list[dict[str, Any]]:
    """A merged topic is ordered by its timestamps alone. Its last partition gets one record, and then stays idle."""
    if not merged:
        return [{"key": key, "value": value} for key, value in records]
    start = int(time.time() * 1000) - len(records)
    return [
        {"value": value, "timestamp_ms": start + k, "partition": k % (PARTITIONS - 1) if k else PARTITIONS - 1}
        for k, (_, value) in enumerate(records)
    ]


def by_stream(records: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    grouped = defaultdict(list)
    for record in records:
        grouped[record["stream"]].append(record)
    return grouped


def undisturbed(records: list[tuple[bytes, bytes]], folder: Path) -> list[dict[str, Any]]:
    """A file's end closes its streams with one more segment, which a live source never does."""
    with Process(
        [SHIFTWATCH, "watch", _write(records, folder), "--follow", "--json", "--listen", "127.0.0.1:0"], folder / "file"
    ) as run:
        total = sum(value.count(b"\n") + 1 for _, value in records)
        url = wait_for(lambda: run.err.partition("Dashboard: ")[2].partition("\n")[0], "the dashboard")
        wait_for(lambda: sum(_streams(url).values()) == total, "the undisturbed run", 300)
        run.stop()
        return [json.loads(line) for line in run.out.splitlines()]


def _write(records: list[tuple[bytes, bytes]], folder: Path) -> Path:
    (folder / "events.jsonl").write_bytes(b"".join(value + b"\n" for _, value in records))
    return folder / "events.jsonl"


def _streams(url: str) -> dict[str, int]:
    """Those that this worker holds. Its API answers for the others' too, and its metrics do not."""
    found = re.findall(
        r'^shiftwatch_events_total{stream="(.*)"} (.*)', _HTTP.get(f"{url}/metrics", timeout=20).text, re.MULTILINE
    )
    return {name: int(float(events)) for name, events in found}


class Cluster:
    def __init__(self, stack: ExitStack, broker: Replicated, folder: Path, streams: int, merged: bool) -> None:
        self.broker, self.streams, self.poisoned = broker, streams + len(STREAMS), 0
        # In a merged topic, old timestamps keep the live records from deciding the others' order.
        apart = {"partition": PARTITIONS - 1, "timestamp_ms": int(time.time() - 3600) * 1000}
        self.live = stack.enter_context(LiveFeed(broker, "events", apart if merged else None))
        self.owners = 1 if merged else 3
        self.takeovers: list[float] = []
        self.quota, self.stalls, self.done = NO_QUOTA, list[int](), threading.Event()
        stack.callback(self.done.set)
        self.receiver = stack.enter_context(Receiver())
        self.healthy = stack.enter_context(Receiver())
        self.broken = stack.enter_context(Receiver(lambda _: (404, {})))
        self.partitions = PARTITIONS
        self.ports = [free_port() for _ in range(3)]
        command = [
            SHIFTWATCH,
            "watch",
            broker.url("events"),
            "--sink",
            broker.url("alerts"),
            "--sink",
            self.receiver.url,
            *("--sink", f"{self.healthy.url}/records", "--sink", f"pagerduty+http://KEY@{self.healthy.address}"),
            *("--sink", f"slack+{self.broken.url}", "--sink", f"{self.broken.url}/records", "--settle-time", 5),
        ]
        self.workers = [
            stack.enter_context(
                Process(
                    [*command, "--listen", f"127.0.0.1:{port}"],
                    folder / f"worker-{port}",
                    os.environ | {"PYTHONFAULTHANDLER": "1"},
                )
            )
            for port in self.ports
        ]

    def show_stacks(self, failure: object, *_: object) -> None:
        """After a timeout, each worker's log ends with where its threads were."""
        for worker in self.workers if failure else ():
            worker.stop(signal.SIGABRT)

    def look_for_stalls(self) -> None:
        """A partition that has records and commits none, while every worker says that it is ready."""
        waiting: dict[int, tuple[int, float]] = {}
        while not self.done.wait(2):
            behind: dict[int, int] = {}
            with suppress(KafkaError, httpx.HTTPError, TimeoutError):
                if all(_HTTP.get(f"http://127.0.0.1:{port}/readyz", timeout=2).is_success for port in self.ports):
                    offsets = topics.progress(self.broker, "events", "shiftwatch-events")
                    behind = {partition: done for partition, (done, end) in offsets.items() if done < end}
            kept = {partition: entry for partition, entry in waiting.items() if behind.get(partition) == entry[0]}
            waiting = {partition: kept.get(partition, (done, time.monotonic())) for partition, done in behind.items()}
            self.stalls += [p for p, (_, since) in waiting.items() if time.monotonic() - since > STALL_SECONDS]

    def held(self, without: int | None = None) -> list[int]:
        return [len(_streams(f"http://127.0.0.1:{port}")) for k, port in enumerate(self.ports) if k != without]

    def counts(self) -> Counter[str]:
        """The events of each stream, over all workers."""
        return sum((Counter(_streams(f"http://127.0.0.1:{port}")) for port in self.ports), Counter())

    def passed_over(self) -> int:
        """The records that the running workers have given up, for any sink."""
        replies = (_HTTP.get(f"http://127.0.0.1:{port}/v1/status", timeout=20) for port in self.ports)
        return sum(sink["refused"] for reply in replies for sink in reply.json()["sinks"])

    def balanced(self) -> bool:
        held = self.held()
        return sum(held) == self.streams and sum(map(bool, held)) == self.owners

    def strike(self, fault: str, victim: int) -> None:
        worker = self.workers[victim]
        if fault == "kill -9":
            # While streams move to added partitions, the whole state passes through one worker's quota.
            settled = False
            with suppress(TimeoutError):
                settled = wait_for(self.balanced, "a balanced group", 20)
            busy, began = self.held()[victim], time.monotonic()
            worker.stop(signal.SIGKILL)
            wait_for(lambda: sum(self.held(victim)) == self.streams, "the takeover", 150 if settled else 600)
            self.takeovers += [time.monotonic() - began] * bool(busy and settled and self.quota == NO_QUOTA)
            worker.start()
        elif fault == "pause":
            worker.child.send_signal(signal.SIGSTOP)
            time.sleep(SESSION_SECONDS + 5)
            worker.child.send_signal(signal.SIGCONT)
        elif fault == "leave and join":
            worker.stop()
            worker.start()
        elif fault == "leader failover":
            self.broker.brokers[victim].stop(signal.SIGKILL if victim else signal.SIGTERM)
            time.sleep(2)
            self.broker.brokers[victim].start()
            wait_for(lambda: _replicated(self.broker), "the replicas to catch up", 180)
        elif fault == "cut connections":
            self.broker.proxy.cut()
        elif fault == "quota":
            self.quota = NO_QUOTA if self.quota == QUOTA else QUOTA
            set_quota(self.broker, "shiftwatch", self.quota)
        elif fault == SILENCE:
            wait_for(self.balanced, "a balanced group")
            time.sleep(15)
            self.live.paused = True
            wait_for(lambda: _silences([post.json for post in list(self.healthy.taken)]), "the silence", 240)
        elif fault == GROWTH:
            self.partitions += 1
            wait_for(lambda: _grown(self.broker, self.partitions), "the new partition")
        elif fault == "sink outage":
            self.receiver.reply = lambda _: (503, {})
        else:
            topics.produce(self.broker, "events", [{"value": value, "key": b"stream-0"} for value in POISON])
            self.poisoned += len(POISON)


def chaos(
    broker: Replicated, folder: Path, streams: int, events: int, rounds: int, seed: int, merged: bool
) -> list[str]:
    """What went wrong, if anything. Each round has every fault once, in a random order."""
    records, generator = workload(streams, events), random.Random(seed)
    expected = undisturbed(records, folder)
    faults = [fault for _ in range(rounds) for fault in generator.sample(FAULTS, len(FAULTS))]
    for _ in range(min(rounds, 2)):
        faults.insert(generator.randrange(len(faults) * 2 // 3), GROWTH)
    faults.insert(0, SILENCE)
    topics.create(broker, "events", PARTITIONS)
    messages, step = addressed(records, merged), -(-len(records) // (len(faults) + 1))
    with ExitStack() as stack:
        cluster = Cluster(stack, broker, folder, streams, merged)
        stack.push(cluster.show_stacks)
        threading.Thread(target=cluster.look_for_stalls, daemon=True).start()
        for number, fault in enumerate([None, *faults]):
            topics.produce(broker, "events", messages[number * step : (number + 1) * step])
            if fault:
                # A short, random wait lands the fault among reading, detecting and committing.
                time.sleep(generator.random())
                print(f"Fault {number} of {len(faults)}: {fault}", file=sys.stderr, flush=True)
                cluster.strike(fault, generator.randrange(3))
            else:
                wait_for(lambda: sum(cluster.held()) == cluster.streams, "the workers")
            cluster.live.paused &= number < 4
            if number % 3 == 0 and fault != "sink outage":
                cluster.receiver.reply = lambda _: (200, {})
        cluster.receiver.reply = lambda _: (200, {})
        wait_for(lambda: list(cluster.counts().values()).count(events) == streams, "the workers to catch up", 600)
        with suppress(TimeoutError):
            wait_for(cluster.balanced, "a balanced group", 300)
        # Soon after this the whole topic is silent, which the undisturbed run does not report.
        cluster.live.stop()
        wait_for(lambda: _caught_up(broker), "the last commits")
        found, dead = topics.values(broker, "alerts"), topics.values(broker, "shiftwatch-events-dead-letters")
        replayed = [record for record in found if record["stream"] not in STREAMS]
        with suppress(TimeoutError):
            wait_for(lambda: cluster.counts() >= cluster.live.sent, "the live streams")
        ids = {record["id"] for record in expected}
        with suppress(TimeoutError):
            wait_for(lambda: ids <= {post.headers["webhook-id"] for post in cluster.receiver.taken}, "the webhook", 120)
        with suppress(TimeoutError):
            wait_for(lambda: ids <= set(_deliveries(cluster.healthy)), "the healthy webhook", 120)
        with suppress(TimeoutError):
            wait_for(lambda: not _unpaged(found, cluster.healthy), "the last digest", 180)
        repeats = sum(count - 1 for count in _deliveries(cluster.healthy).values())
        in_flight = sum(_CUT_DELIVERIES.get(fault, 0) for fault in faults)
        counts = Counter(record["id"] for record in found)
        checks = {
            "records are missing": ids - counts.keys(),
            "records are doubled": max(counts.values()) > 1,
            "the topic differs from the undisturbed run": by_stream(replayed) != by_stream(expected),
            "the live streams are miscounted": any(cluster.counts()[s] != cluster.live.sent[s] for s in STREAMS),
            "the silence was not raised once and ended once": _silences(found) != [False, True],
            "the webhook missed records": ids - {post.headers["webhook-id"] for post in cluster.receiver.taken},
            "the healthy webhook missed records": ids - set(_deliveries(cluster.healthy)),
            "healthy sinks got more repeats than were in flight": repeats > in_flight,
            "an open incident was not paged": _unpaged(found, cluster.healthy),
            "records for the sinks that answer 404 were given up": cluster.passed_over(),
            "the workers do not each have their share": not cluster.balanced(),
            "dead letters are missing or doubled": len(dead) != cluster.poisoned,
            "a worker was ready, but stalled": cluster.stalls,
            "a signal never spoke": {"account", "volume", "delta_in", "strengths"}
            - {s for r in found for s in r.get("signals", ())},
            "a worker stopped or crashed": any(
                w.child.poll() is not None or "Traceback" in w.err for w in cluster.workers
            ),
        }
    print(f"{streams * events:,} events, {streams} streams, {len(faults)} faults: {len(found):,} records.")
    print(f"The healthy sinks got {len(cluster.healthy.taken):,} posts, of which {repeats} were repeats.")
    takeovers = ", ".join(f"{seconds:.1f}" for seconds in cluster.takeovers)
    print(f"Seconds from kill -9 until every stream had an owner, with no quota: {takeovers}")
    return [what for what, failed in checks.items() if failed]


def _silences(records: list[dict[str, Any]]) -> list[bool]:
    """For each record about the pausing stream's silence, whether it is the ending."""
    return [bool(r.get("ended")) for r in records if (r.get("stream"), r.get("kind")) == (STREAMS[1], "silence")]


def _deliveries(receiver: Receiver) -> Counter[object]:
    """How often each record reached a webhook, and each alert PagerDuty."""
    pages = [post.json["payload"]["custom_details"]["id"] for post in receiver.taken if "payload" in post.json]
    records = [post.headers["webhook-id"] for post in receiver.taken if "webhook-id" in post.headers]
    return Counter([*records, *(("page", page) for page in pages)])


def _unpaged(records: list[dict[str, Any]], receiver: Receiver) -> set[str]:
    """The incidents with a warning that are still open, and that PagerDuty has not had."""
    warned = {record["incident"] for record in records if record.get("severity") == "warning"}
    closed = {record["incident"] for record in records if record.get("closes_incident")}
    return warned - closed - {post.json["dedup_key"] for post in list(receiver.taken) if "payload" in post.json}


def _grown(broker: Replicated, partitions: int) -> bool:
    with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=broker.address.split(","))) as admin:
        if len(admin.describe_topics(["events"])[0]["partitions"]) == partitions:
            return True
        admin.create_partitions({"events": partitions})
    return False


def _replicated(broker: Replicated) -> bool:
    with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=broker.address.split(","))) as admin:
        return all(
            len(p["isr_nodes"]) == broker.replicas for topic in admin.describe_topics() for p in topic["partitions"]
        )
    return False


def _caught_up(broker: Replicated) -> bool:
    with suppress(KafkaError):
        return topics.lag(broker, "events", "shiftwatch-events") == 0
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--merged", action="store_true", help="a topic that is not keyed by stream")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    streams, events, rounds = (20, 10_000, 1) if arguments.quick else (50, 40_000, 13)
    folder = Path(tempfile.mkdtemp(prefix="shiftwatch-chaos-"))
    with Replicated(folder, ROUND_TRIP_SECONDS) as broker:
        failures = chaos(broker, folder, streams, events, rounds, arguments.seed, arguments.merged)
    if failures:
        sys.exit(f"FAILED: {'; '.join(failures)}. The logs are in {folder}.")
    shutil.rmtree(folder)
    print("The alerts topic equals the undisturbed run.")


if __name__ == "__main__":
    main()
