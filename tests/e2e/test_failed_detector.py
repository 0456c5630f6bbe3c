"""A bug in one detector, planted in the installed program."""

import json
import os
import shutil
from pathlib import Path

import pytest

from benchmarks.harness.processes import SHIFTWATCH, Process
from tests.support.commands import Monitor, lines, of_type, parsed

BUG = """
from shiftwatch.core.{module} import {name}

def failing(self, *arguments):
    if {condition}:
        raise ZeroDivisionError("planted")
    return sound(self, *arguments)

sound, {name}.{method} = {name}.{method}, failing
"""


def with_bug(**where):
    Path("bug").mkdir(exist_ok=True)
    Path("bug/sitecustomize.py").write_text(BUG.format(**where))
    return os.environ | {"PYTHONPATH": str(Path("bug").resolve())}


class MonitorWithBug(Monitor):
    __exit__ = Process.__exit__


def test_it_is_logged_counted_and_listed_and_a_restart_goes_on():
    env = with_bug(
        module="signals.volume.detector", name="VolumeDetector", method="watch", condition="arguments[1] > 10_000"
    )
    large, small = lines(change="25000:target_share=0.2", stream="large"), lines(events=5000, change="none")
    with MonitorWithBug("serve", "--state", "state", "--json", env=env) as monitor:
        monitor.post(b"\n".join(large[:20_000] + small)).raise_for_status()
        for rest in (large[20_000:30_000], large[30_000:]):
            failure = {"stream": "large", "detector": "volume", "error": "ZeroDivisionError: planted"}
            assert monitor.get("/v1/status").json()["failed_detectors"] == [failure]
            assert (monitor.metric("failed_detectors", detector="volume"), monitor.metric("failed_detectors")) == (1, 1)
            assert monitor.get("/readyz").is_success
            assert monitor.stop() == 0
            monitor.start()
            monitor.post(b"\n".join(rest)).raise_for_status()
        monitor.wait_for_events(45_000)
        assert monitor.stop() == 0
    assert ["account"] in [alert["signals"] for alert in of_type(parsed(monitor.out), "changepoint")]
    for words in ("The detector volume of the stream large has failed", "Traceback", "Alerts may be missing"):
        assert words in monitor.err


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.name != "lock"}


@pytest.mark.parametrize("stored", ["format-1-stopped", "format-2"])
@pytest.mark.parametrize("cause", ["bug", "model"])
def test_an_upgrade_that_fails_changes_no_byte_and_names_the_version_that_wrote_the_state(stored, cause):
    shutil.copytree(Path(__file__).parent / "stored" / stored / "state", "state")
    before = contents("state")
    env = with_bug(module="signals.model.detector", name="ModelChangeDetector", method="load", condition=cause == "bug")
    command = [SHIFTWATCH, "serve", "--state", "state", "--listen", "127.0.0.1:0"]
    with Process(command + ["--model", "tree"] * (cause == "model"), Path.cwd() / "log", env) as server:
        assert server.child.wait(100) == {"bug": 1, "model": 2}[cause]
    assert "Error: the state of Shiftwatch 0.1.0" in server.err
    assert contents("state") == before


def test_a_folder_of_a_later_version_is_refused_with_that_version():
    Path("state").mkdir()
    Path("state/format.json").write_text(json.dumps({"format": 99, "version": "9.1.0"}))
    with Process([SHIFTWATCH, "serve", "--state", "state", "--listen", "127.0.0.1:0"], Path.cwd() / "log") as server:
        assert server.child.wait(100) == 2
    assert "to 9.1.0, which wrote the state" in server.err
