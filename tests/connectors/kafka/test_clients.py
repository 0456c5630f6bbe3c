import json
import time
from contextlib import closing

import pytest

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka import transaction
from shiftwatch.connectors.kafka.client import KafkaError, Topic
from shiftwatch.connectors.kafka.group import Membership
from shiftwatch.connectors.kafka.partitions import offset_key
from shiftwatch.connectors.kafka.reader import Reader
from shiftwatch.connectors.kafka.transaction import Writer
from shiftwatch.connectors.wire.events import Reading
from tests.support.commands import lines

pytestmark = pytest.mark.kafka


def merged_events(reader, least):
    count, deadline = 0, time.monotonic() + 60
    while count < least and time.monotonic() < deadline:
        count += sum(len(batch.events) for batch in reader.merged().values())
    return count


def test_a_partition_with_nothing_new_does_not_hold_up_the_merge_after_a_takeover(broker, topic):
    """Within one fetch session, the broker says nothing of a partition that has not changed."""
    topics.create(broker, topic, 2)
    topics.produce(broker, topic, [{"value": line, "partition": k % 2} for k, line in enumerate(lines()[:20])])
    with closing(Reader(Topic.parse(broker.url(topic), {}), Reading())) as reader:
        reader.resume({}, [0, 1])
        assert merged_events(reader, 20) == 20
        reader.resume({offset_key(0): 10, offset_key(1): 7}, [0, 1])
        assert merged_events(reader, 3) == 3
        assert reader.partitions.lags == {0: 0, 1: 0}


@pytest.mark.parametrize("partitions", [1, 2])
def test_records_that_are_huge_together_are_each_read_once_in_bounded_batches(broker, topic, partitions):
    heavy = json.dumps({"source": list(range(250)), "target": list(range(400))})
    too_heavy = json.dumps({"source": list(range(1000)), "target": list(range(1000))})
    topics.create(broker, topic, partitions)
    values = [heavy, too_heavy] * 30
    topics.produce(
        broker, topic, [{"value": own.encode(), "partition": k // 2 % partitions} for k, own in enumerate(values)]
    )
    sizes = []
    rejects = []
    with closing(Reader(Topic.parse(broker.url(topic), {}), Reading())) as reader:
        reader.resume({}, range(partitions))
        deadline = time.monotonic() + 60
        while (len(rejects) < 30 or sum(sizes) < 3_000_000) and time.monotonic() < deadline:
            for batch in reader.merged().values():
                sizes.append(len(batch.events))
                rejects += batch.rejects
    assert sum(sizes) == 3_000_000
    assert max(sizes) <= 2_000_000
    assert len({reject.position for reject in rejects}) == len(rejects) == 30


@pytest.mark.apache
def test_a_partition_that_ends_in_an_aborted_transaction_does_not_hold_up_the_merge(broker, topic):
    topics.create(broker, topic, 3)
    address = Topic.parse(broker.url(topic), {})
    with closing(address.producer(transactional_id=topic)) as producer:
        producer.init_transactions()
        for partition, end in enumerate([producer.commit_transaction, producer.abort_transaction]):
            producer.begin_transaction()
            producer.send(topic, lines()[partition], partition=partition).get()
            end()
    topics.produce(broker, topic, [{"value": line, "partition": 2} for line in lines()[2:10]])
    with closing(Reader(address, Reading())) as reader:
        reader.resume({}, range(3))
        assert merged_events(reader, 9) == 9
        reader.resume({offset_key(0): 1, offset_key(2): 5}, range(3))
        assert merged_events(reader, 3) == 3


@pytest.mark.apache
def test_a_rebalance_lets_work_go_on_but_nothing_be_taken(broker, topic):
    topics.create(broker, topic, 3)
    address = Topic.parse(broker.url(topic), {})
    with closing(Membership(address, topic)) as first, closing(address.consumer(group_id=topic)) as slow:
        wait_for(lambda: first.partitions, "the first member")
        slow.subscribe([topic])

        def shared():
            """Either member may join twice, and the group settles only while both poll."""
            slow.poll(1000)
            return slow.assignment() and 0 < sum(map(first.may_take, range(3))) < 3

        wait_for(shared, "shared partitions")
        # The next rebalance stays open until the slow member polls again, or leaves.
        with closing(Membership(address, topic)):
            wait_for(lambda: not any(map(first.may_take, range(3))), "the rebalance")
            assert first.partitions
            slow.close()
            wait_for(lambda: any(map(first.may_take, range(3))), "its end")


@pytest.mark.apache
def test_a_replaced_writer_is_fenced(broker, topic):
    topics.create(broker, topic)
    address = Topic.parse(broker.url(topic), {})
    with closing(Writer(address, topic)) as old, closing(Writer(address, topic)) as new:
        with pytest.raises(KafkaError):
            old.commit([(topic, 0, None, b"old")], topic, {})
        new.commit([(topic, 0, None, b"new")], topic, {})
    assert [record.value for record in topics.read(broker, topic)] == [b"new"]


def test_a_transaction_that_is_never_answered_is_given_up(broker, topic, monkeypatch):
    monkeypatch.setattr(transaction, "_GRACE_SECONDS", 0)
    monkeypatch.setattr(Writer, "_commit", lambda *_: time.sleep(30))
    address = Topic.parse(broker.url(topic), {"transaction_timeout_ms": 1000})
    with closing(Writer(address, topic)) as writer, pytest.raises(KafkaError) as error:
        writer.commit([], topic, {})
    assert "transaction_timeout_ms" in address.trouble(error.value)
