"""shiftwatch.Monitor, and the reports and types of the Python API."""

import copy
import json
import pickle
import threading
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

import shiftwatch
from shiftwatch._input import batch_of_events
from shiftwatch.connectors.reading.known_shapes import KnownShapes, plain_batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.state.serialization import unpack
from tests.support.commands import lines, of_type, parsed, run, written
from tests.support.monitor import batch_of, records_of, shard

EDGES = lines(change="25000:target_share=0.2")
LEAGUE = lines("bradley-terry", 3000, "2000:team3=4", "league")


def events_of(texts):
    return list(map(json.loads, texts))


@pytest.mark.slow
@pytest.mark.parametrize("texts", [EDGES, LEAGUE], ids=["edges", "matches"])
def test_it_gives_the_records_of_watch_however_it_is_fed_and_through_a_save(texts):
    expected = parsed(run("watch", written(texts), "--json", "--false-alarm-every", "30d").stdout)
    assert of_type(expected, "changepoint")
    threads, events, third = threading.active_count(), events_of(texts), len(texts) // 3
    monitor = shiftwatch.Monitor(false_alarm_every="30d")
    records = monitor.update(pd.DataFrame(events[:third]))
    records += [record for event in events[third : 2 * third + 77] for record in monitor.update(event)]
    monitor.save("monitor")
    monitor = shiftwatch.Monitor.load("monitor")
    records += monitor.update(events[2 * third + 77 :]) + monitor.finish()
    assert records == expected
    assert threading.active_count() == threads
    whole = shiftwatch.Monitor(false_alarm_every="30d")
    assert whole.update("events.jsonl") + whole.finish() == expected
    *_, latest = (record for record in expected if record["type"] != "segment" and not record.get("ended"))
    assert json.dumps(latest["summary"]) in monitor.report()


@pytest.mark.parametrize(
    "bad",
    [
        {"source": "a"},
        {"source": "", "target": "b", "time": 1_700_000_000},
        {"source": "a", "target": "b", "time": "soon"},
        {"winner": "a", "loser": "b"},
        {"source": "a", "target": "b", "stream": "one too many"},
        [{"source": "a", "target": "b"}, {"source": "a", "target": None}],
        pd.DataFrame({"source": np.arange(10**5, 10**5 + 9000), "target": "b"}),
        {"source": [1, 2], "target": [1]},
        7,
    ],
    ids=lambda bad: repr(bad)[:30],
)
def test_bad_input_raises_and_changes_nothing(bad):
    monitor, events = shiftwatch.Monitor(max_streams=1, max_nodes=8000), events_of(EDGES[:4100])
    records = [record for event in events[:100] for record in monitor.update(event)] + monitor.update(events[100:2500])
    with pytest.raises(ValueError, match=r"\w"):
        monitor.update(bad)
    assert records + monitor.update(events[2500:]) + monitor.finish() == records_of(EDGES[:4100])


VALUES = st.sampled_from(
    ["a", "b", "A", "", " ", "é", "e\u0301", "[1]", "H", "1-0", 0, 1, -1, 2.5, True, None, "2024-01-02", 1.7e9]
)
SHAPES = [
    "source target time stream",
    "home away home_score away_score",
    "home away winner date",
    "winner loser score id",
]


@pytest.mark.slow
@given(st.sampled_from(SHAPES), st.lists(st.lists(VALUES, min_size=4, max_size=4), min_size=60, max_size=60))
def test_an_event_that_is_taken_for_good_is_good(shape, rows):
    familiar = KnownShapes(Reading())
    for row in rows:
        for event in (dict(zip(shape.split(), own, strict=True)) for own in (["a", "b", *row[2:]], row)):
            if form := familiar.shape(event):
                if not (batch := batch_of([event])).rejects:
                    familiar.learn(form, batch)
                else:
                    assert not familiar.knows(form), event


NAMES = st.sampled_from(["a", "a b", "null", "007", "1.0", '{"a": 1}', "é", 0, -5, 2**70])
TIMES = st.one_of(
    st.floats(1e8, 1e13),
    st.integers(10**8, 10**13),
    st.sampled_from(["", "2024-10-27 02:30", "2024-03-31T02:30:00", "2024-01-02T03:04:05.678+01:00", "20240102"]),
)


@given(
    st.fixed_dictionaries({"source": NAMES, "target": NAMES}, optional={"time": TIMES, "id": NAMES, "stream": NAMES}),
    st.sampled_from([None, "Europe/Berlin"]),
)
def test_a_queued_edge_is_what_validation_would_give(event, zone):
    reading = Reading(timezone=zone)
    if (shape := KnownShapes(reading).shape(event)) and shape.row:
        quick, full = plain_batch([shape.row]).events, batch_of_events([event], reading).events
        assert repr(quick.to_pylist()) == repr(full.to_pylist())


