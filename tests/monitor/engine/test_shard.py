import json
import random
from functools import cache
from itertools import pairwise

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.records import Record
from shiftwatch.monitor.engine.shard import Shard
from tests.support.commands import lines, of_type
from tests.support.monitor import batch_of, records_of, shard, texts

# A low budget brings false alarms, and with them revisions and withdrawals.
EAGER = {"false_alarm_every": 2000, "max_burst": 3}
LEAGUE_CHANGES = "1:draw=0.2,home_advantage=0.4 2000:reverse 4000:team3=3 5000:reverse 5025:reverse"


@cache
def mixed():
    """Edges and a league with draws and late joiners, interleaved, with some ids repeated."""
    streams = [
        list(lines("directed", 30_000, "9000:delta_in=0.1 9600:delta_in=2 20000:target_share=0.1", "edges")),
        list(lines("bradley-terry", 6000, LEAGUE_CHANGES, "league")),
    ]
    streams[1][3000:] = [line.replace(b'"team5"', b'"late"') for line in streams[1][3000:]]
    turns = [0] * 30_000 + [1] * 6000
    random.Random(0).shuffle(turns)
    sources = list(map(iter, streams))
    return batch_of(
        [next(sources[turn])[:-1] + b', "id": %d}' % (k - (k % 500 == 0)) for k, turn in enumerate(turns)]
    ).events


def fed(state, start, end):
    state.apply(Batch(mixed()[start:end]), dead_letters=False)


@cache
def undisturbed():
    fed(state := shard(**EAGER), 0, None)
    state.finish()
    return texts(state)


CUTS = st.lists(st.integers(0, 36_000) | st.integers(0, 40), max_size=12).map(lambda cuts: [0, *sorted(cuts), 36_000])


def test_the_workload_holds_every_kind_of_record_in_the_published_schema():
    records, schema = list(map(json.loads, undisturbed())), TypeAdapter(Record).json_schema()
    kinds = {(record["stream"], record["type"]) for record in records}
    assert kinds == {(s, t) for s in ("edges", "league") for t in ("changepoint", "revision", "segment")}
    assert {record["ended"] for record in of_type(records, "revision")} == {True, False}
    assert len({record["id"] for record in records}) == len(records)
    assert {r["revises"] for r in of_type(records, "revision")} <= {r["id"] for r in of_type(records, "changepoint")}
    jsonschema.validate(records, {"$defs": schema.pop("$defs"), "items": schema})


@pytest.mark.slow
@settings(max_examples=25)
@given(CUTS)
def test_any_split_into_batches_gives_identical_records(cuts):
    state = shard(**EAGER)
    for start, end in pairwise(cuts):
        fed(state, start, end)
        for stream in state.streams.values():
            stream.open_segment()
    state.finish()
    assert texts(state) == undisturbed()


@pytest.mark.slow
@settings(max_examples=15)
@given(CUTS, st.randoms())
def test_a_restart_from_any_checkpoint_gives_identical_records(cuts, chance):
    checkpoints, published = [], []
    for start, end in pairwise(cuts):
        (state := shard(**EAGER)).restore(checkpoints)
        assert state.pending == published
        fed(state, start, end)
        checkpoints = [state.snapshot()()] if chance.random() < 0.5 else [*checkpoints, state.journal_entry()]
        published += state.saved()
    state.finish()
    assert published + texts(state) == undisturbed()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tree", "bradley-terry"])
def test_batches_do_not_matter_once_the_buffer_is_full(model):
    change = {"tree": "170000:delta=1 240000:delta=0", "bradley-terry": "90000:reverse 200000:team1=2"}[model]
    events, found = batch_of(lines(model, 260_000, change)).events, []
    for size in (7001, 260_000):
        state = shard(model=model, false_alarm_every=50_000)
        for start in range(0, len(events), size):
            state.apply(Batch(events[start : start + size]), dead_letters=False)
        found.append(state.fresh)
        assert len(state.streams["default"].detectors.buffer.storage.columns["times"]) < 330_000
    assert found[0] == found[1]


def test_a_checkpoint_costs_what_changed_not_what_there_is():
    fed(state := shard(), 0, 35_900)
    whole = state.snapshot()()
    state.saved()
    fed(state, 35_900, None)
    assert 30 * len(state.journal_entry()) < len(whole)


def test_state_refuses_another_model():
    fed(state := shard(), 0, 10)
    with pytest.raises(InputError, match="built with no --model, but this run has --model tree"):
        shard(model="tree").restore([state.journal_entry()])


