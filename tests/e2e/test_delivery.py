"""What reaches each sink when addresses change, sinks fail and incidents overlap, and what stays on disk."""

import json
import os
import shutil
import signal
import sqlite3
import stat
from contextlib import closing
from functools import cache
from pathlib import Path

import httpx
import numpy as np
import pytest

from benchmarks import pipeline
from benchmarks.harness.processes import free_port, wait_for
from benchmarks.traffic import MONDAY, population
from tests.e2e.test_deploy import tool
from tests.e2e.test_upgrade import STORED
from tests.support.commands import Monitor, lines, of_type, parsed, run, written
from tests.support.traffic import NEW

EVERY_ALERT = ("--signals", "account", "--notify-rarer-than", 0)
ALL_OPEN, ONE_OVER, ALL_OVER = 33_000, 45_000, 70_000
"""The edges of `take_offs` after which eight incidents are open, seven, and none."""


@cache
def take_offs():
    """Eight accounts take off together. One stops early, and the others later."""
    sources, targets = population(ALL_OVER, 20_000, 0)
    indices = np.arange(ALL_OVER)
    # Each is larger than the one before, and so a new high.
    turns = np.searchsorted(
        np.cumsum(np.arange(5, 21, 2)), np.random.default_rng(1).integers(0, 100, ALL_OVER), "right"
    )
    for account in range(8):
        end = ONE_OVER if account else ALL_OPEN
        targets[(turns == account) & (indices >= 30_000 + 300 * account) & (indices < end)] = NEW + account
    rows = zip(sources.tolist(), targets.tolist(), (MONDAY + indices).tolist(), strict=True)
    return tuple(
        json.dumps({"source": source, "target": target, "time": time}).encode() for source, target, time in rows
    )


def sinks(*addresses):
    return [word for address in addresses for word in ("--sink", address)]


def pager(receiver, key="KEY"):
    return f"pagerduty+http://{key}@{receiver.address}"


def posts(receiver, path):
    return [post.json for post in receiver.taken if post.path == path]


def paged(receiver, action, key="KEY"):
    events = posts(receiver, "/v2/enqueue")
    return [event["dedup_key"] for event in events if (event["event_action"], event["routing_key"]) == (action, key)]


def failing(receiver, status, *paths):
    receiver.reply = lambda post: (status if post.path in paths else 200, {})


def watch(events, *more, status=0):
    patience = ("--drain-timeout", 3 if status else 60)
    return run("watch", written(events), "--state", "state", "--json", *patience, *more, status=status)


def as_released():
    """Leaves the record store with only the tables that the releases had."""
    with closing(sqlite3.connect("state/history.sqlite")) as history, history:
        history.execute("DROP TABLE IF EXISTS sinks")


@pytest.mark.parametrize("released", [False, True])
def test_mended_addresses_each_get_what_waited_for_the_old_one(receiver, released):
    url = receiver.url
    failing(receiver, 404, "/slack/old", "/hook/old")
    first = watch(lines(), *sinks(f"slack+{url}/slack/old", f"{url}/hook/old", f"{url}/sound?token=1"), status=1)
    if released:
        as_released()
    watch(lines(), *sinks(f"slack+{url}/slack/new", f"{url}/hook/new", f"{url}/sound?token=2"))
    assert posts(receiver, "/hook/new") == parsed(first.stdout)
    assert len(posts(receiver, "/slack/new")) == 1
    assert posts(receiver, "/sound?token=2") == []


@pytest.mark.parametrize("at_once", [False, True])
def test_a_sink_that_was_dropped_before_an_upgrade_is_not_missed_and_has_no_successor(receiver, at_once):
    old, current = (("--sink", f"slack+{receiver.url}/{name}") for name in ("old", "current"))
    watch(take_offs()[:30_700], *EVERY_ALERT, *old, "--sink", "dropped.jsonl")
    with closing(sqlite3.connect("state/history.sqlite")) as history:
        former = history.execute("SELECT * FROM cursors").fetchall()
    watch(take_offs()[:ALL_OPEN], *EVERY_ALERT, *current)
    assert (bool(posts(receiver, "/old")), bool(posts(receiver, "/current"))) == (True, True)
    as_released()
    # The releases kept the cursor of every sink that they had ever been given.
    with closing(sqlite3.connect("state/history.sqlite")) as history, history:
        latest = history.execute("DELETE FROM cursors RETURNING *").fetchall()
        history.executemany("INSERT OR REPLACE INTO cursors VALUES (?, ?)", former + latest)
    if not at_once:
        watch(take_offs()[:ALL_OPEN], *EVERY_ALERT, *current)
    watch(take_offs()[:ALL_OPEN], *EVERY_ALERT, *current, "--sink", pager(receiver))
    assert paged(receiver, "trigger") == []