def test_the_values_of_numpy_pandas_and_datetime_are_understood():
    monitor = shiftwatch.Monitor()
    for moment in (
        datetime(2024, 1, 1, tzinfo=UTC),
        pd.NaT,
        np.datetime64("2024-01-02"),
        pd.Timestamp("2024-01-03 01:00+01:00"),
    ):
        monitor.update({"source": np.int64(1), "target": np.str_("b"), "time": moment, "id": pd.NA})
    (segment,) = monitor.finish()
    assert (segment["end"], segment["start_time"], segment["end_time"]) == (
        4,
        "2024-01-01T00:00:00Z",
        "2024-01-03T00:00:00Z",
    )


def test_options_are_checked_and_all_but_the_model_can_change_on_loading():
    with pytest.raises(TypeError, match="sink"):
        shiftwatch.Monitor(sink="out.jsonl")
    with pytest.raises(ValueError, match="forget_after"):
        shiftwatch.Monitor(forget_after=30)
    (monitor := shiftwatch.Monitor(map={"source": "who"})).update({"who": 1, "target": 2})
    monitor.save("monitor")
    (again := shiftwatch.Monitor.load("monitor", min_effect=0.1)).update({"who": 1, "target": 2})
    assert again.finish()[0]["end"] == 2
    with pytest.raises(ValueError, match="model"):
        shiftwatch.Monitor.load("monitor", model="tree")
    Path("monitor").write_bytes(Path("monitor").read_bytes()[:-1])
    with pytest.raises(ValueError, match="damaged"):
        shiftwatch.Monitor.load("monitor")


def test_results_are_plain_dictionaries_of_their_types_and_have_reports():
    frame = pd.DataFrame(events_of(LEAGUE))
    for function, kind in ((shiftwatch.detect, shiftwatch.Detection), (shiftwatch.fit, shiftwatch.Fitted)):
        result = function(frame)
        assert type(result) is dict
        assert TypeAdapter(kind).validate_python(result, strict=True) == result
        assert '"desk"' in shiftwatch.report(result, frame)
        assert shiftwatch.report(result)._repr_html_().startswith("<iframe")
    with pytest.raises(ValueError, match="same data"):
        shiftwatch.report(result, frame[1:])


def fed_in_tables(frame, size, **options):
    monitor = shiftwatch.Monitor(**options)
    tables = (frame[start : start + size] for start in range(0, len(frame), size))
    return [record for table in tables for record in monitor.update(table)] + monitor.finish()


def coded_league(count, first_results, codes=(1, 0, 2)):
    frame = pd.DataFrame(events_of(lines("bradley-terry", count, "1:home_advantage=0.5,draw=0.25")))
    frame["result"] = np.array(codes)[1 - np.sign(frame.pop("home_score") - frame.pop("away_score"))]
    frame.loc[: len(first_results) - 1, "result"] = first_results
    return frame


@pytest.mark.parametrize("size", [1, 7, 250])
@pytest.mark.parametrize(("first_results", "codes"), [([1, 2], (1, 0, 2)), ([0, 1], (1, 0, 0))])
def test_coded_results_mean_the_same_in_tables_of_any_size(size, first_results, codes):
    frame = coded_league(300, first_results, codes)
    records = fed_in_tables(frame, size)
    assert records == fed_in_tables(frame, len(frame))
    assert ("draw" in records[-1]["estimates"]) == (2 in codes)


@pytest.mark.parametrize("rows", [2, 2500])
def test_a_table_that_shows_earlier_codes_to_be_misread_is_refused_through_a_save(rows):
    (monitor := shiftwatch.Monitor()).update(coded_league(rows, [1, 0], codes=(1, 0, 0)))
    monitor = pickle.loads(pickle.dumps(monitor))
    with pytest.raises(ValueError, match="results"):
        monitor.update(coded_league(2, [1, 2]))
    monitor.update(coded_league(2, [1, 0]))
    assert monitor.finish()[-1]["end"] == rows + 2


def test_stated_codes_need_no_evidence():
    frame = coded_league(60, [0, 0, 1])
    assert fed_in_tables(frame, 1, results="first=1,second=2,draw=0") == fed_in_tables(frame, 60)


def test_the_order_of_day_and_month_is_learnt_once():
    frame = pd.DataFrame({"winner": "a", "loser": "b", "date": ["30/01/2024", "01/02/2024", "02/03/2024"]})
    assert fed_in_tables(frame, 1)[-1]["end_time"] == "2024-03-02T00:00:00Z"


def test_a_column_that_only_later_rows_explain_is_not_passed_over():
    frame = pd.DataFrame({"team": "a", "opponent": ["b", "c"], "result": "W", "venue": ["", "@"], "date": "2024-01-01"})
    with pytest.raises(ValueError, match="home games of earlier tables"):
        fed_in_tables(frame, 1)


