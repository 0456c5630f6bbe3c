"""What a Kafka worker's successor owes the sinks, and what happens to records that a topic refuses."""

import json
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.sinks.kafka import KafkaSink
from shiftwatch.connectors.sinks.sink import Entry, Refused, Retry
from tests.e2e.test_delivery import ALL_OPEN, EVERY_ALERT, ONE_OVER, failing, paged, pager, posts, sinks, take_offs
from tests.e2e.test_kafka import alerts
from tests.support.commands import lines, of_type, parsed, run, written
from tests.support.kafka import packed, worker
from tests.support.monitor import records_of

pytestmark = pytest.mark.kafka
STATIC = ("--kafka-option", "group_instance_id=one")
SMALL_TOPIC_BYTES = 2000
"""Segments of edges fit, and alerts do not."""


def refusals(monitor):
    return {sink["name"]: sink["refused"] for sink in monitor.get("/v1/status").json()["sinks"] if sink["refusal"]}


def test_mended_sinks_get_what_waited_an_added_one_does_not_and_a_dropped_one_is_reported(broker, topic, receiver):
    url = receiver.url
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(lines()))
    failing(receiver, 404, "/slack/old", "/team?token=1", "/api/v2/alerts")
    old = sinks(f"slack+{url}/slack/old", f"{url}/team?token=1", f"{url}/sound?token=1")
    with worker(broker, topic, *old, "--sink", f"alertmanager+{url}") as first:
        ids = [record["id"] for record in alerts(broker, topic)]
        first.wait_for_deliveries(sinks_down=3)
        first.stop()
    new = sinks(f"{url}/sound?token=2", f"{url}/team?token=2", f"slack+{url}/slack/new")
    with worker(broker, topic, *new) as second:
        wait_for(lambda: posts(receiver, "/slack/new") and posts(receiver, "/team?token=2"), "the mended sinks")
        second.wait_for_deliveries()
        assert refusals(second) == {"a former Alertmanager sink": 1}
        failing(receiver, 503, "/sound?token=2")
        topics.produce(broker, topic, packed(lines(stream="more")[:10_000]))
        wait_for(lambda: len(alerts(broker, topic)) > len(ids), "more records")
        second.stop()
    failing(receiver, 503)
    with worker(broker, topic, *new, "--sink", f"{url}/added") as third:
        wait_for(lambda: posts(receiver, "/sound?token=2"), "the sink that was behind")
        third.wait_for_deliveries()
    every = [record["id"] for record in alerts(broker, topic)]
    assert [post["id"] for post in posts(receiver, "/team?token=2")] == every
    assert [post["id"] for post in posts(receiver, "/sound?token=2")] == every[len(ids) :]
    assert (len(posts(receiver, "/slack/new")), posts(receiver, "/added")) == (1, [])


def test_the_next_worker_resolves_just_what_each_pager_was_told_of(broker, topic, receiver):
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(take_offs()[:ALL_OPEN]))
    with worker(broker, topic, *STATIC, *EVERY_ALERT, "--sink", pager(receiver, "OLD")) as first:
        incidents = {alert["incident"] for alert in of_type(alerts(broker, topic), "changepoint")}
        first.wait_for_deliveries()
        first.stop(signal.SIGKILL)
    assert set(paged(receiver, "trigger", "OLD")) == incidents
    assert len(incidents) == 8
    pagers = sinks(f"alertmanager+{receiver.url}", pager(receiver, "NEW"))
    topics.produce(broker, topic, packed(take_offs()[ALL_OPEN:ONE_OVER]))
    with worker(broker, topic, *STATIC, *EVERY_ALERT, *pagers) as second:
        alerts(broker, topic)
        second.stop()
    assert len(paged(receiver, "resolve", "NEW")) == 1
    topics.produce(broker, topic, packed(take_offs()[ONE_OVER:]))
    with worker(broker, topic, *STATIC, *EVERY_ALERT, *pagers) as third:
        alerts(broker, topic)
        third.stop()
    assert sorted(paged(receiver, "resolve", "NEW")) == sorted(incidents)
    fired = [alert for post in posts(receiver, "/api/v2/alerts") for alert in post]
    opened = {alert["labels"]["incident"] for alert in fired if alert["endsAt"] > alert["startsAt"]}
    assert {alert["labels"]["incident"] for alert in fired} == opened