def test_history_that_was_loaded_with_the_pager_left_off_pages_nobody_when_it_returns(receiver):
    watch(take_offs()[:20_000], *EVERY_ALERT, *sinks(pager(receiver), "out.jsonl"))
    loaded = parsed(watch(take_offs()[:ALL_OPEN], *EVERY_ALERT).stdout)
    watch(take_offs()[:ALL_OPEN], *EVERY_ALERT, *sinks(pager(receiver), "out.jsonl"))
    assert len(of_type(loaded, "changepoint")) == 8
    assert parsed(Path("out.jsonl").read_text())[-len(loaded) :] == loaded
    assert paged(receiver, "trigger") == []


def test_open_incidents_are_resolved_through_a_new_key_after_a_run_without_the_pager(receiver):
    watch(take_offs()[:ALL_OPEN], *EVERY_ALERT, "--sink", pager(receiver))
    watch(take_offs()[:ONE_OVER], *EVERY_ALERT)
    watch(take_offs(), *EVERY_ALERT, "--sink", pager(receiver, "NEW"))
    assert len(paged(receiver, "trigger")) == 8
    assert sorted(paged(receiver, "resolve", "NEW")) == sorted(paged(receiver, "trigger"))


def test_a_mended_address_is_told_from_an_added_one_in_any_order(receiver):
    url = receiver.url
    failing(receiver, 401, "/team?token=1")
    first = watch(lines(), *sinks(f"{url}/team?token=1", f"{url}/other?token=1"), status=1)
    watch(lines(), *sinks(f"{url}/added", "added.jsonl", f"{url}/other?token=2", f"{url}/team?token=2"))
    assert posts(receiver, "/team?token=2") == parsed(first.stdout)
    assert (posts(receiver, "/added"), posts(receiver, "/other?token=2")) == ([], [])
    assert Path("added.jsonl").read_text() == ""


@pytest.mark.parametrize("how", ["1-stopped", "2"])
def test_what_waited_in_a_released_folder_reaches_the_sink_that_replaces_its_own(how):
    shutil.copytree(STORED / f"format-{how}", ".", dirs_exist_ok=True)
    old = parsed(Path("published.jsonl").read_text())
    with Monitor("serve", "--state", "state", "--sink", "moved.jsonl") as monitor:
        monitor.wait_for_events(6280)
        assert monitor.stop() == 0
    assert parsed(Path("moved.jsonl").read_text())[: len(old)] == old


def test_alerts_for_a_dropped_sink_fail_one_run_and_are_kept_for_its_successor(receiver):
    failing(receiver, 403, "/old")
    watch(lines(), "--sink", f"slack+{receiver.url}/old", status=1)
    assert "1 alert was waiting for a Slack sink that is no longer given" in watch(lines(), status=1).stderr
    watch(lines(), "--sink", "added.jsonl")
    watch(lines(), *sinks("added.jsonl", f"slack+{receiver.url}/new"))
    assert (len(posts(receiver, "/new")), Path("added.jsonl").read_text()) == (1, "")


def test_a_revoked_slack_hook_holds_up_nothing_and_keeps_the_newest_alerts_that_fit(receiver):
    failing(receiver, 404, "/old")
    options = (*EVERY_ALERT, "--max-outbox", 5, "--sink", "out.jsonl")
    first = watch(take_offs()[:ALL_OPEN], *options, "--sink", f"slack+{receiver.url}/old", status=1)
    assert parsed(Path("out.jsonl").read_text()) == parsed(first.stdout)
    watch(take_offs()[:ALL_OPEN], *options, "--sink", f"slack+{receiver.url}/new")
    (digest,) = posts(receiver, "/new")
    assert digest["text"].startswith("5 incidents")