@pytest.mark.parametrize("size", [997, 40_000])
def test_late_events_are_taken_in_the_order_given(size):
    frame = pd.DataFrame(events_of(EDGES))
    frame["time"] -= np.random.default_rng(0).integers(0, 300, len(frame))
    monitor = shiftwatch.Monitor()
    assert fed_in_tables(frame, size) == monitor.update(frame.to_dict("records")) + monitor.finish()


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda monitor: pickle.loads(pickle.dumps(monitor))])
@pytest.mark.parametrize("texts", [EDGES, LEAGUE], ids=["edges", "matches"])
def test_a_copy_goes_on_by_itself_as_the_original_does(clone, texts):
    monitor, events, half = shiftwatch.Monitor(), events_of(texts), len(texts) // 2
    records = monitor.update(events[: half - 5]) + [
        r for event in events[half - 5 : half] for r in monitor.update(event)
    ]
    for own in (clone(monitor), monitor):
        assert records + own.update(events[half:]) + own.finish() == records_of(texts)


def test_a_signal_that_is_turned_off_on_loading_ends_its_alert():
    (monitor := shiftwatch.Monitor(signals="account")).update(events_of(EDGES[:26_000]))
    monitor.save("monitor")
    (ending,) = shiftwatch.Monitor.load("monitor", signals="model").update([])
    assert ending["closes_incident"]


@pytest.mark.parametrize(
    ("limit", "texts", "bad"),
    [
        ({"max_streams": 1}, EDGES, {"source": 1, "target": 2, "stream": "another"}),
        ({"max_teams": 10}, LEAGUE, {"winner": "team1", "loser": "another", "stream": "league"}),
        ({}, EDGES, {"winner": "a", "loser": "b"}),
    ],
    ids=["streams", "teams", "kind"],
)
def test_events_that_fit_a_limit_are_taken_without_copying_the_state(limit, texts, bad):
    monitor, events = shiftwatch.Monitor(**limit), events_of(texts[:2600])
    with patch.object(Router, "save", side_effect=AssertionError):
        records = monitor.update(events[:2500]) + [
            record for event in events[2500:] for record in monitor.update(event)
        ]
    with pytest.raises(ValueError, match=r"limit|model"):
        monitor.update(bad)
    assert records + monitor.finish() == records_of(texts[:2600])


SMALL_EVENTS = st.tuples(st.sampled_from("abc"), st.sampled_from([True] * 5 + [False]), st.integers(0, 5))


@given(st.lists(st.lists(SMALL_EVENTS, min_size=1, max_size=4), max_size=12), st.sampled_from([None, "1d"]))
def test_it_refuses_exactly_the_input_of_which_watch_would_reject_some(calls, forget_after):
    options = {"max_streams": 2, "max_nodes": 4, "max_teams": 3, "forget_after": forget_after}
    monitor, accepted, records = shiftwatch.Monitor(**options), [], []
    for number, call in enumerate(calls):
        sides = {True: ("source", "target"), False: ("winner", "loser")}
        events = [
            dict(zip(sides[edge], (name, 9), strict=True), stream=stream, time=10**9 + 40_000 * number + k)
            for k, (stream, edge, name) in enumerate(call)
        ]
        if shard(**options).apply(batch_of(accepted + events), dead_letters=False).receipt.rejects:
            with pytest.raises(ValueError, match=r"limit|model"):
                monitor.update(events if len(events) > 1 else events[0])
        else:
            records += monitor.update(events if len(events) > 1 else events[0])
            accepted += events
    assert records + monitor.finish() == records_of(accepted, **options)


@pytest.mark.parametrize(
    "later",
    [
        {"away": ["b"] * 9, "result": [0] * 9, "home": ["a"] * 9},
        {"home": ["a"] * 9, "away": ["b"] * 9, "result": [0] * 9, "note": ["x"] * 9},
        [{"home": "a", "away": "b", "result": 0}] * 9,
    ],
    ids=["reordered", "extra column", "dictionaries"],
)
def test_learnt_codes_hold_for_events_of_another_shape(later):
    first, stated = {"home": ["a", "b", "a"], "away": ["b", "a", "b"], "result": [1, 0, 2]}, "first=1,second=2,draw=0"
    monitors = shiftwatch.Monitor(), shiftwatch.Monitor(results=stated)
    learnt, expected = (own.update(first) + own.update(later) + own.finish() for own in monitors)
    assert learnt == expected
    assert learnt[-1]["estimates"]["draw"]["value"] > 0.5


