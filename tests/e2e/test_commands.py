import base64
import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

from benchmarks.harness.processes import SHIFTWATCH, free_port, wait_for
from tests.support.commands import Monitor, lines, of_type, parsed, run, written
from tests.support.monitor import records_of


def test_a_file_stdin_and_a_sink_all_hold_the_same_records():
    from_file = parsed(run("watch", written(lines()), "--json", "--sink", "out.jsonl").stdout)
    from_pipe = parsed(run("watch", "-", "--json", input=b"\n".join(lines())).stdout)
    assert from_file == from_pipe == parsed(Path("out.jsonl").read_text()) == records_of(lines())
    (change,) = of_type(from_file, "changepoint")
    assert change["interval"][0] <= 25_000 <= change["interval"][1]
    assert (from_file[-1]["end"], from_file[-1]["closed"]) == (40_000, False)


def test_a_league_ends_with_its_incidents_and_its_table():
    shown = run("watch", written(lines("bradley-terry", 3000, "1500:team3=5"))).stdout
    _, incidents, table = (part.splitlines() for part in shown.split("\n\n"))
    assert (incidents[0].endswith("by size:"), "team3 rose" in incidents[1]) == (True, True)
    assert (table[0], table[1].split()[:2], len(table)) == ("Ratings, with the latest results:", ["1.", "team3"], 11)


def test_several_files_are_one_history_in_any_order():
    late, early = written(lines()[15_000:], "late.jsonl"), written(lines()[:15_000], "early.jsonl")
    done = run("watch", late, early, "--json")
    assert parsed(done.stdout) == records_of(lines())
    assert "sorted" in done.stderr


@pytest.mark.parametrize(
    ("model", "output", "method"),
    [("tree", "a.csv", "window"), ("directed", "a.jsonl", "score"), ("bradley-terry", "a.csv", "wbs-glr")],
)
def test_the_change_that_simulate_plants_is_found_by_watch_and_detect(model, output, method):
    run("simulate", model, "--output", output)
    truth = 2400 if model == "bradley-terry" else 60_000
    (watched,) = of_type(
        parsed(run("watch", output, "--model", model, "--method", method, "--json").stdout), "changepoint"
    )
    (detected,) = json.loads(run("detect", output, "--model", model, "--json").stdout)["changepoints"]
    assert [watched["index"], detected["index"]] == pytest.approx([truth, truth], rel=0.02)


def test_simulated_events_fit_the_published_schema():
    schema = json.loads(run("schema", "events").stdout)
    for model in ("tree", "bradley-terry"):
        (event,) = parsed(run("simulate", model, "--events", 1, "--stream", 'a "b"').stdout)
        jsonschema.validate(event, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"source": "a"}, schema)


def test_bad_rows_are_reported_counted_and_kept():
    done = run(
        "watch",
        written([lines()[0], b"{oops", b'{"source": "\\u001b[2J", "target": 1, "time": "\\u001b"}']),
        "--dead-letter",
        "dead.jsonl",
    )
    assert "events.jsonl line 2: it is not JSON" in done.stderr
    assert "Read 1 event. Rejected 2: 1 invalid_json, 1 invalid_time." in done.stderr
    assert "\x1b" not in done.stderr
    assert parsed(Path("dead.jsonl").read_text())[0]["data"] == "{oops"


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("", ["watch", "missing.csv"], "missing.csv: no such file"),
        ("source,target\n", ["watch", "input"], "no usable event"),
        ("home,away,home_score,away_score\na,b,2-1,0\n", ["fit", "input"], 'line 2: home_score is "2-1"'),
        ("source,target,kind\na,b,x\n", ["watch", "input", "--where", "kind=y"], "not matching --where"),
        ("winner,loser\na,b\n", ["watch", "input", "--model", "tree"], "it is a match"),
        ("1 2\n", ["watch", "input", "--method", "lr"], "cannot review"),
        ("1 2\n", ["detect", "input", "--changes", 3], "cannot place 3 changes"),
        ("1 2\n", ["detect", "input", "--report", "nowhere/report.html"], "cannot be written"),
        ("1 2\n", ["fit", "input", "--csv", "./input"], "input cannot be both a source and --csv"),
        ("1 2\n", ["watch", "input", "--report", "out", "--csv", "out"], "out cannot be both --report and --csv"),
        ("1 2\n", ["watch", "input", "--link", "event=https://a.org/{app}"], "give --keep app"),
        ("", ["simulate", "tree", "--change", "5:delta=-3"], "delta above -1"),
    ],
)
def test_unusable_input_exits_2_with_the_cause(content, arguments, message):
    Path("input").write_text(content)
    done = run(*arguments, status=2)
    assert message in done.stderr.splitlines()[-1]
    assert done.stdout == ""


def test_a_pipe_that_is_read_whole_is_called_stdin():
    assert run("detect", "-", input=b"1 2\n").stderr.startswith("stdin: reading edges")


