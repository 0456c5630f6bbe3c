"""Silences, answers and the events behind alerts, on a running monitor and in a consumer group."""

import csv
import json
import re
import signal
from pathlib import Path

import httpx
import pytest

from benchmarks import pipeline
from benchmarks.harness import topics
from benchmarks.harness.processes import free_port, wait_for
from tests.e2e.test_delivery import EVERY_ALERT, paged, pager, sinks
from tests.e2e.test_deploy import tool
from tests.support.commands import Monitor, parsed, run
from tests.support.kafka import packed, worker
from tests.support.posts import columns, posts

FULL = {"authorization": "Bearer full"}


def send(monitor, method, path, body=None, headers=FULL):
    return httpx.request(method, f"{monitor.url}/v1/{path}", json=body, headers=headers, timeout=30)


def get(monitor, path):
    return send(monitor, "GET", path).json()


def incidents(monitor, query=""):
    return {own["stream"]: own for own in send(monitor, "GET", f"incidents?{query}").json()["incidents"]}


def test_pagers_follow_silences_and_answers_across_a_crash(tmp_path, receiver):
    tool("alertmanager", "prometheus-alertmanager")
    address = f"127.0.0.1:{free_port()}"

    def firing():
        alerts = httpx.get(f"http://{address}/api/v2/alerts").json()
        return {own["labels"]["stream"]: "acknowledged" in own["annotations"] for own in alerts}

    def silence(*words, **options):
        return run("silence", *words, "--url", monitor.url, "--token", "full", **options)

    routes = sinks(f"alertmanager+http://{address}", pager(receiver) + "#stream=a")
    command = ("serve", "--state", "state", "--keep", "app", "--token", "full", "--read-token", "read", *EVERY_ALERT)
    with pipeline.alertmanager(tmp_path, address, receiver.url + "/notified"), Monitor(*command, *routes) as monitor:
        (added,) = parsed(silence("add", "--stream", "old*", "--ends-at", "now", "--comment", "load", "--json").stdout)
        monitor.stop(signal.SIGKILL)
        monitor.start()
        for stream, target in (("old", "x"), ("a", "Minister"), ("twin", "Minister"), ("b", "y")):
            send(monitor, "POST", "events", posts(stream, target=target)).raise_for_status()
        wait_for(lambda: firing() == {"a": False, "b": False}, "two pages")
        found = incidents(monitor)
        assert {name: own["held"] for name, own in found.items() if own["held"]} == {
            "old": {"reason": "silenced", "by": added["id"], "comment": "load"},
            "twin": {"reason": "grouped", "by": found["a"]["id"]},
        }
        assert found["a"]["subject"] == "Minister"

        path = f"incidents/{found['a']['id']}"
        for headers, status in (({}, 401), ({"authorization": "Bearer read"}, 403), (FULL | {"origin": "null"}, 403)):
            writes = ("POST", path), ("POST", "silences"), ("DELETE", f"silences/{added['id']}")
            assert [send(monitor, *own, {"state": "closed"}, headers).status_code for own in writes] == [status] * 3
        assert send(monitor, "POST", path, {"state": "acknowledged"}).json()["state"] == "acknowledged"
        wait_for(lambda: firing()["a"] and paged(receiver, "acknowledge"), "the acknowledgement")
        send(monitor, "POST", path, {"state": "closed", "noise": True, "comment": "fans"})
        wait_for(lambda: firing() == {"b": False} and paged(receiver, "resolve"), "the closing")
        assert send(monitor, "POST", path, {"state": "acknowledged"}).status_code == 409

        monitor.stop(signal.SIGKILL)
        monitor.start()
        wait_for(lambda: monitor.get("/readyz").is_success, "the state")
        (closed,) = incidents(monitor, "state=closed").values()
        assert (closed["noise"], closed["comment"]) == (True, "fans")
        assert incidents(monitor)["old"]["held"] == found["old"]["held"]
        text = send(monitor, "GET", f"alerts/{found['a']['alert']}/events?format=csv").content.decode("utf-8-sig")
        rows = list(csv.DictReader(text.splitlines()))
        assert len(rows) > 300
        assert {(row["second"], row["fields.app"]) for row in rows} == {("Minister", "'=bird<b>")}
        assert added["id"] in silence("end", added["id"]).stdout
        assert silence("list").stdout == "There are no silences.\n"
        assert "no such silence" in silence("end", added["id"], status=2).stderr

        for bad in ({}, {"ends_at": "soon"}, {"ends_at": "now", "streams": "a"}, {"ends_at": "now", "kind": "x"}):
            assert send(monitor, "POST", "silences", bad).status_code == 400
        for route in ("alerts", "incidents", "status", "streams", "streams/a/profile", "streams/a/forecast"):
            assert "no parameter sevrity" in send(monitor, "GET", f"{route}?sevrity=info").json()["detail"]
        alerts = send(monitor, "GET", "alerts?stream=a").json()["alerts"]
        last = alerts[0]["detected_time"]
        assert send(monitor, "GET", f"alerts?stream=a&since={last}").json()["alerts"] == alerts[:1]
        assert send(monitor, "GET", f"alerts?stream=a&until={last}").json()["alerts"] == alerts[1:]
        assert len(send(monitor, "GET", "alerts?stream=a&format=csv").text.splitlines()) == 1 + len(alerts)
        assert set(incidents(monitor, "name=@minister")) == {"a", "twin"}
        miss = send(monitor, "GET", "streams/a/profile?name=Minster")
        assert (miss.status_code, miss.json()["suggestions"]) == (404, ["Minister"])
    assert paged(receiver, "trigger") == [found["a"]["id"]]


