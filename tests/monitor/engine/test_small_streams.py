"""A stream that the roster holds must be just what it would have been with watchers from its first event."""

import json
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftwatch.connectors.wire.batch import Batch, IngestResult, by_stream, kind_codes
from shiftwatch.core.signals.detector_set import MODEL_SPECS
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.record_builder import lines_of
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_index import StreamIndex
from tests.support.monitor import batch_of, shard, table_batch, texts

OPTIONS = [{}, {"model": "tree"}, {"max_burst": 2}, {"max_nodes": 12, "max_teams": 4}, {"model": "bradley-terry"}]


def assorted(seed):
    """Streams of all sizes and both kinds, with repeats, corrections, late events and some of the wrong kind."""
    rng, events = np.random.default_rng(seed), []
    for k, stream in enumerate(rng.zipf(1.4, 900) % 40):
        a, b = rng.choice(30 if stream % 3 else 6, 2, replace=False).tolist()
        event = {"source": a, "target": b} if (stream % 3 > 0) != (rng.random() < 0.01) else {"winner": a, "loser": b}
        event |= {"time": 1_700_000_000 + k + int(rng.integers(-3, 3))} if rng.random() < 0.95 else {}
        events.append(event | {"stream": f"é{stream}"} | ({"id": int(rng.integers(9))} if rng.random() < 0.3 else {}))
    return batch_of(events).events


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from(OPTIONS), st.lists(st.integers(0, 900), max_size=3), st.booleans())
def test_records_counts_and_forecasts_are_those_of_each_stream_alone(seed, options, cuts, whole):
    events, options = assorted(seed), options | {"false_alarm_every": 100}
    stored, receipts, forecasts, found = [], [], [], []
    for start, end in pairwise([0, *sorted(cuts), 900]):
        (state := shard(**options)).restore(stored)
        applied = state.apply(Batch(events[start:end]), dead_letters=False, forecasts=True)
        receipts, forecasts, found = [*receipts, applied.receipt], forecasts + applied.forecasts, found + applied.lines
        stored = [state.snapshot()()] if whole else [*stored, state.journal_entry()]
        state.saved()
    state.finish()
    by_name, expected = defaultdict(list), []
    for line in found + state.fresh:
        by_name[line.stream].append(line)
    for name, _, own in by_stream(events):
        alone, lines, made = Stream(name, state.settings.model_for(kind_codes(own)[0]), state.settings), [], []
        for added in alone.add(own, state.settings.name_limit(alone.kind)):
            lines += lines_of(said for _, said in added.output)
            made += alone.latest_forecasts(len(added.rows))
            expected.append(added.receipt)
        assert by_name[name] == lines + lines_of(alone.closing())
        assert [forecast for forecast in forecasts if forecast.stream == name] == made
    ours, theirs = IngestResult.total(receipts), IngestResult.total(expected)
    assert (ours.accepted, ours.late, ours.skipped) == (theirs.accepted, theirs.late, theirs.skipped)
    assert Counter(ours.rejects) == Counter(theirs.rejects)


@pytest.mark.parametrize("model", [model for model, spec in MODEL_SPECS.items() if spec.silent])
def test_nothing_is_said_of_so_few_events_as_the_roster_holds(model):
    silent = MODEL_SPECS[model].silent
    for turn in range(0, silent, silent // 10):
        pairs = [(k + 2, k + 1) if k < turn else (k + 2, 0) for k in range(silent)]
        events = [{"source": a, "target": b} for a, b in pairs]
        if model == "bradley-terry":
            events = [{"winner": int(k < turn), "loser": int(k >= turn)} for k in range(silent)]
        stream = Stream("default", model, shard(false_alarm_every=100, min_effect=0).settings)
        assert [item for added in stream.add(batch_of(events).events, 10**6) for item in added.output] == []


def test_a_small_stream_costs_about_what_its_events_do_and_can_be_found():
    names = np.char.add("tag", np.arange(100_000).astype(str))
    (state := shard()).apply(table_batch(source=names, target=names[::-1], stream=names), dead_letters=False)
    table = state.router.table
    arrays = (table.streams, table.events, table.text, table.names.text, table.names.bounds, table.names._slots)
    assert not state.streams
    assert sum(array.nbytes for array in arrays) < 200 * len(names)
    directory = StreamIndex(lambda: [state.router], LiveStreamCache())
    assert directory.names("name", 1, 2, "TAG9999") == (["tag99990", "tag99991"], 11)
    (shown,) = directory.overviews(["tag7", "nobody"])
    assert (shown["events"], shown["estimates"]["xi"]["value"]) == (1, 1.0)


def test_a_new_max_burst_leaves_what_a_small_stream_has_accepted():
    (old := shard()).apply(batch_of([{"source": 1, "target": k} for k in range(9)]), dead_letters=False)
    (new := shard(max_burst=3)).restore([old.journal_entry()])
    new.finish()
    assert json.loads(texts(new)[0])["end"] == 9


def test_a_whole_checkpoint_is_of_the_moment_it_was_taken_however_late_it_is_packed():
    rng = np.random.default_rng(0)
    columns = {"source": rng.zipf(1.2, 400_000), "target": rng.zipf(1.2, 400_000), "stream": rng.zipf(3, 400_000)}
    events, state = table_batch(**columns, time=1_700_000_000 + np.arange(400_000)).events, shard(forget_after="12h")
    state.apply(Batch(events[:150_000]), dead_letters=False)
    at_once, late = state.snapshot()(), state.snapshot()
    state.apply(Batch(events[150_000:]), dead_letters=False)
    assert late() == at_once