@pytest.mark.parametrize(
    "change", [{"false_alarm_every": "30d"}, {"signals": "model", "max_burst": None}, {"min_effect": 0}]
)
def test_a_new_setting_holds_from_where_the_state_ends_through_any_later_restart(change):
    fed(old := shard(**EAGER), 0, 15_000)
    stored = [old.journal_entry()]
    (new := shard(**EAGER | change)).restore(stored)
    assert (new.pending, texts(new)) == (texts(old), [])
    assert {name: s.open_segment()["estimates"] for name, s in new.streams.items()} == {
        name: s.open_segment()["estimates"] for name, s in old.streams.items()
    }
    fed(new, 15_000, 25_000)
    stored.append(new.journal_entry())
    new.saved()
    (again := shard(**EAGER | change)).restore(stored)
    for state in (new, again):
        fed(state, 25_000, None)
    assert texts(again) == texts(new)
    assert not set(texts(new)) <= set(undisturbed())


@pytest.mark.parametrize(
    ("limit", "events", "reason"),
    [
        ({"max_nodes": 3}, [{"source": k, "target": 9} for k in (1, 2, 3, 1)], "too_many_nodes"),
        ({"max_teams": 3}, [{"winner": k, "loser": 9} for k in (1, 2, 3, 1)], "too_many_teams"),
        ({"max_streams": 2}, [{"source": 1, "target": 2, "stream": k} for k in (1, 2, 3, 1)], "too_many_streams"),
    ],
)
def test_an_event_past_a_limit_is_refused_by_name_and_stays_refused(limit, events, reason):
    receipt = (state := shard(**limit)).apply(batch_of(events), dead_letters=True).receipt
    (letter,) = map(json.loads, texts(state))
    assert (receipt.accepted, letter["position"], letter["reason"]) == (3, "line 3", reason)
    assert "--" + next(iter(limit)).replace("_", "-") in letter["message"]
    assert len(batch_of([letter["data"].encode()]).events) == 1
    (roomier := shard()).restore([state.journal_entry()])
    assert roomier.router.table.rows["held"].sum() + sum(stream.events for stream in roomier.streams.values()) == 3


def test_repeats_and_late_events_and_the_wrong_kind_are_counted():
    edges = [{"source": 7, "target": "7", "time": time, "id": name} for time, name in ((5, "a"), (3, "b"), (9, "a"))]
    batch = batch_of([*edges, {"winner": 1, "loser": 2}])
    receipt = (state := shard()).apply(batch, dead_letters=False).receipt
    assert (receipt.accepted, receipt.late, receipt.skipped, receipt.rejects[0].reason) == (
        2,
        1,
        {"duplicate": 1},
        "wrong_kind",
    )
    assert state.streams["default"].intake.names.count == 1


def test_a_snapshot_gives_the_estimates_of_having_watched_from_the_start():
    events = batch_of(lines(change="none")).events
    joined, whole = Shard(shard().settings, {"default": events[:30_000]}, False), shard()
    joined.apply(Batch(events[30_000:]), dead_letters=False)
    whole.apply(Batch(events), dead_letters=False)
    assert joined.streams["default"].detectors.model_detector.scan.fit(0, 10_000).parameters[
        "delta_in"
    ].value == pytest.approx(
        whole.streams["default"].detectors.model_detector.scan.fit(30_000, 40_000).parameters["delta_in"].value
    )


def test_changes_close_together_share_an_incident():
    events = lines("tree", 120_000, "45000:delta=2 51000:delta=0 100000:delta=2")
    first, second, third = of_type(records_of(events, model="tree"), "changepoint")
    assert first["incident"] == second["incident"] != third["incident"]
    assert [change["opens_incident"] for change in (first, second, third)] == [True, False, True]


@pytest.mark.parametrize(
    ("model", "change", "words"),
    [
        ("directed", "30000:delta_in=0.2", "Attention concentrated"),
        ("directed", "30000:delta_out=0.1", "Busy accounts are sending more: those that had already sent"),
        ("directed", "30000:source_share=0.3", "user13348 is flooding: 36 edges to 36 accounts in 2 minutes"),
        ("directed", "30000:alpha=0.5,beta=0.3", "Newcomers surged"),
        ("bradley-terry", "3000:team2=3", "team2 rose"),
        ("bradley-terry", "1:home_advantage=1 3000:home_advantage=0", "Home advantage faded"),
    ],
)
def test_the_summary_says_what_happened(model, change, words):
    records = records_of(lines(model, 35_000 if model == "directed" else 4000, change))
    assert of_type(records, "changepoint")[0]["summary"].startswith(words)
