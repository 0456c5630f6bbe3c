"""History that is loaded through a live source gives the alerts of its file."""

import json
import time

import confluent_kafka
import pytest

from benchmarks.harness import topics
from tests.e2e.test_kafka import alerts
from tests.support.commands import Monitor, of_type, parsed, run, written
from tests.support.kafka import worker


def college_messages(data, timed):
    rows = map(str.split, (data / "CollegeMsg.txt").read_text().splitlines())
    return [{"source": row[0], "target": row[1]} | ({"time": int(row[2])} if timed else {}) for row in rows]


def encoded(events):
    return [json.dumps(event).encode() for event in events]


def of_file(events):
    return of_type(parsed(run("watch", written(encoded(events)), "--json").stdout), "changepoint")


def gist(records):
    return [(r["kind"], r["severity"], r["index"], r["summary"]) for r in of_type(records, "changepoint")]


def load(broker, topic, events):
    """Sends an event in each record from librdkafka, keyed by source."""
    producer = confluent_kafka.Producer({"bootstrap.servers": broker.address})
    for event, value in zip(events, encoded(events), strict=True):
        producer.produce(topic, value, event["source"])
    assert producer.flush(60) == 0


@pytest.mark.kafka
@pytest.mark.apache
@pytest.mark.parametrize("while_running", [False, True])
def test_a_load_over_six_partitions_gives_the_alerts_of_its_file(broker, topic, data, while_running):
    # Equal times would leave the order open.
    events = [event | {"time": event["time"] + k / 10**5} for k, event in enumerate(college_messages(data, timed=True))]
    topics.create(broker, topic, 6)
    if not while_running:
        load(broker, topic, events)
    with worker(broker, topic, "--topic-shape", "merged") as monitor:
        if while_running:
            monitor.wait_for_log("Reading partitions")
            load(broker, topic, events)
        monitor.wait_for_events(len(events))
        assert monitor.metric("events_late_total") == 0
        assert of_type(alerts(broker, topic), "changepoint") == of_file(events)


@pytest.mark.kafka
def test_a_load_without_times_into_a_topic_gives_the_alerts_of_its_file(broker, topic, data):
    events = college_messages(data, timed=False)
    topics.create(broker, topic)
    topics.produce(broker, topic, encoded(events))
    with worker(broker, topic) as monitor:
        monitor.wait_for_events(len(events))
        assert gist(alerts(broker, topic)) == gist(of_file(events)) != []


def test_posts_without_times_give_the_alerts_of_their_file_and_say_why_they_have_no_times(data):
    events = college_messages(data, timed=False)
    with Monitor("serve", "--sink", "alerts.jsonl") as monitor:
        for start in range(0, len(events), 5000):
            monitor.post(b"\n".join(encoded(events[start : start + 5000]))).raise_for_status()
        assert "too fast to be live" in monitor.get("/v1/status").json()["doubts"][0]
        assert monitor.stop() == 0
    with open("alerts.jsonl") as file:
        assert of_type(parsed(file.read()), "changepoint") == of_file(events) != []


@pytest.mark.kafka
def test_live_events_without_times_get_those_of_kafka_and_so_a_surge(broker, topic):
    start = int(time.time() - 4000) * 1000
    sent = [*range(start, start + 3_000_000, 500), *range(start + 3_000_000, start + 3_300_000, 50)]
    edges = ({"source": k * 7919 % 5003, "target": k * k % 4999} for k in range(len(sent)))
    topics.create(broker, topic)
    topics.produce(
        broker, topic, [{"value": v, "timestamp_ms": at} for v, at in zip(encoded(edges), sent, strict=True)]
    )
    with worker(broker, topic, "--signals", "volume") as monitor:
        monitor.wait_for_events(len(sent))
        (surge,) = of_type(alerts(broker, topic), "changepoint")
    assert (surge["kind"], surge["index"]) == ("surge", pytest.approx(6000, abs=150))
