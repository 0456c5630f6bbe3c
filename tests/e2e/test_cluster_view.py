"""Any worker answers for its whole group."""

import signal
from contextlib import closing

import pytest

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka import state
from shiftwatch.connectors.kafka.client import Topic
from tests.support.commands import lines
from tests.support.kafka import packed, worker

pytestmark = pytest.mark.kafka
LEAGUE = lines("bradley-terry", 3000, "2000:team3=4", "league")


def seen_by(monitor):
    streams = [stream | {"rate": 0} for stream in monitor.get("/v1/streams").json()["streams"]]
    pages = [monitor.get("/v1/alerts", params={"limit": 1}).json()]
    pages.append(monitor.get("/v1/alerts", params={"cursor": pages[0]["next"] or 0}).json())
    forecast = monitor.get("/v1/streams/league/forecast?first=team3&second=team1").json()
    drawn = [monitor.get("/v1/_stream", params={"name": s["name"]}).json() | {"rate": 0} for s in streams]
    return streams, pages, forecast, drawn


def test_every_worker_shows_every_stream_and_alert_and_a_new_one_has_the_history(broker, topic):
    topics.create(broker, topic, 2)
    streams = {
        "edges": lines(stream="edges"),
        "league": LEAGUE,
        "few": lines(stream="few")[:9],
        "one": lines(stream="one")[:1],
    }
    for k, (name, events) in enumerate(streams.items()):
        topics.produce(broker, topic, [record | {"partition": k % 2} for record in packed(events, key=name.encode())])
    names = [("--kafka-option", f"group.instance.id={name}") for name in "ab"]
    with worker(broker, topic, *names[0]) as one, worker(broker, topic, *names[1]) as other:
        wait_for(lambda: sorted(m.metric("events_total") for m in (one, other)) == [3001, 40_009], "a partition each")
        wait_for(lambda: seen_by(one) == seen_by(other), "one view")
        listed, pages, forecast, _ = view = seen_by(one)
        assert {stream["name"]: stream["events"] for stream in listed} == {n: len(e) for n, e in streams.items()}
        assert {alert["stream"] for page in pages for alert in page["alerts"]} == {"edges", "league"}
        assert forecast["p_first"] > 0.7
        other.stop(signal.SIGKILL)
        with worker(broker, topic, *names[1]) as heir:
            wait_for(lambda: heir.metric("events_total") and seen_by(heir) == view, "the history")


def test_changes_go_on_while_a_whole_checkpoint_is_written_and_a_crash_at_any_step_loses_none(broker, topic):
    address = Topic.parse(broker.url(topic), {})
    with closing(address.admin()) as admin:
        state.prepare(address, admin, 1)

    def opened():
        log = state.StateLog(address, 0, topic, "unit", chunk_bytes=10)
        return log, log.load()

    log, expected = opened()[0], [b"first"]
    log.commit(b"first", [], {})
    for steps in range(6):
        log.begin_generation()
        log.begin_snapshot(whole := b"whole %d" % steps * 12)
        for step in range(steps):
            log.commit(b"change %d" % step, [], {})
            if log.busy:
                log.write_pending()
        changes = [b"change %d" % step for step in range(steps)]
        expected = [whole, *changes] if steps >= 3 else expected + changes
        log.writer.close()
        log, found = opened()
        assert found == expected
    log.writer.close()
    left = {record.key: record.value for record in topics.read(broker, topic)}
    assert len({key.split(b"/")[1] for key, value in left.items() if value and not key.endswith(b"marker")}) == 1