@pytest.mark.long
def test_the_next_worker_keeps_open_incidents_firing_in_alertmanager(broker, topic, receiver):
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(take_offs()[:ALL_OPEN]))
    flags = (*STATIC, *EVERY_ALERT, "--sink", f"alertmanager+{receiver.url}")
    with worker(broker, topic, *flags) as first:
        alerts(broker, topic)
        first.wait_for_deliveries()
        first.stop(signal.SIGKILL)
    fired = {json.dumps(alert["labels"]) for post in receiver.taken for alert in post.json}
    receiver.taken.clear()
    with worker(broker, topic, *flags):
        refresh = wait_for(lambda: receiver.taken, "the refresh")[0].json
    assert {json.dumps(alert["labels"]) for alert in refresh} == fired
    assert len({alert["labels"]["incident"] for alert in refresh}) == 8


@pytest.mark.apache
def test_open_incidents_follow_their_stream_to_an_added_partition(broker, topic, receiver):
    def send(events):
        topics.produce(broker, topic, [*packed(events, key=b"default"), *others])

    # Many streams show by which hash the producer places keys.
    others = [{"key": b"%d" % k, "value": b'{"source": "a", "target": "b", "stream": "%d"}' % k} for k in range(30)]
    topics.create(broker, topic, 2)
    send(take_offs()[:ALL_OPEN])
    with worker(broker, topic, *EVERY_ALERT, "--settle-time", 1, "--sink", pager(receiver)) as monitor:
        alerts(broker, topic)
        monitor.wait_for_deliveries()
        with closing(Topic.parse(broker.url(topic), {}).admin()) as admin:
            admin.create_partitions({topic: 5})
        monitor.wait_for_log("are now with this worker")
        send(take_offs()[ALL_OPEN : ALL_OPEN + 200])
        monitor.wait_for_log("share the 5 partitions again")
        send(take_offs()[ALL_OPEN + 200 :])
        alerts(broker, topic)
        monitor.stop()
    assert sorted(paged(receiver, "resolve")) == sorted(set(paged(receiver, "trigger")))
    assert len(paged(receiver, "resolve")) == 8


def test_an_alert_that_waits_for_slack_keeps_no_later_segments_in_the_state(broker, topic, receiver):
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(lines()))
    failing(receiver, 404, "/old")
    flags = ("--max-outbox-bytes", 50_000, "--signals", "model", "--sink", f"{receiver.url}/records")
    with worker(broker, topic, *flags, "--sink", f"slack+{receiver.url}/old") as first:
        for k in range(8):
            topics.produce(broker, topic, packed(lines(change="none", stream=f"s{k}", seed=k)))
        first.wait_for_events(9 * 40_000)
        published = alerts(broker, topic)
        first.wait_for_deliveries(sinks_down=1)
        first.stop()
    assert len(json.dumps(published)) > 100_000
    with worker(broker, topic, *flags, "--sink", f"slack+{receiver.url}/new", "--state", "state") as second:
        wait_for(lambda: posts(receiver, "/new"), "the alert")
        second.wait_for_deliveries()
        second.stop()
    with closing(sqlite3.connect("state/history.sqlite")) as history:
        ((restored_bytes,),) = history.execute("SELECT sum(length(line)) FROM records")
    assert restored_bytes < 50_000
    assert [post["id"] for post in posts(receiver, "/records")] == [record["id"] for record in published]


@pytest.mark.apache
def test_a_worker_counts_and_passes_over_what_its_topics_refuse(broker, topic):
    group = f"shiftwatch-{topic}"
    topics.create(broker, topic)
    for name in (f"{topic}-alerts", f"{group}-dead-letters", f"{group}-view"):
        topics.create(broker, name, max_message_bytes=str(SMALL_TOPIC_BYTES))
    topics.produce(broker, topic, [b"{" + b"x" * 5000, b"{small", *packed(lines())])
    expected = records_of(lines(), finish=False)
    fitting = [record for record in expected if len(json.dumps(record)) < SMALL_TOPIC_BYTES - 200]
    with worker(broker, topic) as monitor:
        assert alerts(broker, topic) == fitting
        wait_for(lambda: len(refusals(monitor)) == 3, "the refusals to show")
        assert refusals(monitor)[f"Kafka topic {topic}-alerts"] == len(expected) - len(fitting) > 0
        assert monitor.metric("sink_refused_total", sink=f"Kafka topic {group}-dead-letters") == 1
        assert of_type(monitor.get("/v1/alerts").json()["alerts"], "changepoint") == of_type(expected, "changepoint")
        assert (monitor.get("/readyz").status_code, monitor.err.count("Reading partitions")) == (200, 1)
    assert [letter["data"] for letter in topics.values(broker, f"{group}-dead-letters")] == ["{small"]


