import json
import signal
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from websockets.sync.server import serve

from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.sources.jetstream import Jetstream
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from tests.support.commands import Monitor, of_type, parsed

START = 1_780_000_000 * 10**6
XRPC = "/xrpc/network.bsky.jetstream.subscribeEvents"


def repost(k, later=0):
    record = {"subject": {"uri": f"at://did:plc:{k % 7}/app.bsky.feed.post/1"}}
    commit = {"operation": "create", "collection": "app.bsky.feed.repost", "rkey": str(k), "rev": "r", "record": record}
    return {"did": f"did:plc:{k}", "time_us": START + later + k * 10_000, "kind": "commit", "commit": commit}


def in_xrpc(event):
    """The same event as the newer path sends it."""
    stamp = format_time(event["time_us"])
    body = event.get("commit") or {"account": event["account"]}
    kind = f"network.bsky.jetstream.subscribeEvents#{event['kind']}"
    return {"$type": "message", "payload": {"$type": kind, "seq": 1, "did": event["did"], "time": stamp, **body}}


@contextmanager
def jetstream(events, per_connection, pause=0.0):
    """Replays from the cursor, or silently from its oldest event, and drops each connection after so many.

    It pauses after every 500 events.
    """
    queries = []

    def check(socket, request):
        queries.append(parse_qs(urlsplit(request.path).query))
        if request.path.startswith(XRPC) and "wantedCollections" in queries[-1]:
            return socket.respond(400, "InvalidRequest")
        return None

    def replay(socket):
        cursor = int(queries[-1].get("cursor", [0])[0])
        due = [event for event in events if event["cursor" if 0 < cursor < 10**15 else "time_us"] >= cursor]
        for k, event in enumerate(due[:per_connection]):
            socket.send(json.dumps(in_xrpc(event) if socket.request.path.startswith(XRPC) else event))
            time.sleep(pause * (k % 500 == 499))
        if len(due) > per_connection:
            socket.socket.close()
        else:
            next(iter(socket), None)

    with serve(replay, "127.0.0.1", 0, process_request=check) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"jetstream+ws://127.0.0.1:{server.socket.getsockname()[1]}", queries


@pytest.mark.parametrize("own_cursor", [False, True])
def test_dropped_connections_and_a_kill_lose_and_double_nothing(own_cursor):
    events = [repost(k) | ({"cursor": k + 1} if own_cursor else {}) for k in range(1500)]
    served = events[:1000]
    with jetstream(served, 400) as (url, queries), Monitor("watch", url) as monitor:
        monitor.wait_for_events(1000)
        monitor.stop(signal.SIGKILL)
        served += events[1000:]
        monitor.start()
        monitor.wait_for_events(1500)
        assert monitor.metric("events_skipped_total", reason="duplicate") > 0
        assert (monitor.metric("events_total", stream="reposts"), monitor.metric("source_gaps_total")) == (1500, 0)
    assert len(queries[0]["wantedCollections"]) == 4
    assert len(queries) >= 4


@pytest.mark.parametrize("shift", [-700, 50, 900])
def test_another_instance_with_other_sequence_numbers_loses_and_doubles_nothing(shift):
    served = [repost(k) | {"cursor": k + 1000} for k in range(1000)]
    with jetstream(served, 10_000) as (url, queries), Monitor("watch", url) as monitor:
        monitor.wait_for_events(1000)
        monitor.stop()
        served[:] = [repost(k) | {"cursor": k + 1000 - shift} for k in range(1500)]
        monitor.start()
        monitor.wait_for_events(1500)
        assert monitor.metric("events_skipped_total", reason="duplicate") <= 201
    assert int(queries[-1]["cursor"][0]) > START


def test_a_cursor_that_the_server_has_forgotten_is_reported_as_a_gap():
    events = [repost(k) for k in range(10)]
    with jetstream(events, 100) as (url, _), Monitor("watch", url) as monitor:
        monitor.wait_for_events(10)
        monitor.stop()
        events[:] = [repost(k, later=3600 * 10**6) for k in range(10, 20)]
        monitor.start()
        monitor.wait_for_events(20)
        assert monitor.metric("source_gaps_total") == 1
        assert "left a gap" in monitor.err


def test_the_newer_path_gets_its_own_parameters_and_is_resumed():
    served = [repost(k) for k in range(1000)]
    with jetstream(served, 400) as (url, queries), Monitor("watch", url + XRPC) as monitor:
        monitor.wait_for_events(1000)
    assert len(queries[0]["collections"]) == 4
    assert int(queries[-1]["cursor"][0]) > START


def test_the_source_has_caught_up_only_when_its_events_near_the_clock():
    stop = threading.Event()
    events = [repost(k, later=round(time.time() * 10**6) - START - 25 * 10**6) for k in range(2000)]
    events.append(repost(0, later=round(time.time() * 10**6) - START + 60 * 10**6))
    with jetstream(events, 10_000, pause=0.3) as (url, _):
        source = Jetstream(url, Reading())
        count = 0
        for batch in source.batches({"jetstream": {"time": events[0]["time_us"]}}, stop):
            count += len(batch.events)
            assert (source.read_until is not None) == (count == len(events))
            if count == len(events):
                stop.set()


@pytest.mark.parametrize("path", ["", XRPC])
def test_a_deleted_account_is_not_named_again_even_after_a_kill(path):
    star = "did:plc:" + "s" * 24
    events = [repost(k) for k in range(6000)]
    for k, event in enumerate(events):
        target = star if k > 5000 and k % 3 == 0 else f"did:plc:t{k * k % 997}"
        event["commit"]["record"]["subject"]["uri"] = f"at://{target}/app.bsky.feed.post/1"
    account = {"active": False, "did": star, "status": "deleted"}
    served = [*events, {"did": star, "time_us": events[-1]["time_us"], "kind": "account", "account": account}]
    with jetstream(served, 10**6) as (url, _), Monitor("watch", url + path, "--sink", "alerts.jsonl") as monitor:
        wait_for(lambda: "deleted-account" in monitor.get("/v1/_stream?name=reposts").text, "the deletion")
        seen_at = time.monotonic()
        wait_for(lambda: time.monotonic() - seen_at > monitor.metric("checkpoint_age_seconds") + 1, "a checkpoint")
        monitor.stop(signal.SIGKILL)
        served[:] = [repost(k) for k in range(6000, 9000)]
        monitor.start()
        monitor.wait_for_events(9000)
        assert monitor.stop() == 0
    records = parsed(Path("alerts.jsonl").read_text())
    (raised,) = (record for record in of_type(records, "changepoint") if star in record["summary"])
    (ending,) = (record for record in records if record.get("ended") and record["revises"] == raised["id"])
    assert "deleted-account-" in ending["summary"]
    assert star not in json.dumps(ending)
