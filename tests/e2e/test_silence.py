"""Live sources that fall silent, by the real clock. A silence takes a minute, so each test runs several at once."""

import json
import signal
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from tests.e2e.test_jetstream import START, jetstream, repost
from tests.support.commands import Monitor, parsed
from tests.support.kafka import packed, worker


def recent(seconds=60, stream="default", ago=0):
    """Ten events a second, up to now."""
    start = time.time() - seconds - ago
    events = ({"source": k, "target": k % 50, "time": start + k / 10, "stream": stream} for k in range(10 * seconds))
    return [json.dumps(event).encode() for event in events]


def summaries(records):
    return [" ".join(record["summary"].split()[:4]) for record in records if record["type"] != "segment"]


def sunk(name):
    return summaries(parsed(Path(name).read_text())) if Path(name).exists() else []


def test_serve_a_followed_file_and_jetstream_report_a_silence_once_and_a_replay_does_not(receiver):
    Path("feed.jsonl").touch()
    reposts = [repost(k, round(time.time() * 10**6) - START - 20 * 10**6) for k in range(2000)]
    with ExitStack() as stack:
        url, _ = stack.enter_context(jetstream(reposts, 10_000))
        pager = "pagerduty+" + receiver.url.replace("://", "://key@")
        commands = {
            "served": ["serve", "--sink", pager],
            "followed": ["watch", "feed.jsonl", "--follow"],
            "jetstream": ["watch", url],
            "replayed": ["serve"],
        }
        served, *_, replayed = (
            stack.enter_context(Monitor(*command, "--state", name, "--sink", f"{name}.jsonl"))
            for name, command in commands.items()
        )
        served.post(b"\n".join(recent()))
        replayed.post(b"\n".join(recent(ago=3600)))
        Path("feed.jsonl").write_bytes(b"\n".join([*recent(), b""]))
        assert served.get("/v1/status").json()["timing"][0]["strays"] == 0
        live = ["served.jsonl", "followed.jsonl", "jetstream.jsonl"]
        wait_for(lambda: all(map(sunk, live)) and receiver.taken, "the alerts", 120)
        served.wait_for_deliveries()
        served.stop(signal.SIGKILL)
        served.start()
        served.post(b"\n".join(recent(2)))
        wait_for(lambda: len(receiver.taken) > 1 and len(sunk(live[0])) > 1, "the ending")
        assert list(map(sunk, live)) == [["The feed has gone", "The feed is back."], *[["The feed has gone"]] * 2]
        assert [post.json["event_action"] for post in receiver.taken] == ["trigger", "resolve"]
        assert sunk("replayed.jsonl") == []


@pytest.mark.kafka
@pytest.mark.apache
@pytest.mark.long
def test_a_silent_topic_is_one_alert_across_workers_and_a_takeover(broker, topic):
    def send(seconds):
        for partition, name in enumerate("abc"):
            records = packed(recent(seconds, name), 20, name.encode())
            topics.produce(broker, topic, [record | {"partition": partition} for record in records])

    def alerts():
        return [record for record in topics.values(broker, f"{topic}-alerts") if record["type"] != "segment"]

    topics.create(broker, topic, 3)
    send(60)
    with worker(broker, topic) as one, worker(broker, topic) as other:
        wait_for(lambda: one.metric("events_total") and other.metric("events_total"), "both workers to read")
        wait_for(alerts, "the alert", 120)
        owner, heir = (one, other) if one.metric("events_total", stream=alerts()[0]["stream"]) else (other, one)
        owner.stop(signal.SIGKILL)
        heir.wait_for_events(1800)
        send(2)
        wait_for(lambda: len(alerts()) > 1, "the ending")
        silent, back = alerts()
        assert summaries([silent, back]) == ["The feed has gone", "The feed is back."]
        assert (back["revises"], back["closes_incident"]) == (silent["id"], True)
