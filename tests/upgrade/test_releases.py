"""Each released commit writes state at real sizes, and this version goes on from it.

With QUICK=1 the tests on real data are left out.
"""

import csv
import gzip
import json
import os
import pickle
import re
import signal
import subprocess
import time
from collections import Counter
from contextlib import closing
from functools import cache
from itertools import islice
from pathlib import Path

import httpx
import numpy as np
import pytest

import shiftwatch
from benchmarks.harness import topics
from benchmarks.harness.processes import Process, wait_for
from benchmarks.harness.releases import RELEASES, installed
from shiftwatch.connectors.ticker import TICK_SECONDS
from shiftwatch.monitor.cluster.view_store import ClusterViewStore
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.checkpoint import Checkpoint
from shiftwatch.monitor.state.folder import Folder
from shiftwatch.monitor.state.serialization import FORMAT, pack, unpack
from tests.monitor.state.test_stored_keys import keys
from tests.support.commands import Monitor, of_type, parsed, run, written
from tests.support.monitor import batch_of, records_of, shard, texts
from tests.support.streams import SIZES, START, edge_batch, eventful, feed, plant_ring, steady_edges

pytestmark = [pytest.mark.upgrade, pytest.mark.timeout(900)]
in_full_only = pytest.mark.skipif(bool(os.environ.get("QUICK")), reason="left out by QUICK=1")

EDGES_BEFORE, EDGES = 300_000, 360_000
MATCHES_BEFORE, MATCHES = 30_000, 36_000
PLAYERS = 3000
TAKE_OFF = 330_000
OUTPUT = "--sink", "out.jsonl"


def for_releases(*commits):
    return pytest.mark.parametrize("commit", [pytest.param(c, marks=pytest.mark.xdist_group(c)) for c in commits])


