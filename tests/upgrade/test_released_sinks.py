"""A release leaves incidents open and records waiting, and this version goes on under other addresses."""

from pathlib import Path

import pytest

from benchmarks.harness import topics
from benchmarks.harness.processes import Process, wait_for
from benchmarks.harness.releases import RELEASES, installed
from tests.e2e.test_delivery import ALL_OPEN, EVERY_ALERT, failing, paged, pager, posts, sinks, take_offs
from tests.support.commands import Monitor, parsed, run, written
from tests.support.kafka import packed

pytestmark = [pytest.mark.upgrade, pytest.mark.timeout(900)]
for_releases = pytest.mark.parametrize(
    "commit", [pytest.param(commit, marks=pytest.mark.xdist_group(commit)) for commit in RELEASES[1:]]
)


def addresses(receiver, age):
    return sinks(pager(receiver, age), f"{receiver.url}/{age}")


def check_taken_over(receiver, old):
    assert [post["id"] for post in posts(receiver, "/NEW")][: len(old)] == [record["id"] for record in old]
    assert set() < set(paged(receiver, "trigger", "OLD")) <= set(paged(receiver, "resolve", "NEW"))
    assert set(paged(receiver, "trigger", "NEW")) <= set(paged(receiver, "resolve", "NEW"))


@for_releases
def test_a_state_folder(commit, receiver):
    failing(receiver, 503, "/OLD")
    options = ("--state", "state", *EVERY_ALERT, "--json", "--drain-timeout", 3)
    file = written(take_offs()[:ALL_OPEN])
    old = parsed(installed(commit).run("watch", file, *options, *addresses(receiver, "OLD"), status=1).stdout)
    run("watch", written(take_offs()), *options, *addresses(receiver, "NEW"))
    check_taken_over(receiver, old)


@for_releases
def test_a_state_topic(commit, receiver, broker, topic):
    def caught_up():
        return topics.lag(broker, topic, f"shiftwatch-{topic}") == 0

    release = installed(commit)
    failing(receiver, 503, "/OLD")
    topics.create(broker, topic)
    topics.produce(broker, topic, packed(take_offs()[:ALL_OPEN]))
    arguments = ("watch", broker.url(topic), *EVERY_ALERT, "--json")
    command = release.command(*arguments, *addresses(receiver, "OLD"), "--listen", "off")
    with Process(command, Path.cwd() / "old", release.env) as worker:
        wait_for(caught_up, "the old worker's commit", 400)
        assert worker.stop() == 0
    topics.produce(broker, topic, packed(take_offs()[ALL_OPEN:]))
    with Monitor(*arguments, *addresses(receiver, "NEW")) as monitor:
        wait_for(caught_up, "the commit")
        assert monitor.stop() == 0
    check_taken_over(receiver, parsed(worker.out))
