"""The state folder that a live source gets without --state."""

import os
from pathlib import Path

import pytest

from tests.e2e.test_jetstream import jetstream, repost
from tests.support.commands import Monitor, lines, written


def league(folder, matches, seed):
    Path(folder).mkdir(exist_ok=True)
    return written(lines("bradley-terry", matches, "none", seed=seed), f"{folder}/results.jsonl")


def follow(path, events, *more):
    """Follows a file until it has that number of events. Returns how many this run has read."""
    with Monitor("watch", path, "--follow", *more) as monitor:
        monitor.wait_for_events(events)
        read = monitor.metric("events_accepted_total")
        assert monitor.stop() == 0
    return read


def test_files_of_one_name_each_have_their_own_state():
    eu = league("eu", 300, 0)
    us = league("us", 200, 1)
    with Monitor("watch", eu, "--follow") as running:
        running.wait_for_events(300)
        assert follow(us, 200) == 200
        assert running.stop() == 0
    assert (follow(us, 200), follow(Path(eu).absolute(), 300)) == (0, 0)


@pytest.mark.parametrize("moved", [False, True])
def test_a_folder_that_does_not_name_its_source_goes_to_the_file_that_it_has_read(moved):
    Path("work").mkdir()
    os.chdir("work")
    eu = league("eu", 300, 0)
    us = league("us", 200, 1)
    follow(eu, 300, "--state", ".shiftwatch/results.jsonl")
    if moved:
        Path.cwd().rename("../elsewhere")
    assert (follow(us, 200), follow(eu, 300)) == (200, 0)


@pytest.mark.parametrize("first_state", [(), ("--state", ".shiftwatch/127.0.0.1")])
def test_another_jetstream_host_goes_on_from_the_same_state(first_state):
    served = [repost(k) for k in range(500)]
    with jetstream(served, 10_000) as (url, _):
        with Monitor("watch", url, *first_state) as monitor:
            monitor.wait_for_events(500)
            assert monitor.stop() == 0
        served[:] = [repost(k) for k in range(500, 800)]
        with Monitor("watch", url.replace("127.0.0.1", "localhost")) as monitor:
            monitor.wait_for_events(800)
    assert os.listdir(".shiftwatch") == ["127.0.0.1"]
