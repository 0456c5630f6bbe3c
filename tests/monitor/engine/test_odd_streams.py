"""Real streams follow no model. None may stop the monitor, or put a NaN in a record."""

import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shiftwatch
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.records import encode
from shiftwatch.core.results import DataError
from shiftwatch.core.search.methods import METHODS
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_index import StreamIndex
from tests.support.monitor import shard, texts

POOLS = st.sampled_from([1, 2, 5, 300, 10**9])
# Each phase: its length, how many names each side draws from, where those start, and the chances of each outcome.
PHASES = st.lists(
    st.tuples(
        st.sampled_from([1, 30, 300, 1500]),
        POOLS,
        POOLS,
        st.sampled_from([0, 1, 500]),
        st.sampled_from(["H", "D", "HA", "HDA"]),
    ),
    min_size=1,
    max_size=5,
)
CASES = st.sampled_from([(model, name) for name, method in METHODS.items() for model in method.models])


def columns(model, phases):
    generator, first, second, results = np.random.default_rng(0), [], [], []
    for length, ours, theirs, start, outcomes in phases:
        length = max(length // {"bradley-terry": 5, "plackett-luce": 15}.get(model, 1), 1)
        first += (start + generator.integers(0, ours, length)).tolist()
        second += (start + generator.integers(0, theirs, length)).tolist()
        results += generator.choice(list(outcomes), length).tolist()
    if model in ("directed", "tree"):
        return {"source": first, "target": second}
    second = [b + (a == b) for a, b in zip(first, second, strict=True)]
    if model == "bradley-terry":
        return {"home": first, "away": second, "result": results}
    orders = {"H": lambda a, b: [a, b, "last"], "D": lambda a, b: [[a, b]], "A": lambda a, b: [b, a]}
    return {"ranking": [json.dumps(orders[r](str(a), str(b))) for a, b, r in zip(first, second, results, strict=True)]}


@given(CASES, PHASES, st.sampled_from([100, 5000]), st.sampled_from([0, 0.04]))
def test_watching(case, phases, budget, effect):
    model, method = case
    method = method if METHODS[method].many_changes and "wbs-" not in method else None
    events, found = validate(arrow_chunk(pa.table(columns(model, phases)), "odd", 1, Reading()), Reading()).events, []
    assert len(events)
    for size in (len(events), 97):
        state = shard(model=model, method=method, false_alarm_every=budget, min_effect=effect)
        for start in range(0, len(events), size):
            state.apply(Batch(events[start : start + size]), dead_letters=False)
        state.finish()
        found.append(state.fresh)
    assert found[0] == found[1]
    encode(StreamIndex(lambda: [state.router], LiveStreamCache()).overviews(["default"]))
    for record in map(json.loads, texts(state)):
        if record["type"] == "segment":
            assert record["start"] <= record["end"] <= len(events)
        else:
            assert record["index"] > 0
            assert 0 <= record["interval"][0] <= record["index"] <= record["interval"][1] <= record["detected_index"]


@pytest.mark.slow
@given(CASES, PHASES, st.sampled_from([None, 2]), st.booleans())
def test_detecting(case, phases, changes, cross_validate):
    model, method = case
    try:
        result = shiftwatch.detect(
            columns(model, phases), model=model, method=method, changes=changes, cross_validate=cross_validate
        )
    except DataError:
        return
    encode(result)
    assert all(segment["start"] < segment["end"] for segment in result["segments"])
    assert result["segments"][-1]["end"] == result["events"]


@pytest.mark.slow
@given(st.sampled_from(["mle", "snapshot", "tail"]), PHASES)
def test_fitting(method, phases):
    try:
        result = shiftwatch.fit(columns("directed", phases), method=method)
    except DataError:
        return
    assert all(-1e6 < e["low"] <= e["value"] <= e["high"] < 1e6 for e in result["estimates"].values())
