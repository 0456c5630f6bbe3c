"""Driving the installed command."""

import itertools
import json
import re
import subprocess
from functools import cache
from pathlib import Path

import httpx
import pyarrow as pa
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.harness.processes import SHIFTWATCH, Process, wait_for
from shiftwatch.monitor.commands import simulate as feed
from shiftwatch.monitor.offline import scenario
from tests.support.forked import Forked, forked

_numbers = itertools.count()


def run(*arguments, status=0, **options):
    """With `options` for `subprocess.run` it is a new process, and otherwise a fork."""
    command = list(map(str, [SHIFTWATCH, *arguments]))
    done = subprocess.run(command, capture_output=True, timeout=200, **options) if options else forked(command, 200)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def of_type(records, kind):
    return [record for record in records if record["type"] == kind]


@cache
def lines(model="directed", events=40_000, change="25000:delta_in=0.2", stream=None, seed=0):
    """Simulated events as JSON, one a second."""
    changes = scenario.planted(change.split(), model, events)
    columns = scenario.simulate(model, events, "", changes, 10, seed).columns(0, events)
    columns["time"] = pa.array(range(1_700_000_000, 1_700_000_000 + events))
    columns |= {"stream": pa.repeat(stream, events)} if stream else {}
    return tuple(feed.json_lines(pa.record_batch(columns)).splitlines())


def written(events, name="events.jsonl"):
    Path(name).write_bytes(b"\n".join(events) + b"\n")
    return name


class Monitor(Process):
    """A running monitor that listens on a free port. With an `env` it is a new process, and otherwise a fork."""

    def __init__(self, *arguments, listen="127.0.0.1:0", env=None):
        super().__init__([SHIFTWATCH, *arguments, "--listen", listen], Path.cwd() / f"monitor-{next(_numbers)}", env)

    def start(self):
        earlier = self.err.count("Dashboard: ") if self.log.with_suffix(".err").exists() else 0
        if self.env:
            super().start()
        else:
            self.child = Forked(self.command, [self.log.with_suffix(suffix) for suffix in (".out", ".err")])
        wait_for(lambda: self.err.count("Dashboard: ") > earlier or self.child.poll() is not None, "the dashboard")
        assert self.child.poll() is None, self.err
        self.url = re.findall(r"Dashboard: (\S+)", self.err)[-1]

    def __exit__(self, *details):
        super().__exit__()
        print(self.err)
        assert "Traceback" not in self.err

    def get(self, path, **options):
        return httpx.get(self.url + path, timeout=30, **options)

    def post(self, body, **options):
        return httpx.post(f"{self.url}/v1/events", content=body, timeout=60, **options)

    def metric(self, name, headers=None, **labels):
        text = self.get("/metrics", headers=headers).raise_for_status().text
        samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        return sum(s.value for s in samples if s.name == f"shiftwatch_{name}" and labels.items() <= s.labels.items())

    def wait_for_events(self, count):
        wait_for(lambda: self.metric("events_total") >= count, f"{count} events")
        assert self.metric("events_total") == count

    def wait_for_deliveries(self, sinks_down=0):
        """Waits until deliveries are saved. A receiver has a post before that, and a kill in between repeats it."""

        def sinks_behind():
            return sum(sink["waiting"] > 0 for sink in self.get("/v1/status").json()["sinks"])

        wait_for(lambda: sinks_behind() <= sinks_down, "the deliveries")

    def wait_for_log(self, text):
        wait_for(lambda: text in self.err, f"the log to say {text!r}")
