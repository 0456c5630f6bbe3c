import random
import resource
import shutil
import signal
import time
from pathlib import Path

import pytest

from benchmarks.harness.processes import SHIFTWATCH, Process, wait_for
from tests.support.commands import Monitor, lines, of_type, parsed, run, written
from tests.support.monitor import records_of

WATCH = ("watch", "events.jsonl", "--state", "state", "--sink", "out.jsonl", "--json")
STORED = Path(__file__).parent / "stored"


def published():
    return parsed(Path("out.jsonl").read_text())


def test_kills_at_random_moments_change_no_record(tmp_path):
    events = lines("directed", 900_000, "200000:delta_in=0.5 500000:target_share=0.1 800000:target_share=0")
    written(events)
    chance, sizes = random.Random(0), []
    for _ in range(5):
        with Process([SHIFTWATCH, *WATCH], tmp_path / "killed") as child:
            wait_for(
                lambda: child.child.poll() is not None or Path("out.jsonl").stat().st_size > max(sizes, default=0),
                "progress",
            )
            time.sleep(0.15 * chance.random())
        sizes.append(Path("out.jsonl").stat().st_size)
    run(*WATCH)
    assert sizes[0] < Path("out.jsonl").stat().st_size
    assert published() == records_of(events)


def test_a_grown_file_is_continued_and_an_edited_one_refused():
    written([*lines()[:24_000], b"bad"])
    assert "Rejected 1" in run(*WATCH).stderr
    assert run(*WATCH).stdout == ""
    written([*lines()[:24_000], b"bad", *lines()[24_000:]])
    assert "Read 16,000 events. Names" in run(*WATCH).stderr
    assert of_type(published(), "changepoint") == of_type(records_of(lines()), "changepoint")
    written([*lines()[:5], *lines()[6:], lines()[-1]])
    assert "no longer begins with" in run(*WATCH, status=2).stderr


def test_a_file_of_new_events_continues_the_history():
    for name, part in (("monday.jsonl", lines()[:20_000]), ("tuesday.jsonl", lines()[20_000:])):
        run("watch", written(part, name), *WATCH[2:])
    assert published()[-1] == records_of(lines())[-1]
    assert "separate runs" in run("watch", "monday.jsonl", "tuesday.jsonl", *WATCH[2:], status=2).stderr


def test_a_followed_file_is_read_as_it_grows_across_a_kill_and_a_rotation():
    file, text = Path("events.jsonl"), b"\n".join(lines()[:30_000]) + b"\n"
    file.touch()
    with Monitor("watch", file, "--follow", "--sink", "out.jsonl") as monitor:
        file.write_bytes(text[: text.index(lines()[100]) + 20])
        monitor.wait_for_events(100)
        monitor.stop(signal.SIGKILL)
        file.write_bytes(text)
        monitor.start()
        monitor.wait_for_events(30_000)
        file.rename("old.jsonl")
        written(lines()[30_000:])
        monitor.wait_for_events(40_000)
        assert monitor.stop() == 0
    assert published() == records_of(lines(), finish=False)


def test_a_followed_file_may_be_rotated_while_it_has_no_events_or_the_monitor_is_down():
    def rotate(text):
        Path("coming").write_bytes(text)
        file.replace("old.jsonl")
        Path("coming").replace(file)

    file = Path("events.jsonl")
    file.touch()
    with Monitor("watch", file, "--follow", "--sink", "out.jsonl") as monitor:
        for turn, text in enumerate([b"\n", b"source,target\n", b"\n".join(lines()[:100]) + b"\n"], 1):
            time.sleep(0.5)
            rotate(text)
            wait_for(lambda: monitor.err.count("was replaced") == turn, "the rotation", 10)  # noqa: B023
        monitor.wait_for_events(100)
        assert monitor.stop() == 0
    written(lines()[:150])
    rotate(b"\n".join(lines()[150:200]) + b"\n")
    assert "If it was rotated, name the old file before it" in run("watch", file, "--follow", status=2).stderr
    with Monitor("watch", "old.jsonl", file, "--follow") as monitor:
        monitor.wait_for_events(200)


