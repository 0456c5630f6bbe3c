"""The order in which a merged topic's records are read."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shiftwatch.connectors.kafka.merge import MAX_WAIT_SECONDS, Queue, merged_order
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.units import SECOND
from tests.support.monitor import batch_of

START = parse_time("2024-01-01") // SECOND


def add(queue, events, first_offset, now):
    """Each event's `sent` is its Kafka timestamp. Offsets start at 1, as the lines of `batch_of` do."""
    records = [SimpleNamespace(offset=first_offset + k, timestamp=e["sent"], event=e) for k, e in enumerate(events)]
    batch = batch_of([None] * (first_offset - 1) + [{"source": "a", "target": "b"} | event for event in events])
    queue.add(records, batch, now)


def take(queues, unfinished, now):
    return [queues[number].take(1)[0][0].event for number in merged_order(queues, unfinished, now)]


def merged(logs):
    queues = [Queue() for _ in logs]
    for queue, log in zip(queues, logs, strict=True):
        add(queue, log, 1, 0.0)
    return take(queues, [], 1.0)


def dealt(events, partitions=6):
    places = np.random.default_rng(0).integers(0, partitions, len(events))
    return [[e for e, place in zip(events, places, strict=True) if place == own] for own in range(partitions)]


@pytest.mark.parametrize("sent", [lambda k: 1, lambda k: k // 100, lambda k: k * 7 % 50])
def test_one_stream_is_in_order_of_event_time_whatever_the_kafka_timestamps(sent):
    events = [{"time": START + k, "sent": sent(k)} for k in range(600)]
    assert merged(dealt(events)) == events


def test_histories_that_are_loaded_one_after_the_other_each_keep_their_order():
    events = [{"time": START + k % 300, "stream": "ab"[k // 300], "sent": k // 70} for k in range(600)]
    found = merged(dealt(events))
    for name in "ab":
        assert [e for e in found if e["stream"] == name] == [e for e in events if e["stream"] == name]


def test_a_stream_that_moves_to_another_partition_waits_for_its_part_behind_a_later_stream():
    old = [{"time": START + k + 10**6 * (k % 2), "stream": "ab"[k % 2], "sent": k} for k in range(100)]
    new = [{"time": START + k, "stream": "a", "sent": k} for k in range(100, 200)]
    assert merged([old, new]) == old + new


@pytest.mark.parametrize("error", [10**8, -(10**8)])
def test_wrong_times_hold_up_no_other_event(error):
    events = [{"time": START + k + error * (k % 20 == 7), "sent": 1, "n": k} for k in range(600)]
    right = [e["n"] for e in merged(dealt(events)) if e["n"] % 20 != 7 and e["n"] < 550]
    assert right == sorted(right)


def test_records_without_times_that_were_sent_in_one_millisecond_take_turns():
    logs = [[{"sent": 5, "partition": own}] * size for own, size in enumerate([100, 50])]
    assert [e["partition"] for e in merged(logs)] == [0, 1, 0] * 50


def test_a_record_waits_a_while_for_an_empty_partition():
    queues = [Queue(), Queue()]
    add(queues[0], [{"sent": 1}], 1, 10.0)
    assert take(queues, [], 10.1) == take(queues, [1], 99.0) == []
    assert take(queues, [], 10.1 + MAX_WAIT_SECONDS) == [{"sent": 1}]


@given(
    st.lists(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=50), min_size=2, max_size=3),
    st.randoms(),
)
def test_the_order_does_not_depend_on_how_fetches_arrive(keys, random):
    logs = [
        [
            {"sent": sent, "time": START + time, "stream": "ab"[time % 2], "n": [p, k]}
            for k, (sent, time) in enumerate(own)
        ]
        for p, own in enumerate(keys)
    ]
    queues = [Queue() for _ in logs]
    fetched = [0] * len(logs)
    taken = []
    now = 0.0
    while unfinished := [p for p, log in enumerate(logs) if fetched[p] < len(log)]:
        taken += take(queues, unfinished, now)
        p = random.choice(unfinished)
        more = logs[p][fetched[p] :][: random.randint(1, 40)]
        now += random.random()
        add(queues[p], more, fetched[p] + 1, now)
        fetched[p] += len(more)
    taken += take(queues, [], now + 2 * MAX_WAIT_SECONDS)
    assert taken == merged(logs)
