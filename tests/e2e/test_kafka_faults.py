"""What real clusters do: latency, quotas, policies, cut logs, and producers that disagree."""

import json
import zlib
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.partitioner import murmur2

from benchmarks.harness import topics
from benchmarks.harness.broker import apache, set_quota
from benchmarks.harness.processes import free_port, wait_for
from benchmarks.harness.proxy import Proxy
from shiftwatch.connectors.kafka import state
from shiftwatch.connectors.kafka.client import OUTPUT_SETTINGS, Topic
from shiftwatch.connectors.kafka.group import Membership
from shiftwatch.connectors.kafka.partitions import newest_key, offset_key
from shiftwatch.connectors.kafka.progress import STALL_SECONDS, StallDetector
from shiftwatch.connectors.kafka.reader import Reader
from shiftwatch.connectors.wire.events import Reading
from tests.support.commands import Monitor, lines, run

pytestmark = pytest.mark.kafka


def admin_of(broker):
    return closing(KafkaAdminClient(bootstrap_servers=broker.address))


@pytest.mark.apache
def test_members_behind_latency_all_take_up_an_added_partition(tmp_path):
    outer, inner = free_port(), free_port()
    settings = {
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{outer}",
        "listeners": f"PLAINTEXT://127.0.0.1:{inner},CONTROLLER://127.0.0.1:{(vote := free_port())}",
    }
    with (
        Proxy({outer: inner}, 0.08),
        apache(tmp_path, {"PLAINTEXT": outer, "CONTROLLER": vote}, settings) as broker,
        ExitStack() as stack,
    ):
        topics.create(broker, "events")
        address = Topic.parse(broker.url("events"), {"metadata_max_age_ms": 1000})
        members = [stack.enter_context(closing(Membership(address, f"group-{k}"))) for k in range(8)]
        wait_for(lambda: all(member.may_take(0) for member in members), "the first join")
        with admin_of(broker) as admin:
            admin.create_partitions({"events": 2})
        # Sooner than the watchdog would start a stuck member over.
        wait_for(lambda: all(member.may_take(1) for member in members), "the second", 30)


def test_a_partition_is_stalled_only_while_it_has_records_and_does_not_move():
    progress, ends = StallDetector(), {0: 10, 1: 10, 2: 10, 3: 10}
    assert progress.stalled({0: 5, 1: 5, 2: 10, 3: None}, ends, 0) == []
    assert progress.stalled({0: 5, 1: 6, 2: 10, 3: None}, ends, STALL_SECONDS + 1) == [0, 3]
    # A new consumer starts a record earlier, or does not know its position yet.
    assert progress.stalled({0: 4, 1: 7, 2: 10, 3: 1}, ends, STALL_SECONDS + 2) == [0]
    assert progress.stalled({0: None, 1: 8, 2: 10, 3: 2}, ends, STALL_SECONDS + 3) == [0]


@pytest.mark.parametrize("read", [Reader.keyed, Reader.merged])
def test_after_a_stall_a_reader_connects_again_and_keeps_what_it_had_read(read, broker, topic, monkeypatch):
    for module in ("progress", "partitions"):
        monkeypatch.setattr(f"shiftwatch.connectors.kafka.{module}.STALL_SECONDS", 1)
    monkeypatch.setattr("shiftwatch.connectors.kafka.partitions.TICK_SECONDS", 0.2)
    topics.create(broker, topic, 2)
    keyed = [{"value": line, "key": b"s", "partition": k % 2} for k, line in enumerate(lines(stream="s")[:100])]
    topics.produce(broker, topic, keyed)
    with closing(Reader(Topic.parse(broker.url(topic), {}), Reading())) as reader:
        reader.resume({}, [0, 1])
        stuck, places, stalls = reader.partitions.consumer, [], set()
        # Partition 1 is never fetched, and the consumer does not say why.
        stuck.pause(TopicPartition(topic, 1))
        monkeypatch.setattr(stuck, "paused", set)
        monkeypatch.setattr(stuck, "resume", lambda *_: None)

        def has_all():
            places.extend(
                place
                for batch in read(reader).values()
                if batch.position
                for place in batch.events["place"].to_pylist()
            )
            stalls.add(reader.partitions.stall)
            return len(places) >= 100 and not reader.partitions.stall

        wait_for(has_all, "the records")
        topics.produce(broker, topic, keyed[:2])
        wait_for(lambda: has_all() and len(places) >= 102, "the later records")
    assert sorted(places) == sorted(2 * list(range(51)))
    assert stalls == {None, "partition 1 has records, but none was read for 1 s"}


