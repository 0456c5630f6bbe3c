"""No secret reaches the log, the status or the metrics."""

import base64
import subprocess
import sys

import pytest

from benchmarks.harness.processes import free_port
from tests.support.commands import Monitor, run

SECRET = "hunter22"


@pytest.mark.parametrize("password", [f"{SECRET}#x", f"x#{SECRET}", f"{SECRET}/x", f"12/{SECRET}", f"{SECRET}?x"])
@pytest.mark.parametrize("command", ["watch", "inspect"])
def test_a_password_that_breaks_its_address_is_refused_and_not_shown(command, password):
    registry = "kafka://127.0.0.1:1/events", "--schema-registry", f"http://me:{password}@127.0.0.1:1"
    for arguments in ([f"jetstream+ws://me:{password}@127.0.0.1:1"], registry):
        error = run(command, *arguments, status=2).stderr
        assert "%23" in error
        assert SECRET not in error


def test_a_jetstream_address_with_a_fragment_is_refused():
    assert SECRET not in run("watch", f"jetstream+ws://me:{SECRET}@127.0.0.1:1/subscribe#x", status=2).stderr


def test_retries_show_no_secret():
    closed = f"127.0.0.1:{free_port()}"
    with Monitor("watch", f"jetstream+ws://me:{SECRET}@{closed}/subscribe?key={SECRET}") as monitor:
        monitor.wait_for_log("trying again")
        shown = [monitor.err, *(monitor.get(path).text for path in ("/readyz", "/v1/status", "/metrics"))]
    assert SECRET not in "".join(shown)


@pytest.mark.parametrize(
    "arguments",
    [
        ["serve", f"slack+https://127.0.0.1/services/{SECRET}"],
        [f"pagerduty://{SECRET}"],
        ["fit", f"https://me:{SECRET}@127.0.0.1/edges.csv"],
        ["serve", "--dead-letter", f"kafka://me:{SECRET}@127.0.0.1:1/dead", "--listen", "127.0.0.1:0"],
        ["serve", "--listen", f"http://me:{SECRET}@127.0.0.1:1"],
    ],
    ids=lambda arguments: " ".join(arguments[:2]),
)
def test_an_address_in_the_wrong_place_is_not_repeated(arguments):
    assert SECRET not in run(*arguments, status=2).stderr


def test_the_traceback_of_a_bug_shows_no_secret():
    key = base64.b64encode(SECRET.encode()).decode()
    script = (
        "from shiftwatch.monitor.commands import cli, serve\n"
        "def run(s): raise KeyError([v.get_secret_value() for v in (s.token, s.webhook_secret, *s.kafka_option)])\n"
        "serve.run = run\n"
        "cli.main()"
    )
    options = ["--token", f"{SECRET}a", "--webhook-secret", key, "--kafka-option", f"ssl_password={SECRET}b"]
    error = subprocess.run([sys.executable, "-c", script, "serve", *options], capture_output=True, text=True).stderr
    assert "KeyError: ['***', '***', 'ssl_password=***']" in error