def test_a_full_disk_stops_the_run_and_harms_nothing():
    written(lines())
    done = run(*WATCH, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)))
    assert "cannot write the state in state: File too large" in done.stderr
    run(*WATCH)
    assert published() == records_of(lines())


def test_records_for_a_sink_that_is_down_wait_for_the_next_run(receiver):
    written(lines())
    receiver.reply = lambda _: (503, {})
    command = (*WATCH, "--sink", f"{receiver.url}/hidden", "--drain-timeout", 0.5)
    assert "The same command again delivers them" in run(*command, status=1).stderr
    assert published() == records_of(lines())
    assert not any(b"hidden" in file.read_bytes() for file in Path("state").iterdir())
    receiver.reply = lambda _: (200, {})
    run(*command)
    assert [post.json for post in receiver.taken] == published()


def test_past_the_memory_limit_it_saves_and_stops():
    written(lines())
    assert "--max-memory" in run(*WATCH, "--max-memory", 10, status=1).stderr
    run(*WATCH)
    assert published() == records_of(lines())


@pytest.mark.parametrize("folder", [STORED / "format-1"], ids=lambda folder: folder.name)
def test_state_stored_by_an_earlier_release_opens_whole(folder):
    """Each folder holds a snapshot and a journal of two streams with a change each. None may ever be edited."""
    shutil.copytree(folder, "state")
    with Monitor("serve", "--state", "state") as monitor:
        wait_for(lambda: monitor.get("/readyz").is_success, "the restore")
        streams = {stream["name"]: stream for stream in monitor.get("/v1/streams").json()["streams"]}
        assert {name: (s["events"], s["changepoints"]) for name, s in streams.items()} == {
            "edges": (3000, 1),
            "league": (700, 1),
        }
        assert streams["league"]["leader"] == "team2"
        assert len(of_type(monitor.get("/v1/alerts").json()["alerts"], "changepoint")) == 2
        repeat = b'{"source": "user1", "target": "user2", "stream": "edges", "id": "known"}'
        assert monitor.post(repeat).json()["skipped"] == {"duplicate": 1}
        monitor.post(b"\n".join(lines("bradley-terry", 500, "1:team10=6", "league")))
        assert monitor.metric("changepoints_total", stream="league") == 2


def test_the_dead_letter_file_rotates_and_keeps_the_latest_once():
    edges = [line for k, good in enumerate(lines()[:20_000]) for line in (good, b"{%d" % k + b" " * 200)]
    run("watch", written(edges), "--dead-letter", "dead.jsonl", "--max-dead-letters", 2)
    files = [Path("dead.jsonl.1"), Path("dead.jsonl")]
    kept = [int(letter["data"][1:]) for file in files for letter in parsed(file.read_text())]
    assert kept == list(range(20_000 - len(kept), 20_000))
    assert 2**20 < sum(file.stat().st_size for file in files) < 2.5 * 2**20


def test_turning_a_signal_off_resolves_its_incidents_in_alertmanager_and_pagerduty(receiver):
    sinks = "--sink", f"alertmanager+{receiver.url}", "--sink", f"pagerduty+http://key@{receiver.address}"
    file = written(lines(change="25000:target_share=0.2")[:27_000])
    command = "watch", file, "--state", "state", *sinks, "--notify-rarer-than", 0, "--signals"
    run(*command, "account")
    (trigger,) = [post.json for post in receiver.taken if post.path == "/v2/enqueue"]
    receiver.taken.clear()
    run(*command, "volume")
    (resolve,) = [post.json for post in receiver.taken if post.path == "/v2/enqueue"]
    assert (resolve["event_action"], resolve["dedup_key"]) == ("resolve", trigger["dedup_key"])
    last = [post.json for post in receiver.taken if post.path == "/api/v2/alerts"][-1][0]
    assert (last["labels"]["incident"], last["endsAt"]) == (trigger["dedup_key"], last["startsAt"])