def test_an_export_that_is_recognised_has_its_presets_links():
    rows = (f"{k},{k},{own['time']},{own['source']},yes,no,RT @{own['target']}: hi\n" for k, own in enumerate(posts()))
    Path("export.csv").write_text("id,thread_id,unix_timestamp,author,is_retweet,is_reply,body\n" + "".join(rows))
    run("watch", "export.csv", "--signals", "account", "--report", "report.html")
    assert re.search(r"x\.com/i/status/12\d\d\d", Path("report.html").read_text())


@pytest.mark.kafka
def test_any_worker_takes_and_shows_actions_and_an_heir_obeys_them(broker, topic, receiver):
    def produce(stream, partition, target):
        events = [json.dumps(post).encode() for post in posts(stream, target=target)]
        topics.produce(broker, topic, [own | {"partition": partition} for own in packed(events, key=stream.encode())])

    topics.create(broker, topic, 2)
    flags = ("--keep", "app", "--topic-shape", "keyed", *EVERY_ALERT, *sinks(pager(receiver)), "--kafka-option")
    flags = ("--sink", f"{broker.url(f'{topic}-left')}#stream=l*&kind=take-off", *flags)
    with (
        worker(broker, topic, *flags, "group.instance.id=a") as one,
        worker(broker, topic, *flags, "group.instance.id=b") as other,
    ):
        wait_for(lambda: send(one, "POST", "silences", {"stream": "quiet", "ends_at": "now"}).is_success, "Kafka")
        wait_for(lambda: send(other, "GET", "silences").json()["total"], "the silence")
        produce("left", 0, "x")
        produce("right", 1, "y")
        wait_for(lambda: len(set(paged(receiver, "trigger"))) == 2, "two pages")
        wait_for(lambda: all(len(incidents(own)) == 2 for own in (one, other)), "one view")
        found = incidents(one)
        for incident in found.values():
            send(one, "POST", f"incidents/{incident['id']}", {"state": "closed"}).raise_for_status()
            for own in (one, other):
                path = f"alerts/{incident['alert']}/events"
                wait_for(lambda own=own, path=path: send(own, "GET", path).json()["total"] > 20, "the events")
        wait_for(lambda: set(paged(receiver, "resolve")) == {own["id"] for own in found.values()}, "both closings")
        routed = [json.loads(record.value) for record in topics.read(broker, f"{topic}-left")]
        assert {(own["stream"], own["kind"]) for own in routed} == {("left", "take-off")}
        for own in (one, other):
            for stream, name in (("left", "x"), ("right", "y")):
                path = f"streams/{stream}/profile?name=@{name.upper()}"
                totals = {"sent": 0, "received": columns(target=name)["target"].count(name)}
                wait_for(lambda own=own, path=path, totals=totals: get(own, path).get("totals") == totals, "figures")
            wait_for(lambda own=own: len(get(own, "_search?name=U38")["same"]) == 2, "a name in both streams")
        other.stop(signal.SIGKILL)
        with worker(broker, topic, *flags, "group.instance.id=b") as heir:
            wait_for(lambda: len(incidents(heir, "state=closed")) == 2, "the answers")
            produce("quiet", 1, "z")
            for own in (one, heir):
                wait_for(lambda own=own: incidents(own).get("quiet", {}).get("held"), "the reason")
    assert set(paged(receiver, "trigger")) == {own["id"] for own in found.values()}
