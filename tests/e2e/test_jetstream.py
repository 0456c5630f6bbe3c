import json
import signal
import threading
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import pytest
from websockets.sync.server import serve

from tests.support.commands import Monitor

START = 1_780_000_000 * 10**6


def repost(k, later=0):
    record = {"subject": {"uri": f"at://did:plc:{k % 7}/app.bsky.feed.post/1"}}
    commit = {"operation": "create", "collection": "app.bsky.feed.repost", "rkey": str(k), "rev": "r", "record": record}
    return {"did": f"did:plc:{k}", "time_us": START + later + k * 10_000, "kind": "commit", "commit": commit}


@contextmanager
def jetstream(events, per_connection):
    """Replays from the cursor, or silently from its oldest event, and drops each connection after so many."""
    queries = []

    def replay(socket):
        queries.append(parse_qs(urlsplit(socket.request.path).query))
        cursor = int(queries[-1].get("cursor", [0])[0])
        due = [event for event in events if event["cursor" if 0 < cursor < 10**15 else "time_us"] >= cursor]
        for event in due[:per_connection]:
            socket.send(json.dumps(event))
        if len(due) > per_connection:
            socket.socket.close()
        else:
            next(iter(socket), None)

    with serve(replay, "127.0.0.1", 0) as server:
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