def test_eight_take_offs_each_page_and_each_stays_open_until_it_ends_across_a_restart(tmp_path, receiver):
    tool("alertmanager", "prometheus-alertmanager")
    address = f"127.0.0.1:{free_port()}"

    def firing():
        return {alert["labels"]["incident"] for alert in httpx.get(f"http://{address}/api/v2/alerts").json()}

    command = ("serve", "--state", "state", *EVERY_ALERT, *sinks(f"alertmanager+http://{address}", pager(receiver)))
    with pipeline.alertmanager(tmp_path, address, receiver.url + "/notified") as manager, Monitor(*command) as monitor:
        monitor.post(b"\n".join(take_offs()[:ALL_OPEN]))
        monitor.wait_for_deliveries()
        incidents = {alert["incident"] for alert in monitor.get("/v1/alerts").json()["alerts"]}
        assert len(incidents) == 8
        assert firing() == set(paged(receiver, "trigger")) == incidents
        monitor.post(b"\n".join(take_offs()[ALL_OPEN:ONE_OVER]))
        monitor.stop()
        (ended,) = paged(receiver, "resolve")
        assert firing() == incidents - {ended}
        # Alertmanager forgets its alerts when it restarts.
        manager.stop()
        manager.start()
        wait_for(lambda: manager.err.count("Listening on") == 2, "Alertmanager")
        monitor.start()
        wait_for(lambda: firing() == incidents - {ended}, "the refresh")
        monitor.post(b"\n".join(take_offs()[ONE_OVER:]))
        monitor.stop()
        assert firing() == set()
    assert sorted(paged(receiver, "resolve")) == sorted(incidents)


def test_a_new_pager_hears_nothing_of_incidents_from_before_it(receiver):
    watch(take_offs()[:ONE_OVER], *EVERY_ALERT, "--sink", "history.jsonl")
    pagers = sinks(f"alertmanager+{receiver.url}", pager(receiver))
    with Monitor("serve", "--state", "state", "--json", *EVERY_ALERT, *pagers) as monitor:
        monitor.post(b"\n".join(take_offs()[ONE_OVER:]))
        monitor.stop()
    assert sum(record.get("closes_incident", False) for record in parsed(monitor.out)) == 7
    assert receiver.seen == []


@pytest.mark.parametrize("released", [False, True])
def test_a_rotated_key_resolves_what_the_old_one_triggered_and_an_added_pager_does_not(receiver, released):
    watch(take_offs()[:ONE_OVER], *EVERY_ALERT, "--sink", pager(receiver, "OLD"))
    still_open = set(paged(receiver, "trigger", "OLD")) - set(paged(receiver, "resolve", "OLD"))
    if released:
        as_released()
    watch(take_offs(), *EVERY_ALERT, *sinks(pager(receiver, "NEW"), f"alertmanager+{receiver.url}"))
    assert len(still_open) == 7
    assert sorted(paged(receiver, "resolve", "NEW")) == sorted(still_open)
    assert posts(receiver, "/api/v2/alerts") == []


def test_slack_hears_nothing_of_the_ends_of_incidents_that_a_release_left_open(receiver):
    watch(take_offs()[:ONE_OVER], *EVERY_ALERT, "--sink", f"slack+{receiver.url}")
    as_released()
    receiver.seen.clear()
    later = parsed(watch(take_offs(), *EVERY_ALERT, "--sink", f"slack+{receiver.url}").stdout)
    assert (sum(record.get("closes_incident", False) for record in later), receiver.seen) == (7, [])


def modes(*paths):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in paths}


