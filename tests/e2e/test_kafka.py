import csv
import json
import shutil
import signal
import sqlite3
import subprocess
import time
import uuid
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, TopicPartition

from benchmarks.harness import topics
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, wait_for
from tests.support.commands import Monitor, lines, of_type, parsed, run, written
from tests.support.kafka import packed, worker
from tests.support.monitor import records_of

pytestmark = pytest.mark.kafka


def alerts(broker, topic):
    wait_for(lambda: topics.lag(broker, topic, f"shiftwatch-{topic}") == 0, "the offsets to be committed")
    return topics.values(broker, f"{topic}-alerts")


def test_a_topic_gives_the_records_of_a_file_keyed_by_stream_across_a_kill(broker, topic):
    topics.create(broker, topic)
    topics.produce(broker, topic, lines()[:3000])
    topics.produce(broker, topic, packed(lines()[3000:25_100]))
    # noida-db never expires a dead member, so the second worker has to take the first one's place by name.
    static = ("--kafka-option", "group.instance.id=one")
    with worker(broker, topic, *static) as first:
        first.wait_for_events(25_100)
        assert first.get("/readyz").status_code == 200
        first.stop(signal.SIGKILL)
    topics.produce(broker, topic, packed(lines()[25_100:]))
    with worker(broker, topic, *static) as second:
        second.wait_for_events(40_000)
        assert alerts(broker, topic) == records_of(lines(), finish=False)
        assert second.metric("consumer_lag") == 0
        assert second.stop() == 0
    assert {record.key for record in topics.read(broker, f"{topic}-alerts")} == {b"default"}


def test_poison_records_go_to_dead_letters_with_their_bytes_and_offsets(broker, topic):
    topics.create(broker, topic)
    topics.produce(broker, topic, [lines()[0], b"{broken", b" ", b"\xff\x00", b'{"source": "a"}', lines()[1]])
    with worker(broker, topic) as monitor:
        monitor.wait_for_events(2)
        alerts(broker, topic)
        assert monitor.metric("events_rejected_total") == 4
        assert f"{topic} partition 0 offset 1" in monitor.err
    letters = topics.values(broker, f"shiftwatch-{topic}-dead-letters")
    assert [letter["reason"] for letter in letters] == ["invalid_json", "empty", "invalid_json", "missing_field"]
    assert (letters[0]["data"], letters[2]["data_base64"]) == ("{broken", "/wA=")


def test_every_compression_is_read(broker, topic):
    topics.create(broker, topic)
    for number, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        topics.produce(broker, topic, lines()[500 * number : 500 * (number + 1)], compression_type=codec)
    with worker(broker, topic) as monitor:
        monitor.wait_for_events(2000)
        assert alerts(broker, topic) == records_of(lines()[:2000], finish=False)


def test_a_topic_of_one_network_is_merged_by_event_time_while_others_stand_by(broker, topic):
    topics.create(broker, topic, 3)
    start, records = int(time.time() * 1000), packed(lines(), 20)
    spread = [{**record, "partition": k * k % 7 % 3, "timestamp_ms": start} for k, record in enumerate(records)]
    topics.produce(broker, topic, sorted(spread, key=lambda record: record["partition"]))
    with worker(broker, topic) as one, worker(broker, topic) as other:
        assert alerts(broker, topic) == records_of(lines(), finish=False)
        wait_for(lambda: sorted(m.metric("events_total") for m in (one, other)) == [0, 40_000], "one owner")


@pytest.mark.apache
def test_workers_share_a_keyed_topic_and_a_paused_one_cannot_write_after_it_is_replaced(broker, topic):
    topics.create(broker, topic, 2)
    streams = {name: lines(stream=name, seed=k) for k, name in enumerate("ab")}

    def send(start, end):
        for partition, (name, events) in enumerate(streams.items()):
            topics.produce(
                broker, topic, [{**r, "partition": partition} for r in packed(events[start:end], key=name.encode())]
            )

    send(0, 10_000)
    with worker(broker, topic) as sleeper, worker(broker, topic) as other:
        wait_for(lambda: sleeper.metric("events_total") == other.metric("events_total") == 10_000, "a stream each")
        send(10_000, 25_000)
        sleeper.child.send_signal(signal.SIGSTOP)
        send(25_000, 35_000)
        other.wait_for_events(70_000)
        sleeper.child.send_signal(signal.SIGCONT)
        send(35_000, 40_000)
        wait_for(
            lambda: sleeper.metric("events_total") == other.metric("events_total") == 40_000, "a stream each again"
        )
        found = alerts(broker, topic)
    for name, events in streams.items():
        assert [record for record in found if record["stream"] == name] == records_of(events, finish=False)