@pytest.mark.apache
def test_a_worker_learns_a_limit_that_only_the_broker_can_apply(broker, topic):
    topics.create(broker, topic)
    topics.create(broker, dead := f"shiftwatch-{topic}-dead-letters", max_message_bytes=str(SMALL_TOPIC_BYTES))
    noise = np.random.default_rng(0).bytes(5000).hex().encode()
    topics.produce(broker, topic, [b"{" + noise, b"{small", *packed(lines())])
    with worker(broker, topic, "--kafka-option", "compression_type=gzip") as monitor:
        assert alerts(broker, topic) == records_of(lines(), finish=False)
        assert wait_for(lambda: refusals(monitor), "the refusal to show") == {f"Kafka topic {dead}": 1}
    assert [letter["data"] for letter in topics.values(broker, dead)] == ["{small"]


@pytest.mark.apache
def test_the_kafka_sink_passes_over_what_its_topic_refuses_and_the_run_fails(broker, topic):
    topics.create(broker, topic, max_message_bytes=str(SMALL_TOPIC_BYTES))
    done = run("watch", written(lines()), "--sink", broker.url(topic), "--json", status=1)
    fitting = [record for record in parsed(done.stdout) if len(json.dumps(record)) < SMALL_TOPIC_BYTES - 200]
    assert topics.values(broker, topic) == fitting != parsed(done.stdout)
    assert "max.message.bytes" in done.stderr


@pytest.mark.apache
def test_records_that_fit_a_topic_only_one_by_one_arrive_in_order(broker, topic):
    topics.create(broker, topic, max_message_bytes=str(SMALL_TOPIC_BYTES))
    entries = [Entry(k, json.dumps({"id": k, "stream": "s", "text": "x" * 1500})) for k in range(1, 501)]
    with closing(KafkaSink(Topic.parse(broker.url(topic), {}), "test")) as sink:
        sink.send(entries)
    assert topics.values(broker, topic) == [entry.record for entry in entries]


@pytest.mark.apache
def test_a_limit_is_learnt_where_the_settings_of_a_topic_cannot_be_read(broker, topic, monkeypatch):
    monkeypatch.setattr(Topic, "settings", lambda *_: {})
    topics.create(broker, topic, max_message_bytes=str(SMALL_TOPIC_BYTES))
    sizes = [10, 9000, 500, 3000, 10]
    entries = [Entry(k, json.dumps({"id": k, "stream": "s", "text": "x" * size})) for k, size in enumerate(sizes, 1)]
    with closing(KafkaSink(Topic.parse(broker.url(topic), {}), "test")) as sink:
        for _ in range(3):
            with pytest.raises((Retry, Refused)) as failure:
                sink.send(entries)
    assert [entry.number for entry in failure.value.entries] == [2, 4]
    assert [record["id"] for record in topics.values(broker, topic)] == [1, 3, 5]


@pytest.mark.apache
def test_the_view_topic_is_bounded_in_bytes_even_if_a_release_made_it(broker, topic):
    view = Topic.parse(broker.url(f"shiftwatch-{topic}-view"), {})
    topics.create(broker, topic)
    topics.create(broker, view.name, cleanup_policy="compact,delete", retention_ms=str(400 * 86_400_000))
    with worker(broker, topic, "--max-history-bytes", 5_000_000), closing(view.admin()) as admin:
        wait_for(lambda: view.settings(admin)["retention.bytes"] == "5000000", "the limit")


def pool(count, seed):
    pairs = np.random.default_rng(seed).integers(0, 10_000, (count, 2)) * 2 + [0, 1]
    return [json.dumps({"winner": f"p{a}", "loser": f"p{b}", "stream": "pool"}).encode() for a, b in pairs.tolist()]


@pytest.mark.long
def test_a_few_matches_in_a_large_pool_write_little_to_the_view_topic(broker, topic):
    def view():
        return topics.read(broker, f"shiftwatch-{topic}-view")

    topics.create(broker, topic)
    topics.produce(broker, topic, packed(pool(40_000, 0), 2000))
    with worker(broker, topic, *STATIC) as owner:
        alerts(broker, topic)
        wait_for(lambda: any(record.key.startswith(b"forecaster/") for record in view()), "the forecaster")
        before = len(view())
        for turn in range(1, 13):
            topics.produce(broker, topic, pool(50, turn))
            owner.wait_for_events(40_000 + 50 * turn)
            alerts(broker, topic)
        summaries = [record for record in view()[before:] if not record.key.startswith((b"record/", b"sample/"))]
        assert sum(len(record.value) for record in summaries) < 2_000_000
        assert len(owner.get("/v1/_stream", params={"name": "pool"}).content) < 250_000
        with worker(broker, topic, "--kafka-option", "group_instance_id=two") as other:
            path = "/v1/streams/pool/forecast?first=p0&second=p1"
            wait_for(lambda: other.get(path).is_success and owner.get(path).is_success, "forecasts from both")