def test_state_and_dead_letters_are_private_even_if_a_release_made_them():
    shutil.copytree(STORED / "format-1-killed" / "state", state := Path("state"))
    letters = [Path("dead.jsonl"), Path("dead.jsonl.1")]
    for path in (*letters, *state.iterdir()):
        path.touch()
        path.chmod(0o644)
    state.chmod(0o755)
    with (state / "journal-000000").open("ab") as journal:
        journal.write(b"damage")
    umask = os.umask(0)
    try:
        with Monitor("serve", "--state", "state", "--dead-letter", "dead.jsonl", "--max-dead-letters", 1) as monitor:
            monitor.wait_for_events(6280)
            assert set(modes(*letters).values()) == {0o600}
            monitor.post(b"\n".join(b"{%d" % k + b" " * 1000 for k in range(2000)))
            monitor.wait_for_deliveries()
            wait_for((state / "snapshot-000001").exists, "the snapshot, which is written in the background")
            found = modes(*state.iterdir(), *letters)
    finally:
        os.umask(umask)
    assert {"damaged-journal", "history.sqlite-wal", "history.sqlite-shm", "snapshot-000001"} <= found.keys()
    assert (set(found.values()), modes(state)) == ({0o600}, {"state": 0o700})


def test_a_folder_that_holds_other_things_keeps_its_mode():
    Path().chmod(0o755)
    run("watch", written(lines()[:100]), "--state", ".")
    assert modes(Path.cwd(), Path("history.sqlite")) == {Path.cwd().name: 0o755, "history.sqlite": 0o600}


def test_rejected_input_is_only_in_the_dead_letters_and_within_their_limit():
    generator = np.random.default_rng(0)
    junk = [b"{private " + generator.bytes(2000).hex().encode() for _ in range(3000)]
    state = Path("state")

    def others():
        return [path for path in state.iterdir() if not path.name.startswith("dead-letters")]

    with Monitor("serve", "--state", state, "--max-dead-letters", 2) as monitor:
        monitor.post(b"\n".join([*lines()[:100], *junk]))
        monitor.wait_for_deliveries()
        wait_for(lambda: not any(b"{private" in path.read_bytes() for path in others()), "the store to drop them")
        monitor.stop(signal.SIGKILL)
    assert sum(path.stat().st_size for path in state.glob("dead-letters*")) <= 2 * 2**20
    assert sum(path.stat().st_size for path in others()) < 2**19
    assert parsed((state / "dead-letters.jsonl").read_text())[-1]["data"].encode().splitlines()[-1] == junk[-1]


def test_rejected_input_that_a_release_kept_leaves_the_store():
    shutil.copytree(STORED / "format-2", ".", dirs_exist_ok=True)
    store = Path("state/history.sqlite")
    with closing(sqlite3.connect(store)) as history, history:
        history.execute("PRAGMA secure_delete = OFF")
        rows = [(f"letter {k}", "private " * 1000) for k in range(500)]
        history.executemany("INSERT INTO records (id, type, lasting, line) VALUES (?, 'reject', 0, ?)", rows)
        history.execute("DELETE FROM records WHERE type = 'reject' AND number % 2")
        history.execute("UPDATE cursors SET number = (SELECT max(number) FROM records)")
    with Monitor("serve", "--state", "state") as monitor:
        monitor.wait_for_events(6280)
        assert monitor.stop() == 0
    assert (b"private" in store.read_bytes(), store.stat().st_size < 2**19) == (False, True)


def test_records_that_were_pruned_are_not_sent_again_after_a_restart(receiver):
    first = watch(lines(), "--max-history-bytes", 1, "--sink", receiver.url)
    with Monitor("serve", "--state", "state", "--sink", receiver.url) as monitor:
        monitor.wait_for_events(40_000)
        assert monitor.get("/v1/alerts").json()["alerts"] == []
        monitor.stop()
    assert [post.json for post in receiver.taken] == parsed(first.stdout)


def test_the_record_store_stays_within_its_bytes_and_keeps_the_alerts():
    streams = [line for k in range(20) for line in lines(stream=f"s{k}")]
    records = parsed(watch(streams, "--max-history-bytes", 400_000).stdout)
    assert len(json.dumps(records)) > 500_000
    assert Path("state/history.sqlite").stat().st_size <= 400_000
    with Monitor("serve", "--state", "state") as monitor:
        kept = monitor.get("/v1/alerts").json()["alerts"]
    assert of_type(kept, "changepoint")[::-1] == of_type(records, "changepoint")