def test_a_saved_monitor_keeps_no_raw_rows_once_it_knows_their_columns():
    frame = pd.DataFrame(events_of(EDGES[:3000])).assign(text="a private text")
    (monitor := shiftwatch.Monitor()).update(frame[:1500])
    monitor.update(frame[1500:2500])
    monitor.save("monitor")
    assert "a private text" not in repr(unpack(Path("monitor").read_bytes()))
    loaded = shiftwatch.Monitor.load("monitor")
    assert loaded.update(frame[2500:]) + loaded.finish() == monitor.update(frame[2500:]) + monitor.finish()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"forget_after": "6h"}], ids=str)
def test_every_record_comes_from_the_call_that_caused_it(options):
    """Against a monitor that never queues, since lists are applied at once."""
    rng, count = np.random.default_rng(0), 3600
    gaps = np.where((np.arange(count) > 2900) & (np.arange(count) < 3200), 2, 300)
    streams = np.where(np.arange(count) % 40 == 7, (np.arange(count) // 300).astype(str), "main")
    targets = np.where((gaps == 2) & (rng.random(count) < 0.6), -1, rng.integers(0, 300, count))
    columns = {"source": rng.integers(0, 3000, count), "target": targets, "time": 10**9 + np.cumsum(gaps)}
    queued, prompt, found = shiftwatch.Monitor(**options), shiftwatch.Monitor(**options), []
    for event in pd.DataFrame(columns | {"stream": streams}).to_dict("records"):
        found += (records := queued.update(event))
        assert records == prompt.update([event])
    assert any(record.get("ended") and record["detected_index"] % 50 for record in found)


@pytest.mark.parametrize("losers", [["cat", "dan"], ("cat", "dan"), ["cat"]])
def test_a_dictionary_that_could_be_a_table_or_one_match_is_refused(losers):
    monitor = shiftwatch.Monitor()
    doubles = {"winner": ["ann", "bob"], "loser": losers}
    with pytest.raises(ValueError, match="one match between line-ups"):
        monitor.update(doubles)
    monitor.update([doubles])
    assert monitor.finish()[-1]["end"] == 1


@pytest.mark.parametrize(
    "table",
    [
        {"winner": ["ann", "ann"], "loser": ["cat", "dan"]},
        {"winner": ["ann", "bob"], "loser": ["bob", "cat"]},
        {"winner": np.array(["ann", "bob"]), "loser": np.array(["cat", "dan"])},
        {"winner": ["ann", "bob"], "loser": ["cat", "dan"], "time": ["2024-01-01", "2024-01-02"]},
        {"source": ["ann", "bob"], "target": ["cat", "dan"]},
    ],
)
def test_a_dictionary_that_can_only_be_a_table_is_one(table):
    monitor = shiftwatch.Monitor()
    monitor.update(table)
    assert monitor.finish()[-1]["end"] == 2


@pytest.mark.parametrize("removal", [{"status": "void"}, {"op": "delete"}])
def test_a_single_event_with_only_an_id_takes_its_match_back(removal):
    monitor = shiftwatch.Monitor()
    monitor.update([{"id": 1, "winner": "ann", "loser": "bob"}, {"id": 2, "winner": "cat", "loser": "bob"}])
    monitor.update({"id": 1} | removal)
    assert {row["name"]: row["matches"] for row in monitor.ratings()} == {"cat": 1, "bob": 1}


def untidy_matches(rng, count):
    """Results with line-ups, newcomers, other spellings, late dates, corrections and a team that turns."""
    matches = []
    for k in range(count):
        home, away, partner = (f"t{own}" for own in rng.choice(5 + k // 100, 3, replace=False))
        is_strong = [name == f"t{k // 80 % 3}" for name in (home, away)]
        goals = rng.poisson(np.where(is_strong, 5, 1))
        day = k - 9 * (rng.random() < 0.1) + 80 * (k // 200)
        match = {"id": k, "time": 10**9 + 86400 * int(day), "competition": "cup" if k % 11 == 0 else "league"}
        match |= {"home": home.upper() if k % 13 == 0 else home, "away": [away, partner] if k % 17 == 0 else away}
        matches.append(match | {"home_score": int(goals[0]), "away_score": int(goals[1])})
        if k % 150 == 149:
            matches.append(matches[-5] | {"home_score": 7})
    return matches


def test_single_matches_are_applied_in_batches_yet_each_record_comes_from_the_call_that_caused_it():
    matches = untidy_matches(np.random.default_rng(0), 400)
    prompt = shiftwatch.Monitor(false_alarm_every=100)
    expected = [prompt.update([match]) for match in matches]
    assert sum(record["type"] == "changepoint" for records in expected for record in records) >= 3
    queued = shiftwatch.Monitor(false_alarm_every=100)
    with patch.object(Router, "add", autospec=True, side_effect=Router.add) as add:
        assert [queued.update(match) for match in matches] == expected
    assert add.call_count < len(matches) / 5