def test_state_larger_than_a_record_is_chunked_and_restored(broker, topic):
    topics.create(broker, topic)
    names = [uuid.UUID(int=k * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128).hex for k in range(300_001)]
    pairs = enumerate(zip(names[1::2], names[::2], strict=False))
    events = [json.dumps({"source": a, "target": b, "time": 10**9 + k}).encode() for k, (a, b) in pairs]
    topics.produce(broker, topic, packed(events, 2000))
    with worker(broker, topic) as first:
        alerts(broker, topic)
        topics.produce(broker, topic, events[:1])
        alerts(broker, topic)
        first.stop()
    keys = [record.key for record in topics.read(broker, f"shiftwatch-{topic}-state")]
    assert f"{topic}/all/1/0/3".encode() in keys
    topics.produce(broker, topic, packed(events[1:20_000], 2000))
    with worker(broker, topic):
        assert alerts(broker, topic) == records_of(events + events[:20_000], finish=False)


def test_work_that_outlasts_the_poll_interval_loses_no_membership(broker, topic, receiver):
    """A full outbox holds up the run loop for as long as the sink is down."""
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(lines()[:10_000]))
    receiver.reply = lambda _: (503, {})
    limits = ("--max-outbox", 2)
    with worker(broker, topic, "--sink", receiver.url, *limits) as monitor:
        monitor.wait_for_log("Reading is paused")
        assert "--max-outbox" in monitor.get("/readyz").text
        time.sleep(9)
        receiver.reply = lambda _: (200, {})
        topics.produce(broker, topic, packed(lines()[10_000:]))
        assert alerts(broker, topic) == records_of(lines(), finish=False)
        assert monitor.err.count("Reading partitions") == 1


def test_the_next_worker_sends_each_sink_only_what_it_has_not_had(broker, topic, receiver):
    def posts(path):
        return [post.json for post in receiver.taken if post.path == path]

    topics.create(broker, topic)
    topics.produce(broker, topic, packed(lines()))
    receiver.reply = lambda post: ({"/down": 503, "/slack": 404}.get(post.path, 200), {})
    sinks = [f"{receiver.url}/up", f"{receiver.url}/down", f"slack+{receiver.url}/slack"]
    flags = [word for sink in (*sinks, f"pagerduty+http://KEY@{receiver.address}") for word in ("--sink", sink)]
    with worker(broker, topic, *flags) as first:
        ids = [record["id"] for record in alerts(broker, topic)]
        wait_for(lambda: len(posts("/up")) == len(ids) and posts("/v2/enqueue"), "the healthy sinks")
        wait_for(lambda: first.metric("sink_failing") == 2, "the broken sinks to show")
        first.wait_for_deliveries(sinks_down=2)
        slack = next(sink for sink in first.get("/v1/status").json()["sinks"] if "Slack" in sink["name"])
        assert (slack["waiting"], "404" in slack["trouble"]) == (1, True)
        pages = posts("/v2/enqueue")
        first.stop()
    receiver.reply = lambda _: (200, {})
    with worker(broker, topic, *flags):
        wait_for(lambda: len(posts("/down")) >= len(ids) and posts("/slack"), "the mended sinks")
    assert [post["id"] for post in posts("/up")] == [post["id"] for post in posts("/down")] == ids
    assert (posts("/v2/enqueue"), len(posts("/slack"))) == (pages, 1)


def test_a_worker_that_is_killed_in_a_backlog_repeats_at_most_the_record_in_flight(broker, topic, receiver):
    def kill_at_the_third(_):
        if len(receiver.seen) == 3:
            first.child.send_signal(signal.SIGKILL)
        return 200, {}

    topics.create(broker, topic)
    flags = ["--sink", receiver.url, "--kafka-option", "group_instance_id=one"]
    with worker(broker, topic, *flags) as first:
        receiver.reply = kill_at_the_third
        topics.produce(broker, topic, packed(lines()))
        wait_for(lambda: first.child.poll() is not None, "the kill")
    with worker(broker, topic, *flags):
        ids = [record["id"] for record in alerts(broker, topic)]
        wait_for(lambda: len(receiver.taken) > len(ids), "the rest")
    assert [post.json["id"] for post in receiver.taken] == ids[:3] + ids[2:]