def test_each_stream_gets_its_own_line_and_the_csv_is_safe():
    Path("games.csv").write_text("league,winner,loser\n" + "north,=cmd(),b\nnorth,b,=cmd()\nsouth,c,d\n" * 3)
    done = run("fit", "games.csv", "--map", "stream=league", "--json", "--csv", "out.csv")
    assert [(result["stream"], result["events"]) for result in parsed(done.stdout)] == [("north", 6), ("south", 3)]
    assert "south: some teams are unbeaten" in done.stderr
    assert [row["team"] for row in csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())] == [
        "'=cmd()",
        "b",
        "c",
        "d",
    ]


def test_watch_can_start_from_a_snapshot():
    rest, past = written(lines(change="none")[30_000:], "rest.jsonl"), written(lines(change="none")[:30_000])
    warm, cold = (parsed(run("watch", rest, "--json", *more).stdout)[-1] for more in (["--start-from", past], []))
    assert warm["estimates"]["beta"]["value"] == pytest.approx(0.5, abs=0.02)
    assert cold["estimates"]["beta"]["value"] < 0.3


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_an_open_pipe_and_exits_cleanly(stop):
    command = [SHIFTWATCH, "watch", "-", "--sink", "out.jsonl"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
        child.stdin.write(b"\n".join(lines()[:2010]) + b"\n")
        child.stdin.flush()
        wait_for(Path("out.jsonl").read_text, "a record")
        child.send_signal(stop)
        assert child.wait(30) == 0
        assert b"Read 2,010 events" in child.stderr.read()
    assert parsed(Path("out.jsonl").read_text())[-1]["end"] == 2010


def test_test_alert_says_which_sinks_it_reached(receiver):
    sinks = [receiver.url, f"slack+{receiver.url}/slack", f"pagerduty+http://hidden@127.0.0.1:{free_port()}"]
    environment = os.environ | {
        "SHIFTWATCH_SINK": json.dumps(sinks),
        "SHIFTWATCH_WEBHOOK_SECRET": base64.b64encode(b"k").decode(),
    }
    done = run("test-alert", status=1, env=environment)
    assert done.stderr.count("Delivered to") == len(receiver.taken) == 2
    assert "did not reach PagerDuty" in done.stderr
    assert "hidden" not in done.stderr


def test_old_history_does_not_flood_people(receiver):
    changes = " ".join(f"{1500 * k}:reverse" for k in range(1, 20))
    done = run(
        "watch",
        written(lines("bradley-terry", 30_000, changes)),
        "--incident-gap",
        0,
        "--json",
        "--sink",
        f"slack+{receiver.url}",
    )
    assert len(of_type(parsed(done.stdout), "changepoint")) >= 19
    assert 1 <= len(receiver.taken) <= 4


def test_the_demo_raises_alerts_on_both_streams():
    with Monitor("demo") as demo:
        wait_for(lambda: "Change in reposts" in demo.out and "Change in league" in demo.out, "two alerts")
        assert demo.metric("estimate", stream="reposts", parameter="delta_in") > 0
        assert demo.stop(signal.SIGINT) == 0


def test_help_loads_nothing_heavy():
    heavy = {"numpy", "pyarrow", "kafka", "fastapi"}
    probe = f"import sys, shiftwatch.monitor.commands.cli; print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
    assert run("--version").stdout.startswith("shiftwatch 0.")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_before_the_end_of_a_file_is_a_failure_and_writes_no_report(number):
    # Reading waits for the sink, which is down.
    sink = "--sink", f"http://127.0.0.1:{free_port()}", "--max-outbox", 1
    with Monitor("watch", written(lines() * 30), "--report", "report.html", "--csv", "estimates.csv", *sink) as monitor:
        wait_for(lambda: monitor.metric("events_total"), "some events")
        assert monitor.stop(number) == 128 + number
        assert "Stopped before the end" in monitor.err
    assert not Path("report.html").exists()
    assert not Path("estimates.csv").exists()


@pytest.mark.parametrize("method", ["score", "lr", "snapshot"])
def test_a_method_in_a_shared_config_applies_to_the_commands_that_have_it(method):
    Path("shared.toml").write_text(f'method = "{method}"')
    events = written(lines(events=3000, change="none"))
    used = [
        parsed(run(name, events, "--config", "shared.toml", "--json").stdout)[0]["method"] for name in ("detect", "fit")
    ]
    assert used == (["dplr", "snapshot"] if method == "snapshot" else [method, "mle"])
    run("watch", events, "--config", "shared.toml")


def test_a_method_that_is_a_typo_or_a_flag_is_never_ignored():
    Path("shared.toml").write_text('method = "scroe"')
    events = written(lines(events=3000, change="none"))
    assert "scroe" in run("fit", events, "--config", "shared.toml", status=2).stderr
    assert "score" in run("fit", events, "--method", "score", status=2).stderr