@pytest.mark.apache
def test_a_log_that_was_cut_back_is_taken_up_at_its_first_new_record(broker, topic):
    topics.create(broker, topic)
    topics.produce(
        broker, topic, [{"value": line, "timestamp_ms": 17 * 10**11 + k} for k, line in enumerate(lines()[:100])]
    )
    with closing(Reader(Topic.parse(broker.url(topic), {}), Reading())) as reader:
        # As if 120 had been read, of which the first 90 are still there.
        reader.resume({offset_key(0): 120, newest_key(0): 17 * 10**11 + 89}, [0])
        batch = wait_for(reader.merged, "the new records")[0]
    assert (batch.events["place"].to_pylist(), batch.gaps) == (list(range(90, 100)), 1)


def test_a_topic_of_several_partitions_with_nothing_readable_is_not_ready_and_says_why(broker, topic):
    topics.create(broker, topic, 2)
    topics.produce(broker, topic, [{"value": b'{"who": 1, "whom": 2}', "partition": k % 2} for k in range(10)])
    with Monitor("watch", broker.url(topic)) as monitor:
        monitor.wait_for_log("no event can be read")
        reply = monitor.get("/readyz")
        assert (reply.status_code, "--map source=" in reply.text) == (503, True)


def split_stream():
    name = next(
        name for name in "abcdefgh" if (murmur2(name.encode()) & 0x7FFFFFFF) % 2 != zlib.crc32(name.encode()) % 2
    )
    return [
        {"key": name.encode(), "value": line, "partition": int(k >= 300)}
        for k, line in enumerate(lines(stream=name)[:500])
    ]


def test_a_key_that_is_in_two_partitions_from_the_start_stays_one_stream(broker, topic):
    topics.create(broker, topic, 2)
    topics.produce(broker, topic, split_stream())
    with Monitor("watch", broker.url(topic)) as monitor:
        monitor.wait_for_events(500)
        assert [stream["events"] for stream in monitor.get("/v1/streams").json()["streams"]] == [500]


@pytest.mark.apache
def test_a_key_that_later_splits_is_reported_with_the_way_out(broker, topic):
    topics.create(broker, topic, 2)
    topics.produce(broker, topic, split_stream()[:300])
    with Monitor("watch", broker.url(topic)) as monitor:
        monitor.wait_for_events(300)
        topics.produce(broker, topic, split_stream()[300:])
        monitor.wait_for_events(500)
        monitor.wait_for_log("comes in partitions 0 and 1")
        monitor.wait_for_log("some by CRC32")
        assert "--topic-shape merged" in monitor.err
        monitor.stop()
    with Monitor("watch", broker.url(topic), "--topic-shape", "merged") as monitor:
        monitor.wait_for_log("were in two parts")
        topics.produce(broker, topic, split_stream()[:50])
        monitor.wait_for_events(250)


@pytest.mark.apache
@pytest.mark.long
def test_a_state_that_outlasts_a_transaction_under_a_quota_commits_and_an_unfinished_one_is_ignored(broker, topic):
    address = Topic.parse(broker.url(topic), {"client_id": topic, "transaction_timeout_ms": 16_000})
    topics.create(broker, topic, cleanup_policy="compact")
    set_quota(broker, topic, 2**20)

    def reopened():
        log = state.StateLog(address, 0, topic, "unit")
        return log, log.load()

    (log, _), large = reopened(), bytes(36 * 2**20)
    log.commit(large, [], {})
    set_quota(broker, topic, 2**30)
    # This fails between the chunks that go ahead and the transaction that would make them count.
    with pytest.raises(TypeError):
        log.commit(bytes(6 * 2**20), None, {})
    log.writer.close()
    log, loaded = reopened()
    assert loaded == [large]
    log.commit(b"small", [], {})
    log.writer.close()
    log, loaded = reopened()
    log.writer.close()
    assert loaded == [large, b"small"]


def test_topics_are_made_within_what_the_cluster_allows():
    class Capped:
        """As MSK Serverless is."""

        made = None

        def describe_topics(self, _):
            return [{"error_code": 0, "partitions": [0]} if self.made is not None else {"error_code": 3}]

        def create_topics(self, wanted):
            configs = wanted["t"]["configs"]
            if int(configs.get("max.message.bytes", 0)) > 2**23 or "segment.ms" in configs:
                raise errors.PolicyViolationError
            self.made = configs

        def wait_for_topics(self, _):
            pass

    for choices, made in (
        (OUTPUT_SETTINGS, {"max.message.bytes": "8388608"}),
        (state._SETTINGS, {"cleanup.policy": "compact"}),
    ):
        Topic("host", "t", {}).ensure(admin := Capped(), 1, choices)
        assert admin.made == made


def test_inspect_reads_a_topic_without_joining_a_group(broker, topic):
    topics.create(broker, topic, 2)
    topics.produce(broker, topic, [*({"value": line, "partition": k % 2} for k, line in enumerate(lines()[:50])), None])
    found = json.loads(run("inspect", broker.url(topic), "--json").stdout)
    assert (found["kept"], found["skipped"]) == (50, {"tombstone": 1})
