"""State that a release wrote. Nothing in `stored` may ever be edited.

Each fixture has 5,600 edges and 680 matches, with an alert under review in both streams, and every record waiting
for the sink out.jsonl. published.jsonl is what that release had published.
"""

import base64
import gzip
import json
import shutil
import struct
import zlib
from contextlib import closing
from pathlib import Path

import pytest
from kafka import KafkaAdminClient

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.monitor.state.serialization import FORMAT, VERSION, pack
from tests.support.commands import Monitor, of_type, parsed, run

STORED = Path(__file__).parent / "stored"
REST = gzip.decompress((STORED / "rest-of-format-1.jsonl.gz").read_bytes())


def check_carried_on(old, records):
    assert records[: len(old)] == old
    assert len({record["id"] for record in records}) == len(records)
    alerts = of_type(records, "changepoint")
    assert {record["revises"] for record in of_type(records, "revision")} <= {alert["id"] for alert in alerts}
    for stream, planted in (("edges", 5000), ("league", 600)):
        assert len([a for a in alerts if a["stream"] == stream and abs(a["index"] - planted) < planted / 10]) == 1
        last = [record for record in of_type(records, "segment") if record["stream"] == stream][-1]
        assert abs(last["start"] - planted) < planted / 10
        assert last["end"] > 1.5 * planted


@pytest.mark.parametrize("how", ["1-stopped", "1-killed", "2"])
def test_a_folder_of_an_earlier_format_carries_on(how):
    shutil.copytree(STORED / f"format-{how}", ".", dirs_exist_ok=True)
    old = parsed(Path("published.jsonl").read_text())
    with Monitor("serve", "--state", "state", "--sink", "out.jsonl") as monitor:
        monitor.wait_for_events(6280)
        assert monitor.metric("changepoints_total") == 2
        assert monitor.get(f"/v1/alerts/{of_type(old, 'changepoint')[0]['id']}").is_success
        assert monitor.stop() == 0
        monitor.start()
        monitor.post(REST)
        monitor.wait_for_events(10_200)
        assert monitor.stop() == 0
    check_carried_on(old, parsed(Path("out.jsonl").read_text()))
    assert json.loads(Path("state/format.json").read_text()) == {"format": FORMAT, "version": VERSION}


def state_topic(broker, topic, pairs):
    topics.create(broker, topic)
    topics.create(broker, name := f"shiftwatch-{topic}-state", cleanup_policy="compact")
    topics.produce(broker, name, [{"key": f"{topic}/{key}".encode(), "value": value} for key, value in pairs])
    return name


@pytest.mark.kafka
def test_a_state_topic_of_format_1_carries_on(broker, topic):
    stored = parsed((STORED / "format-1-kafka" / "state-topic.jsonl").read_text())
    old = parsed((STORED / "format-1-kafka" / "published.jsonl").read_text())
    state_topic(broker, topic, [(r["key"].removeprefix("events/"), base64.b64decode(r["value"])) for r in stored])
    topics.produce(broker, topic, [REST])
    with Monitor("watch", broker.url(topic), "--sink", broker.url(f"{topic}-alerts"), "--sink", "out.jsonl") as monitor:
        monitor.wait_for_events(10_200)
        wait_for(lambda: topics.lag(broker, topic, f"shiftwatch-{topic}") == 0, "the commit")
        assert monitor.stop() == 0
    check_carried_on(old, parsed(Path("out.jsonl").read_text()))
    check_carried_on(old, old + topics.values(broker, f"{topic}-alerts"))


@pytest.mark.kafka
def test_a_worker_that_meets_newer_state_stops_and_leaves_it_alone(broker, topic):
    future = bytearray(pack("future"))
    future[4] = FORMAT + 1
    future[24:28] = struct.pack("<I", zlib.crc32(future[28:], zlib.crc32(future[:24])))
    name = state_topic(broker, topic, [("all/1/0/0", bytes(future))])
    topics.produce(broker, topic, [REST])
    error = run("watch", broker.url(topic), "--listen", "off", status=2).stderr
    assert f"in state format {FORMAT + 1}, but this Shiftwatch reads up to {FORMAT}; upgrade it" in error
    assert f"to {VERSION}, which wrote the state" in error
    assert [r.value for r in topics.read(broker, name) if not r.key.endswith(b"marker")] == [future]
    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        assert not admin.list_group_offsets(f"shiftwatch-{topic}")[f"shiftwatch-{topic}"]
