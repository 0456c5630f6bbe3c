"""Who may read and send, and how much /metrics shows."""

import httpx

from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.web.guard import Guard
from tests.support.commands import Monitor, lines, run

EDGE = b'{"source": "ann", "target": "bob"}'


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def test_a_read_token_reads_and_cannot_send():
    with Monitor("serve", "--token", "all", "--read-token", "look") as monitor:
        reads = [monitor.get("/v1/streams", headers=bearer(token)).status_code for token in ("all", "look", "x")]
        sends = [monitor.post(EDGE, headers=bearer(token)).is_success for token in ("all", "look", "x")]
        assert (reads, sends, monitor.metric("events_total", bearer("look"))) == (
            [200, 200, 401],
            [True, False, False],
            1,
        )
    assert "SHIFTWATCH_TOKEN" in run("serve", "--read-token", "look", "--listen", "127.0.0.1:0", status=2).stderr
    same = "--token", "look", "--read-token", "look"
    assert "the same as the token" in run("serve", *same, "--listen", "127.0.0.1:0", status=2).stderr


def test_an_open_listener_with_a_public_url_refuses_other_sites_names():
    def known(host, **settings):
        return (
            Guard(None, MonitorSettings(**settings), loopback=False)._refusal("GET", httpx.Headers({"host": host}))
            is None
        )

    ours = ["127.0.0.1:8750", "monitor:8750", "10.0.0.7", "watch.example", "shiftwatch.prod.svc.cluster.local"]
    assert all(known(host, public_url="https://watch.example") for host in ours)
    assert not known("rebound.example:8750", public_url="https://watch.example")
    assert known("rebound.example:8750")


def test_metrics_have_series_for_at_most_the_chosen_streams_and_the_usual_process_names():
    small = [b'{"source": "a", "target": "b", "stream": "tag-%d"}' % k for k in range(300)]
    with Monitor("serve", "--max-metric-streams", 10) as monitor:
        monitor.post(b"\n".join([*lines(stream="large")[:3000], *small]))
        text = monitor.get("/metrics").text
    assert text.count("\nshiftwatch_events_total{") == text.count("\nshiftwatch_last_event_age_seconds{") == 10
    assert 'shiftwatch_events_total{stream="large"} 3000' in text
    assert "\nprocess_resident_memory_bytes " in text
    assert "shiftwatch_process_" not in text