def as_lines(**columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [json.dumps(dict(zip(columns, row, strict=True))).encode() for row in rows]


@cache
def events():
    """Those before the upgrade, and those after it. Accounts take off before, during and after the upgrade."""
    sources, targets, gaps = steady_edges(EDGES)
    for account, start in enumerate([*range(30_000, 270_000, 40_000), EDGES_BEFORE - 3000]):
        targets[start : start + 6000 : 12 - account] = 10 + account
    targets[TAKE_OFF : TAKE_OFF + 6000 : 3] = 2
    times = START + gaps.cumsum().astype(int)
    edges = as_lines(source=sources, target=targets, time=times, stream=["edges"] * EDGES)
    random = np.random.default_rng(0)
    first, strengths = random.integers(0, PLAYERS, MATCHES), random.normal(size=PLAYERS)
    second = (first + random.integers(1, PLAYERS, MATCHES)) % PLAYERS
    won = strengths[first] - strengths[second] > random.logistic(size=MATCHES)
    winners, losers = np.where(won, first, second), np.where(won, second, first)
    matches = as_lines(winner=winners, loser=losers, time=times[::10], stream=["pool"] * MATCHES)
    lines = [line for k, match in enumerate(matches) for line in (match, *edges[10 * k : 10 * k + 10])]
    return lines[: EDGES_BEFORE + MATCHES_BEFORE], lines[EDGES_BEFORE + MATCHES_BEFORE :]


def all_events():
    return [*events()[0], *events()[1]]


def bodies(lines):
    return [b"\n".join(lines[start : start + 5000]) for start in range(0, len(lines), 5000)]


def last_segment(records, stream):
    return [record for record in of_type(records, "segment") if record["stream"] == stream][-1]


def recent_values(records):
    segment = last_segment(records, "edges")
    return {"end": segment["end"]} | {name: estimate["value"] for name, estimate in segment["recent"].items()}


@cache
def undisturbed_state():
    (state := shard()).apply(batch_of(all_events()), dead_letters=False)
    state.finish()
    return state


def undisturbed():
    return [json.loads(line.text) for line in undisturbed_state().fresh]


def stored():
    with closing(Folder(Path("state"))) as folder:
        (state := shard()).restore(folder.load(repair=False))
    return state


def all_ratings(state):
    """A record has only the best of them."""
    pool = state.router.stream("pool")
    table = pool.detectors.open_segment().ratings
    return {pool.intake.names[team]: value for team, value in zip(table.teams.tolist(), table.values, strict=True)}


def check_consistent(old, records):
    assert old
    assert records[: len(old)] == old
    assert len({record["id"] for record in records}) == len(records)
    assert {r["revises"] for r in of_type(records, "revision")} <= {a["id"] for a in of_type(records, "changepoint")}


def check_carried_on(old, records, state=None):
    check_consistent(old, records)
    edges, pool = last_segment(records, "edges"), last_segment(records, "pool")
    assert (edges["end"], pool["end"]) == (EDGES, MATCHES)
    # These rest on every account's degree since the first edge, and on every player's earlier matches.
    assert recent_values(records) == recent_values(undisturbed())
    ratings = all_ratings(state or stored())
    expected = all_ratings(undisturbed_state())
    assert len(ratings) > 0.9 * PLAYERS
    values = [(rating, expected[name]) for name, rating in ratings.items()]
    assert np.corrcoef(np.transpose(values))[0, 1] > 0.99
    assert len(pool["ratings"]) == 1000
    about_accounts = [alert for alert in of_type(records, "changepoint") if alert["signals"] == ["account"]]
    (later,) = [alert for alert in about_accounts if alert["drivers"][0]["name"] == "2"]
    assert later["index"] == pytest.approx(TAKE_OFF, abs=100)
    assert {alert["id"] for alert in about_accounts} <= {r["revises"] for r in records if r.get("ended")}


def published():
    return parsed(Path("out.jsonl").read_text())


def go_on_with_the_file():
    old = published()
    run("watch", written(all_events()), "--state", "state", *OUTPUT)
    check_carried_on(old, published())


@for_releases(*RELEASES)
def test_a_stopped_folder(commit):
    release = installed(commit)
    release.run("watch", written(events()[0]), "--state", "state", *OUTPUT)
    go_on_with_the_file()
    assert f"format {FORMAT}" in release.run("watch", "events.jsonl", "--state", "state", status=2).stderr


def serve_with(commit, lines, stop_signal):
    """Returns the ids of the records that the release has made, which it may not all have delivered."""
    release = installed(commit)
    command = release.command("serve", "--state", "state", "--listen", "127.0.0.1:0", *OUTPUT)
    with Process(command, Path.cwd() / "old", release.env) as server:
        url = wait_for(lambda: re.search(r"Dashboard: (\S+)", server.err), "the dashboard", 300)[1]
        for body in bodies(lines):
            httpx.post(f"{url}/v1/events", content=body, timeout=300).raise_for_status()
        server.stop(stop_signal)
    with closing(Folder(Path("state"))) as folder:
        stored = [text for data in folder.load(repair=False) for text in Checkpoint.unpacked(data).records]
    return {record["id"] for record in (*published(), *map(json.loads, stored))}


def check_opens_quietly(made, event_count, seconds=0):
    with Monitor("serve", "--state", "state", *OUTPUT) as monitor:
        monitor.wait_for_events(event_count)
        time.sleep(seconds)
        assert monitor.get("/v1/status").json()["failed_detectors"] == []
        assert monitor.stop() == 0
    assert {record["id"] for record in published()} == made


@for_releases(*RELEASES)
def test_a_killed_folder(commit):
    before, after = events()
    check_opens_quietly(serve_with(commit, before, signal.SIGKILL), len(before))
    old = published()
    run("watch", written(after), "--state", "state", *OUTPUT)
    check_carried_on(old, published())


@for_releases(*RELEASES)
def test_a_state_topic(commit, broker, topic):
    release, (before, after), group = installed(commit), events(), f"shiftwatch-{topic}"
    topics.create(broker, topic)
    topics.produce(broker, topic, bodies(before))
    arguments = "watch", broker.url(topic), "--sink", broker.url(f"{topic}-alerts")
    with Process(release.command(*arguments, "--listen", "off"), Path.cwd() / "old", release.env) as worker:
        wait_for(lambda: topics.lag(broker, topic, group) == 0, "the old worker's commit", 400)
        assert worker.stop() == 0
    old = topics.values(broker, f"{topic}-alerts")
    topics.produce(broker, topic, bodies(after))
    with Monitor(*arguments) as monitor:
        monitor.wait_for_events(len(before + after))
        wait_for(lambda: topics.lag(broker, topic, group) == 0, "the commit")
        assert monitor.stop() == 0
    check_consistent(old, records := topics.values(broker, f"{topic}-alerts"))
    # A topic has no end, so the last records are periodic ones.
    assert recent_values(records) == recent_values(records_of(all_events(), finish=False))
    assert any(alert["index"] == pytest.approx(TAKE_OFF, abs=100) for alert in of_type(records, "changepoint"))


@for_releases(*RELEASES[1:])
def test_a_saved_monitor(commit):
    program = (
        "import json, shiftwatch; monitor = shiftwatch.Monitor(); "
        f"print(json.dumps(monitor.update({written(events()[0])!r}))); monitor.save('monitor')"
    )
    old = json.loads(installed(commit).python(program).stdout)
    monitor = shiftwatch.Monitor.load("monitor")
    check_carried_on(old, old + monitor.update(written(events()[1])) + monitor.finish(), monitor._shard)


@for_releases("b40c151")
@pytest.mark.parametrize("model", ["directed", "bradley-terry", "plackett-luce"])
def test_a_snapshot_of_a_stream_that_forgets_names(commit, model):
    half = SIZES[model] // 2 + 1
    Path("events").write_bytes(pickle.dumps(eventful(model, 5)[:half]))
    program = """
import pickle
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.settings.options import MonitorSettings
shard = Shard(MonitorSettings(forget_after="2d", max_burst=1000), {}, journal=False)
shard.apply(Batch(pickle.load(open("events", "rb"))), dead_letters=False)
open("snapshot", "wb").write(shard.snapshot()())
"""
    installed(commit).python(program)
    snapshot = Path("snapshot").read_bytes()
    (state := shard(forget_after="2d", max_burst=1000)).restore([snapshot])
    assert not state.fresh
    # The migration leaves no key behind that this version does not write.
    migrated, saved = (
        keys(unpack(pack(tree)), "") for tree in (Checkpoint.unpacked(snapshot).streams, state.router.save())
    )
    # The mixture was in no release, and is learnt from the event buffer.
    saved = {line for line in saved if ".by_name.mechanism" not in line}
    assert {line.partition(":")[0] for line in migrated} == {line.partition(":")[0] for line in saved}
    feed(state, eventful(model, 5)[half:]).finish()
    check_consistent(list(map(json.loads, state.pending)), list(map(json.loads, state.pending + texts(state))))


@for_releases("b40c151")
def test_open_alerts_of_each_signal_carry_on_under_their_ids(commit):
    sources, targets, gaps = steady_edges(260_000)
    gaps[190_000:215_000] /= 10
    targets[195_000:205_000:4] = 7
    plant_ring(sources[192_000:212_000], targets[192_000:212_000], 0)
    edges = edge_batch(sources, targets, gaps).events
    Path("events").write_bytes(pickle.dumps(edges[:200_000]))
    program = """
import pickle
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.settings.options import MonitorSettings
shard = Shard(MonitorSettings(), {}, journal=False)
lines = shard.apply(Batch(pickle.load(open("events", "rb"))), dead_letters=False).lines
print("\\n".join(line.text for line in lines))
open("snapshot", "wb").write(shard.snapshot()())
"""
    old = parsed(installed(commit).python(program).stdout)
    raised = {alert["kind"]: alert["id"] for alert in of_type(old, "changepoint")}
    (state := shard()).restore([Path("snapshot").read_bytes()])
    assert texts(state) == []
    assert set(state.streams["default"].open_alerts()) == {raised[kind] for kind in ("surge", "take-off", "group")}
    new = list(map(json.loads, texts(feed(state, edges[200_000:]))))
    endings = {record["revises"]: record for record in new if record.get("ended")}
    assert not [alert for alert in of_type(new, "changepoint") if alert["kind"] in raised]
    assert endings[raised["surge"]]["size"]["events"] == pytest.approx(25_000, rel=0.02)
    assert endings[raised["take-off"]]["size"]["events"] == pytest.approx(2500, rel=0.05)
    assert "has gone quiet" in endings[raised["group"]]["summary"]
    assert "in 40 bursts on 40 targets" in endings[raised["group"]]["summary"]


@for_releases("b40c151")
def test_a_saved_monitor_remembers_how_it_read_its_tables(commit):
    table = {"date": ["25/01/2024"], "home": ["a"], "away": ["b"], "home_score": [1], "away_score": [0]}
    installed(commit).python(f"import shiftwatch; m = shiftwatch.Monitor(); m.update({table}); m.save('monitor')")
    monitor = shiftwatch.Monitor.load("monitor")
    monitor.update(table | {"date": ["01/02/2024"]})
    assert monitor.finish()[-1]["end_time"].startswith("2024-02-01")


VIEW_MESSAGES = {
    "857a574": "from shiftwatch.monitor.service.portraits import Portrait as Summary; table = router.roster",
    "b40c151": "from shiftwatch.monitor.runtime.stream_summary import StreamSummary as Summary; table = router.table",
}


@for_releases(*VIEW_MESSAGES)
def test_the_view_topic(commit):
    matches = [{"winner": "a", "loser": f"b{k % 9}", "stream": "league"} for k in range(300)]
    small = [{"source": 1, "target": 2, "stream": "edge"}, {"winner": 1, "loser": 2, "stream": "match"}]
    program = f"""
import sys, shiftwatch
monitor = shiftwatch.Monitor()
monitor.update({written([json.dumps(event).encode() for event in matches + small])!r})
router, stream = monitor._shard.router, monitor._shard.streams["league"]
{VIEW_MESSAGES[commit]}
pack = sys.modules[Summary.__module__].pack
open("summary", "wb").write(Summary.of(stream, stream.open_segment(), 0.0).packed())
open("page", "wb").write(pack(table.save()))
"""
    installed(commit).python(program)
    view = ClusterViewStore(MonitorSettings(), RecordStore(None), own=tuple)
    view.take([(0, b"stream/0/league", Path("summary").read_bytes()), (1, b"small/0/0", Path("page").read_bytes())])
    league = view.summary("league")
    assert league.overview["events"] == 300
    assert Desk(league.league, (3, 1, 0)).forecast(["a"], ["b1"], neutral=True)["p_first"] > 0.7
    assert [view.summary(name).overview["model"] for name in ("edge", "match")] == ["directed", "bradley-terry"]


@for_releases("ea1aabf")
@pytest.mark.parametrize("through", [None, pytest.param("857a574", marks=in_full_only)])
def test_events_that_the_first_release_knew_by_id_alone_are_still_duplicates(commit, through):
    """The second release kept those ids as they were."""
    lines = [line[:-1] + b', "id": "e%d"}' % k for k, line in enumerate(events()[0][:250_000])]
    installed(commit).run("watch", written(lines[:240_000]), "--state", "state")
    with closing(Folder(Path("state"))) as folder:
        streams = Checkpoint.unpacked(folder.load(repair=False)[0]).streams["active"]["unpacked"]
    (stream,) = [stream for stream in streams if stream["name"] == "edges"]
    assert stream["detectors"]["buffer"]["storage"]["end"] > 128_000, "the snapshot must hold the repeated events"
    if through:
        installed(through).run("watch", written(lines[:245_000]), "--state", "state", "--signals", "model")
    with Monitor("serve", "--state", "state") as monitor:
        receipt = monitor.post(b"\n".join(lines[135_000:140_000] + lines[240_000:])).json()
    assert receipt["accepted"] == (5000 if through else 10_000)


@for_releases("857a574")
def test_a_folder_that_the_second_release_failed_to_upgrade(commit):
    installed("ea1aabf").run(*(command := ("watch", written(events()[0]), "--state", "state", *OUTPUT)))
    assert "has left the buffer" in installed(commit).run(*command, status=1).stderr
    installed("ea1aabf").run(*command, status=2)
    go_on_with_the_file()


@for_releases("857a574")
def test_a_folder_in_which_a_silence_stopped_the_release_at_every_start(commit):
    sources, targets, gaps = steady_edges(900_000)
    sends = np.random.default_rng(1).random(900_000) < 0.45
    sends[100_000:121_500] = sends[700_000:] = False
    columns = np.c_[np.where(sends, 7, sources), targets, START + gaps.cumsum()]
    np.savetxt("edges.csv", columns, "%d", ",", header="source,target,time", comments="")
    command = "watch", "edges.csv", "--state", "state", *OUTPUT
    assert "IndexError" in installed(commit).run(*command, status=1).stderr
    old = published()
    run(*command)
    check_consistent(old, records := published())
    assert records[-1]["end"] == 900_000
    assert any(a["summary"].startswith("7 has gone silent") for a in records if a.get("index", 0) > 650_000)


@for_releases("857a574")
def test_an_incident_that_the_release_left_open_by_turning_its_signal_off_is_closed(commit):
    command = "watch", written(events()[0]), "--state", "state", *OUTPUT, "--signals"
    installed(commit).run(*command, "account")
    installed(commit).run(*command, "volume")
    alert = of_type(old := published(), "changepoint")[-1]
    run(*command, "volume")
    ending, rated_anew, with_verdict = published()[len(old) :]
    assert (with_verdict["stream"], with_verdict["end"], "fit" in with_verdict) == ("edges", EDGES_BEFORE, True)
    assert (rated_anew["type"], rated_anew["stream"], rated_anew["end"]) == ("segment", "pool", MATCHES_BEFORE)
    assert (ending["revises"], ending["closes_incident"]) == (alert["id"], True)


@in_full_only
@pytest.mark.parametrize("name", ["edges/higgs_retweets.csv.gz", "pools/atp.csv.gz"])
@for_releases(*RELEASES)
def test_a_folder_of_real_data(commit, name, data):
    command = "watch", data / name, "--state", "state", *OUTPUT
    installed(commit).run(*command)
    old = published()
    run(*command)
    check_consistent(old, published())
    assert {record["type"] for record in published()[len(old) :]} <= {"segment"}
    with Monitor("serve", "--state", "state") as monitor:
        monitor.wait_for_events(of_type(old, "segment")[-1]["end"])
        assert monitor.get("/v1/status").json()["failed_detectors"] == []


@cache
def real_streams(data):
    """Edges and matches as JSON lines, in two parts. The first ends while the streams of edges are at their busiest."""
    before, after = [], []
    for name, cut, end in (
        ("edges/higgs_retweets", 110_000, 200_000),
        ("edges/sanremo_retweets", 150_000, 200_000),
        ("edges/election_hashtags", 30_000, 50_000),
        ("leagues/nba", 25_000, 27_000),
        ("pools/atp", 30_000, 32_000),
    ):
        with gzip.open(data / f"{name}.csv.gz", "rt") as file:
            rows = [as_event(row) | {"stream": Path(name).name} for row in islice(csv.DictReader(file), end)]
        lines = [json.dumps(row).encode() for row in rows]
        before += lines[:cut]
        after += lines[cut:]
    return before, after


def as_event(row):
    if "source" in row:
        return row | {"time": int(row["time"])}
    if "winner" in row:
        return {name: row[name] for name in ("time", "winner", "loser")}
    winner, loser = sorted(("home", "away"), key=lambda side: -int(row[f"{side}_score"]))
    return {"time": row["date"], "winner": row[winner], "loser": row[loser]}


@in_full_only
@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
@for_releases(*RELEASES)
def test_real_streams_publish_nothing_until_there_are_new_events(commit, stop_signal, data):
    before, after = real_streams(data)
    made = serve_with(commit, before, stop_signal)
    check_opens_quietly(made, len(before), seconds=TICK_SECONDS + 2)
    check_opens_quietly(made, len(before))
    old = published()
    run("watch", written(after), "--state", "state", *OUTPUT)
    check_consistent(old, records := published())
    judged = Counter(json.loads(line)["stream"] for line in before)
    new = records[len(old) :]
    assert all(alert["detected_index"] > judged[alert["stream"]] for alert in of_type(new, "changepoint"))
    ended = {record["revises"] for record in old if record.get("ended")}
    was_open = [alert for alert in of_type(old, "changepoint") if alert["id"] not in ended]
    endings = {record["revises"]: record["summary"] for record in new if record.get("ended")}
    about_accounts = [alert for alert in was_open if alert["signals"] == ["account"]]
    assert len(about_accounts) == (0 if commit == "ea1aabf" else 2)
    assert all(" is over" in endings[alert["id"]] for alert in about_accounts)
    # Both surges are still going on. The second release had several alerts for one surge, of which one carries on.
    surges = [alert["stream"] for alert in was_open if alert["signals"] == ["volume"] and alert["id"] not in endings]
    assert surges == ([] if commit == "ea1aabf" else ["higgs_retweets", "sanremo_retweets"])


@in_full_only
@for_releases("857a574")
def test_a_stranded_folder_whose_last_change_was_placed_after_its_alert(commit, data):
    with gzip.open(data / "edges" / "sanremo_retweets.csv.gz") as rows:
        Path("edges.csv").write_bytes(b"".join(islice(rows, 280_001)))
    installed("ea1aabf").run(*(command := ("watch", "edges.csv", "--state", "state")))
    subprocess.run(installed(commit).command(*command), env=installed(commit).env)
    assert "Resuming after the 280,000 events" in run(*command).stderr