@pytest.mark.apache
def test_offsets_lost_to_retention_are_reported_as_a_gap(broker, topic):
    topics.create(broker, topic)
    topics.produce(broker, topic, lines()[:100])
    with worker(broker, topic) as monitor:
        monitor.wait_for_events(100)
        monitor.stop()
        topics.produce(broker, topic, lines()[100:300])
        with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
            admin.delete_records({TopicPartition(topic, 0): 250})
        monitor.start()
        monitor.wait_for_events(150)
        assert "150 records expired unread" in monitor.err
        assert monitor.metric("source_gaps_total") == 1


@pytest.mark.apache
def test_a_topic_that_is_made_again_is_read_from_its_start(broker, topic):
    topics.create(broker, topic)
    topics.produce(broker, topic, lines()[:100])
    with worker(broker, topic) as monitor:
        alerts(broker, topic)
        with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
            admin.delete_topics([topic])
            wait_for(lambda: topic not in admin.list_topics(), "the deletion")
        topics.create(broker, topic)
        topics.produce(broker, topic, lines()[100:4000])
        assert alerts(broker, topic) == records_of(lines()[:4000], finish=False)
        assert "deleted and made again" in monitor.err


@pytest.mark.apache
def test_a_state_topic_that_would_expire_is_refused(broker, topic):
    topics.create(broker, topic)
    topics.create(broker, f"{topic}-plain")
    error = run("watch", broker.url(topic), "--state-topic", f"{topic}-plain", "--listen", "off", status=1).stderr
    assert f"{topic}-plain has cleanup.policy=delete" in error


def test_other_settings_than_the_states_are_refused(broker, topic):
    run("simulate", "tree", "--events", 1000, "--output", broker.url(topic))
    with worker(broker, topic, "--model", "tree") as monitor:
        monitor.wait_for_events(1000)
        monitor.stop()
    assert "built with --model tree" in run("watch", broker.url(topic), "--listen", "off", status=2).stderr


def test_a_file_reaches_a_topic_once_even_if_the_outbox_forgets_that_it_was_sent(broker, topic):
    command = ("watch", written(lines()), "--sink", broker.url(topic), "--state", "state", "--json")
    expected = parsed(run(*command).stdout)
    with closing(sqlite3.connect("state/history.sqlite")) as history, history:
        history.execute("UPDATE cursors SET number = 3")
    assert parsed(run(*command).stdout) == expected[3:]
    assert topics.values(broker, topic) == expected


def test_an_unreachable_broker_is_named_and_retried():
    address = f"127.0.0.1:{free_port()}"
    with Monitor("watch", f"kafka://{address}/events", "--kafka-option", "bootstrap_timeout_ms=300") as monitor:
        wait_for(lambda: monitor.err.count(f"Cannot reach Kafka at {address}") >= 2, "two attempts")
        assert (monitor.get("/readyz").status_code, monitor.get("/healthz").status_code) == (503, 200)
        assert monitor.stop(signal.SIGINT) == 0


@pytest.mark.apache
def test_real_data_gives_the_same_changepoints_through_kafka_as_kcat_reads_them(broker, topic, data, tmp_path):
    if not shutil.which("kcat"):
        pytest.skip("kcat is not installed")
    file = data / "nba_24_teams_1980_2015.csv"
    with file.open() as games:
        events = [json.dumps(game).encode() for game in csv.DictReader(games)]
    topics.create(broker, topic)
    topics.produce(broker, topic, events)
    with Process(
        [SHIFTWATCH, "watch", broker.url(topic), "--sink", broker.url(f"{topic}-alerts"), "--listen", "off"],
        tmp_path / "w",
    ):
        alerts(broker, topic)
    kcat = [
        "kcat",
        "-C",
        "-e",
        "-q",
        "-b",
        broker.address,
        "-t",
        f"{topic}-alerts",
        "-X",
        "isolation.level=read_committed",
    ]
    found = of_type(parsed(subprocess.run(kcat, capture_output=True, text=True, check=True).stdout), "changepoint")
    assert found
    assert found == of_type(parsed(run("watch", file, "--json").stdout), "changepoint")
