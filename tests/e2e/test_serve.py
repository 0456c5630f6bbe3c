import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import jsonschema
import pytest

from benchmarks.harness.processes import wait_for
from tests.support.commands import Monitor, lines, parsed, run
from tests.support.monitor import records_of

EDGE = b'{"source": "a", "target": "b"}'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("served"))
        with Monitor("serve", "--max-record-bytes", 500_000, "--max-requests", 16) as monitor:
            yield monitor


def test_what_was_acknowledged_survives_a_kill_and_gives_the_same_records():
    with Monitor("serve", "--sink", "out.jsonl") as monitor:
        for start in range(0, 40_000, 10_000):
            assert monitor.post(b"\n".join(lines()[start : start + 10_000])).json()["accepted"] == 10_000
            monitor.stop(signal.SIGKILL)
            monitor.start()
        monitor.wait_for_events(40_000)
        assert "another Shiftwatch" in run("serve", "--listen", "127.0.0.1:0", status=2).stderr
        monitor.stop()
    assert parsed(Path("out.jsonl").read_text()) == records_of(lines(), finish=False)


def test_errors_are_given_per_event_and_the_rest_are_kept(served):
    events = [
        {"winner": "a", "loser": "b", "id": 1},
        {"winner": "a"},
        {"source": 1, "target": 2},
        {"winner": "a", "loser": "b", "id": 1},
    ]
    receipt = served.post(json.dumps([{**event, "stream": "errors"} for event in events])).json()
    assert (receipt["accepted"], receipt["skipped"]) == (1, {"duplicate": 1})
    assert [(error["index"], error["reason"]) for error in receipt["errors"]] == [
        (1, "missing_field"),
        (2, "wrong_kind"),
    ]
    assert [served.post(body).status_code for body in (b"", b"{", b"[]")] == [400, 400, 200]


def test_concurrent_callers_all_count(served):
    body = b'{"source": 1, "target": 2, "stream": "crowd"}'
    with ThreadPoolExecutor(8) as pool:
        assert [reply.json()["accepted"] for reply in pool.map(served.post, [body] * 40)] == [1] * 40
    assert served.metric("events_total", stream="crowd") == 40


def test_a_large_body_gets_413_with_or_without_a_length(served):
    for body in (b" " * 500_001, iter([b" " * 100_000] * 6)):
        reply = served.post(body)
        assert (reply.status_code, "--max-record-bytes" in reply.text) == (413, True)


def test_too_many_waiting_requests_get_429(served):
    slow = [socket.create_connection(("127.0.0.1", httpx.URL(served.url).port)) for _ in range(17)]
    for caller in slow:
        caller.sendall(b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
    reply = wait_for(lambda: (reply := served.post(EDGE)).status_code == 429 and reply, "a refusal")
    assert reply.headers["retry-after"] == "1"
    for caller in slow:
        caller.close()
    wait_for(lambda: served.post(EDGE).is_success, "room again")


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://other.example"},
        {"origin": "null"},
        {"host": "other.example", "origin": "http://other.example"},
    ],
)
def test_another_sites_page_cannot_post(served, headers):
    assert served.post(EDGE, headers=headers).status_code == 403


def test_lists_are_paged_and_alerts_have_addresses(served):
    for k in range(3):
        served.post(b"\n".join(lines("bradley-terry", 1500, "1000:reverse", f"paged {k}")))

    def walk(path, key, **more):
        page = served.get(path, params={"limit": 2, **more}).json()
        return page[key] + (walk(path, key, **{**more, "cursor": page["next"]}) if page["next"] else [])

    assert [stream["name"] for stream in walk("/v1/streams", "streams", search="PAGED")] == [
        "paged 0",
        "paged 1",
        "paged 2",
    ]
    alerts = walk("/v1/alerts", "alerts")
    assert alerts == served.get("/v1/alerts").json()["alerts"]
    assert {alert["stream"] for alert in alerts} == {"paged 0", "paged 1", "paged 2"}
    assert served.get(f"/v1/alerts/{alerts[-1]['id']}").json()["changepoint"] == alerts[-1]
    assert [served.get(path).status_code for path in ("/v1/alerts/none", "/v1/alerts?limit=0")] == [404, 422]
    assert "team1" not in served.get("/metrics").text
    assert "home_score" in json.dumps(served.get("/openapi.json").json()["paths"]["/v1/events"])


