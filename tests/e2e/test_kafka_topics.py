"""A stream's state follows it when its topic gains partitions, is made again, or has its log cut."""

import json
import signal
import zlib
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from benchmarks.chaos import by_stream
from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.reader import Reader
from shiftwatch.connectors.kafka.transaction import committed
from shiftwatch.connectors.wire.events import Reading
from tests.support.commands import lines, run
from tests.support.kafka import packed, worker
from tests.support.monitor import records_of

pytestmark = [pytest.mark.kafka, pytest.mark.apache]
SIZES = {f"tag-{k}": 6000 if k < 6 else 30 for k in range(12)}
"""The last six stay small streams."""


def events(name):
    return lines(events=6000, change="4000:target_share=0.3", stream=name, seed=int(name[4:]))[: SIZES[name]]


def send(broker, topic, third, crc_partitions=None):
    """Sends a third of each stream, placed by murmur2 or as librdkafka would."""
    records = [
        record | ({"partition": zlib.crc32(name.encode()) % crc_partitions} if crc_partitions else {})
        for name, size in SIZES.items()
        for record in packed(events(name)[third * size // 3 : (third + 1) * size // 3], key=name.encode())
    ]
    topics.produce(broker, topic, records)


def admin_of(broker):
    return closing(KafkaAdminClient(bootstrap_servers=broker.address))


def make_again(broker, topic, partitions):
    with admin_of(broker) as admin:
        admin.delete_topics([topic])
        wait_for(lambda: topic not in admin.list_topics(), "the deletion")
    topics.create(broker, topic, partitions)


def caught_up(broker, topic):
    wait_for(lambda: topics.lag(broker, topic, f"shiftwatch-{topic}") == 0, "the offsets to be committed")


def check_whole(broker, topic, workers):
    caught_up(broker, topic)
    expected = records_of([event for name in SIZES for event in events(name)], finish=False)
    assert by_stream(topics.values(broker, f"{topic}-alerts")) == by_stream(expected)
    assert sum(each.metric("streams") for each in workers) == len(SIZES)
    assert {name: sum(each.metric("events_total", stream=name) for each in workers) for name in SIZES} == SIZES

    def shown(monitor):
        found = monitor.get("/v1/streams").json()
        return found["total"], {stream["name"]: stream["events"] for stream in found["streams"]}

    wait_for(lambda: all(shown(each) == (len(SIZES), SIZES) for each in workers), "each stream to be shown once")


def test_streams_follow_their_keys_to_added_partitions_and_the_workers_share_them_again(broker, topic, receiver):
    topics.create(broker, topic, 2)
    send(broker, topic, 0, crc_partitions=2)
    receiver.reply = lambda post: (503 if "down" in post.path else 200, {})
    flags = ["--settle-time", 2, "--max-streams", 11, "--sink", f"{receiver.url}/up", "--sink", f"{receiver.url}/down"]
    with ExitStack() as stack:
        workers = [stack.enter_context(worker(broker, topic, *flags)) for _ in range(2)]
        caught_up(broker, topic)
        with admin_of(broker) as admin:
            admin.create_partitions({topic: 5})
        # A producer goes on with the old number of partitions until it hears of the new.
        send(broker, topic, 1, crc_partitions=2)
        send(broker, topic, 2, crc_partitions=5)
        wait_for(lambda: any("place keys by CRC32" in each.err for each in workers), "the division")

        def shared():
            held = [each.metric("streams") for each in workers]
            return all(held) and sum(held) == len(SIZES)

        # The group's leader, too, hears of the new partitions late.
        wait_for(shared, "the workers to share all the streams")
        check_whole(broker, topic, workers)
        receiver.reply = lambda _: (200, {})
        ids = sorted(record["id"] for record in topics.values(broker, f"{topic}-alerts"))
        wait_for(lambda: len(receiver.taken) >= 2 * len(ids), "both sinks")
    for path in ("/up", "/down"):
        assert sorted(post.json["id"] for post in receiver.taken if post.path == path) == ids


def test_a_division_that_is_cut_short_goes_on_and_the_new_tasks_do_not_read_the_merged_state(broker, topic):
    topics.create(broker, topic, 2)
    send(broker, topic, 0)
    group, partitions = f"shiftwatch-{topic}", 20
    with (
        worker(broker, topic, "--settle-time", 2) as monitor,
        closing(KafkaConsumer(bootstrap_servers=broker.address, auto_offset_reset="earliest")) as consumer,
        admin_of(broker) as admin,
    ):
        caught_up(broker, topic)
        admin.create_partitions({topic: partitions})
        send(broker, topic, 1, crc_partitions=partitions)
        consumer.assign([at := TopicPartition(f"{group}-state", 0)])
        third = f"{topic}/2.2/1/0/0".encode()
        wait_for(lambda: any(record.key == third for record in consumer.poll(1000).get(at, ())), "the third task")
        monitor.stop(signal.SIGKILL)
        assert "place keys" not in monitor.err
        monitor.start()
        monitor.wait_for_log("place keys by CRC32")
        notes = {p: json.loads(note) for p, (_, note) in committed(admin, group, topic).items()}
        send(broker, topic, 2, crc_partitions=partitions)
        wait_for(lambda: monitor.metric("events_total") == sum(SIZES.values()), "the divided tasks")
        check_whole(broker, topic, [monitor])
    written = [record for record in topics.read(broker, at.topic) if record.value and record.partition == 0]
    assert [record.key for record in written if record.key.endswith(b"/0/0") and b"/0.2/" in record.key] == [
        f"{topic}/0.2/1/0/0".encode()
    ]
    merged_at = next(record.offset for record in written if record.key == f"{topic}/all.1/1/0/0".encode())
    assert min(note["state"] for p, note in notes.items() if p % 2 == 0) > merged_at


def test_state_outlives_a_topic_that_is_made_again_with_other_partitions(broker, topic):
    topics.create(broker, topic, 4)
    send(broker, topic, 0)
    with worker(broker, topic, "--settle-time", 0) as monitor:
        caught_up(broker, topic)
        monitor.stop()
        make_again(broker, topic, 1)
        send(broker, topic, 1)
        refusal = run("watch", broker.url(topic), "--listen", "off", "--max-memory", 50, status=2).stderr
        assert "No state is lost" in refusal
        monitor.start()
        caught_up(broker, topic)
        assert monitor.metric("source_gaps_total") >= 1
        make_again(broker, topic, 3)
        send(broker, topic, 2)
        monitor.wait_for_log("Reading partitions 0, 1, 2 of")
        monitor.wait_for_log("place keys by murmur2")
        wait_for(lambda: monitor.metric("events_total") == sum(SIZES.values()), "the divided tasks")
        check_whole(broker, topic, [monitor])


def test_a_log_that_was_cut_and_grew_past_the_offset_is_noticed(broker, topic):
    def filled(name, values, start):
        topics.create(broker, name)
        stamps = [17 * 10**11 + k + 1000 * (k >= start) for k in range(len(values))]
        topics.produce(broker, name, [{"value": v, "timestamp_ms": t} for v, t in zip(values, stamps, strict=True)])

    def read(name, position):
        with closing(Reader(Topic.parse(broker.url(name), {}), Reading())) as reader:
            reader.resume(position, [0])
            return wait_for(lambda: (batch := reader.merged().get(0)) and batch.position and batch, "the records")

    filled(topic, lines()[:100], 100)
    position = read(topic, {}).position
    topics.produce(broker, topic, lines()[100:110])
    intact = read(topic, position)
    assert (intact.events["place"].to_pylist(), intact.gaps) == (list(range(100, 110)), 0)
    # The same log, as it would be if it had lost its last 10 records and then gained 30.
    filled(f"{topic}-cut", lines()[:90] + lines()[500:530], 90)
    cut = read(f"{topic}-cut", position)
    assert (cut.events["place"].to_pylist(), cut.gaps) == (list(range(90, 120)), 1)
    # Or if its place has been taken by a record of a transaction that was aborted.
    filled(aborted := f"{topic}-aborted", lines()[:90] + lines()[500:509], 90)
    with closing(KafkaProducer(bootstrap_servers=broker.address, transactional_id=aborted)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(aborted, b"{}").get()
        producer.abort_transaction()
    topics.produce(broker, aborted, lines()[509:512])
    cut = read(aborted, position)
    assert (cut.events["place"].to_pylist(), cut.gaps) == ([*range(90, 99), 101, 102, 103], 1)
