"""shiftwatch.Monitor, and the reports and types of the Python API."""

import json
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

import shiftwatch
from shiftwatch.connectors.reading.familiar import Familiar
from shiftwatch.connectors.wire.events import Reading
from tests.support.commands import lines, of_type, parsed, run, written
from tests.support.monitor import batch_of, records_of

EDGES = lines(change="25000:target_share=0.2")
LEAGUE = lines("bradley-terry", 3000, "2000:team3=4", "league")


def events_of(texts):
    return list(map(json.loads, texts))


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
    assert json.dumps(of_type(expected, "changepoint")[0]["summary"]) in monitor.report()


def test_an_event_that_comes_by_itself_brings_its_alert_at_once():
    alert, events = of_type(records_of(EDGES), "changepoint")[0], events_of(EDGES)
    (monitor := shiftwatch.Monitor()).update(events[: alert["detected_index"] - 3])
    found = [time.sleep(0.03) or monitor.update(event) for event in events[alert["detected_index"] - 3 :][:3]]
    assert found == [[], [], [alert]]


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


@given(st.sampled_from(SHAPES), st.lists(st.lists(VALUES, min_size=4, max_size=4), min_size=60, max_size=60))
def test_an_event_that_is_taken_for_good_is_good(shape, rows):
    familiar = Familiar(Reading())
    for row in rows:
        for event in (dict(zip(shape.split(), own, strict=True)) for own in (["a", "b", *row[2:]], row)):
            if form := familiar.form(event):
                if not batch_of([event]).rejects:
                    familiar.learn(form)
                else:
                    assert not familiar.knows(form), event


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
        assert '"picture"' in shiftwatch.report(result, frame)
        assert shiftwatch.report(result)._repr_html_().startswith("<iframe")
    with pytest.raises(ValueError, match="same data"):
        shiftwatch.report(result, frame[1:])
