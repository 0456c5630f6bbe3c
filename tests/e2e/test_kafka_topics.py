"""A stream's state follows it when its topic gains partitions, is made again, or has its log cut."""

import json
import signal
import time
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
MANY_PARTITIONS = 20
"""Enough for a division to be cut short."""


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


def delete(broker, topic):
    with admin_of(broker) as admin:
        admin.delete_topics([topic])
        wait_for(lambda: topic not in admin.list_topics(), "the deletion")


def make_again(broker, topic, partitions):
    delete(broker, topic)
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
    # The working sink is slow, so that sends are in flight when the streams move.
    receiver.reply = lambda post: (503 if "down" in post.path else time.sleep(0.5) or 200, {})
    flags = ["--settle-time", 2, "--max-streams", 11, "--sink", f"{receiver.url}/up", "--sink", f"{receiver.url}/down"]
    with ExitStack() as stack:
        workers = [stack.enter_context(worker(broker, topic, *flags)) for _ in range(2)]
        caught_up(broker, topic)
        # A merge takes the other worker's task without notice, so a send in flight then could be repeated.
        early = topics.values(broker, f"{topic}-alerts")
        wait_for(lambda: len(receiver.taken) == len(early), "the first records")
        for each in workers:
            each.wait_for_deliveries(sinks_down=1)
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


def kill_while_dividing(monitor, broker, topic, send_some):
    """Adds partitions, and kills the worker once it has written the third new task."""
    with (
        closing(KafkaConsumer(bootstrap_servers=broker.address, auto_offset_reset="earliest")) as consumer,
        admin_of(broker) as admin,
    ):
        admin.create_partitions({topic: MANY_PARTITIONS})
        send_some()
        consumer.assign([at := TopicPartition(f"shiftwatch-{topic}-state", 0)])
        third = f"{topic}/2.2/1/0/0".encode()
        wait_for(lambda: any(record.key == third for record in consumer.poll(1000).get(at, ())), "the third task")
        monitor.stop(signal.SIGKILL)
    assert "place keys" not in monitor.err


def notes_of(broker, topic):
    with admin_of(broker) as admin:
        return {p: json.loads(note) for p, (_, note) in committed(admin, f"shiftwatch-{topic}", topic).items()}


@pytest.mark.long
def test_a_division_that_is_cut_short_goes_on_and_the_new_tasks_do_not_read_the_merged_state(broker, topic):
    topics.create(broker, topic, 2)
    send(broker, topic, 0)
    with worker(broker, topic, "--settle-time", 2) as monitor:
        caught_up(broker, topic)
        kill_while_dividing(monitor, broker, topic, lambda: send(broker, topic, 1, MANY_PARTITIONS))
        monitor.start()
        monitor.wait_for_log("place keys by CRC32")
        notes = notes_of(broker, topic)
        send(broker, topic, 2, MANY_PARTITIONS)
        wait_for(lambda: monitor.metric("events_total") == sum(SIZES.values()), "the divided tasks")
        check_whole(broker, topic, [monitor])
    records = topics.read(broker, f"shiftwatch-{topic}-state")
    offsets = {record.key.decode(): record.offset for record in records if record.value and record.partition == 0}
    assert [key for key in offsets if key.startswith(f"{topic}/0.2/") and key.endswith("/0/0")] == [
        f"{topic}/0.2/1/0/0"
    ]
    # Most of the partitions have never had a record.
    assert [notes[p]["epoch"] for p in range(MANY_PARTITIONS)] == [2] * MANY_PARTITIONS
    assert min(notes[p]["state"] for p in range(0, MANY_PARTITIONS, 2)) > offsets[f"{topic}/all.1/1/0/0"]


@pytest.mark.long
def test_a_signal_that_is_turned_off_in_the_middle_of_a_division_ends_each_alert_once(broker, topic):
    names = [f"tag-{k}" for k in range(12)]

    def send_part(part, partitions):
        for seed, name in enumerate(names):
            own = lines(events=6000, change="4000:target_share=0.3", stream=name, seed=seed)[part]
            place = {"partition": zlib.crc32(name.encode()) % partitions}
            topics.produce(broker, topic, [record | place for record in packed(own, key=name.encode())])

    def streams_with(wanted):
        records = topics.values(broker, f"{topic}-alerts")
        return sorted(r["stream"] for r in records if r.get("signals") == ["account"] and wanted(r))

    topics.create(broker, topic, 2)
    send_part(slice(5800), 2)
    with worker(broker, topic, "--settle-time", 2) as monitor:
        caught_up(broker, topic)
        kill_while_dividing(monitor, broker, topic, lambda: send_part(slice(5800, None), MANY_PARTITIONS))
    raised = streams_with(lambda record: record["type"] == "changepoint")
    assert set(raised) == set(names)
    with worker(broker, topic, "--signals", "volume") as monitor:
        monitor.wait_for_log("place keys by CRC32")
        monitor.wait_for_events(6000 * len(names))
        monitor.stop()
        monitor.start()
        monitor.wait_for_events(6000 * len(names))
        monitor.stop()
    assert streams_with(lambda record: record.get("ended")) == raised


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
            return next_batch(reader)

    def next_batch(reader):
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
    # A reader that connects again after a stall makes the same check.
    filled(stalled := f"{topic}-stalled", lines()[:100], 100)
    with closing(Reader(Topic.parse(broker.url(stalled), {}), Reading())) as reader:
        reader.resume({}, [0])
        next_batch(reader)
        delete(broker, stalled)
        filled(stalled, lines()[:90] + lines()[500:530], 90)
        reader.partitions._reconnect()
        cut = next_batch(reader)
    assert (cut.events["place"].to_pylist(), cut.gaps) == (list(range(90, 120)), 1)