def test_alerts_are_filtered_and_counted_by_kind_and_severity():
    with Monitor("serve", "--mute", "team3") as monitor:
        monitor.post(b"\n".join(lines(change="25000:source_share=0.2", stream="edges")))
        monitor.post(b"\n".join(lines("bradley-terry", 3000, "2000:team3=4", "league")))
        alerts = wait_for(lambda: monitor.get("/v1/alerts?name=team3").json()["alerts"], "the league's alert")
        assert {(alert["kind"], alert["severity"]) for alert in alerts} == {("rise", "info")}
        alerts = monitor.get("/v1/alerts").json()["alerts"]
        for wanted in ({"kind": "flood"}, {"severity": "info"}, {"kind": "flood", "severity": "warning"}):
            found = monitor.get("/v1/alerts", params=wanted).json()["alerts"]
            assert [] != found == [alert for alert in alerts if wanted.items() <= alert.items()] != alerts
        assert monitor.metric("alerts_total", kind="flood", severity="warning") == 1
        assert monitor.metric("alerts_total", kind="surge") == 0
        for name in ("kind", "severity", "signal"):
            assert monitor.get(f"/v1/alerts?{name}=big").status_code == 400


def test_the_token_guards_events_the_read_api_and_metrics_but_not_the_probes():
    with Monitor("serve", env=os.environ | {"SHIFTWATCH_TOKEN": "hidden"}) as monitor:
        for token, status in ((b"", 401), (b"Bearer wrong", 401), ("Bearer é".encode(), 401), (b"Bearer hidden", 200)):
            headers = {"authorization": token}
            assert (
                monitor.post(EDGE, headers=headers).status_code
                == monitor.get("/v1/alerts", headers=headers).status_code
                == monitor.get("/metrics", headers=headers).status_code
                == status
            )
        assert [monitor.get(path).status_code for path in ("/healthz", "/readyz")] == [200] * 2
        assert monitor.metric("events_total", headers) == 1
        assert "hidden" not in monitor.err


def test_off_loopback_it_refuses_to_start_without_a_token():
    assert "--allow-unauthenticated" in run("serve", "--listen", "0.0.0.0:0", status=2).stderr
    assert not Path(".shiftwatch").exists()


def test_past_ten_thousand_streams_metrics_stay_bounded_and_a_limit_that_is_reached_shows():
    with Monitor("serve", "--max-streams", 12_000) as monitor:
        monitor.post(json.dumps([{"source": 1, "target": 2, "stream": k} for k in range(11_999)]))
        monitor.post(b"\n".join(lines(stream="late")))
        assert monitor.get("/metrics").text.count("\nshiftwatch_events_total{") == 100
        assert monitor.metric("changepoints_total", stream="late") == 1
        assert (monitor.metric("streams"), monitor.metric("events_accepted_total")) == (12_000, 51_999)
        assert (
            monitor.metric("limit_used_ratio", limit="streams") == 1 > monitor.metric("limit_used_ratio", limit="nodes")
        )
        assert monitor.get("/v1/status").json()["limits"]["streams"] == 1
        assert monitor.post(json.dumps({"source": 1, "target": 2, "stream": "one more"})).status_code == 200
        assert monitor.metric("streams") + monitor.metric("forgotten_total", what="streams") == 12_001


def test_the_openapi_body_takes_every_kind_of_event():
    with Monitor("serve") as monitor:
        body = monitor.get("/openapi.json").json()["paths"]["/v1/events"]["post"]["requestBody"]
    schema = body["content"]["application/json"]["schema"]
    race = {"ranking": ["a", ["b", "c"]]}
    starter = {"event": "final", "competitor": "a", "position": 1}
    for event in (race, starter, [race, {"source": "a", "target": "b"}, {"winner": ["a", "b"], "loser": "c"}]):
        jsonschema.validate(event, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"source": "a"}, schema)
