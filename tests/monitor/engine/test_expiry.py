import json
from functools import cache
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.traffic import MONDAY, churning, population, with_account
from shiftwatch.connectors.wire.batch import Batch, by_stream
from shiftwatch.core.stream.expiry import Expiry
from shiftwatch.core.units import DAY_SECONDS
from shiftwatch.monitor.desk.desk import Desk
from tests.support.commands import of_type, parsed, run, written
from tests.support.monitor import alerts_of, batch_of, records_of, shard, table_batch, texts
from tests.support.streams import published


def fed(events, **options):
    (state := shard(**options)).apply(Batch(events), dead_letters=False)
    return state


def records(state):
    state.finish()
    return list(map(json.loads, texts(state)))


@cache
def passing_crowd(count=420_000):
    """Nobody comes back. An account takes off near the end."""
    rng, seconds = np.random.default_rng(0), MONDAY + 10 * np.arange(count)
    sources, targets = (churning(seconds, 30_000, 1, rng, lasting=300) for _ in range(2))
    targets = with_account(targets, -1, count - 20_000, count - 18_000, 0.2)
    return table_batch(source=sources, target=targets, time=seconds).events


def test_names_level_off_and_those_who_never_come_back_make_no_difference():
    expiry, keeping = fed(passing_crowd(), forget_after="2d"), fed(passing_crowd())
    assert 2 * expiry.streams["default"].intake.names.count < keeping.streams["default"].intake.names.count
    ours, theirs = records(expiry), records(keeping)
    assert of_type(ours, "segment") == of_type(theirs, "segment")
    named = [[a["drivers"][0]["name"] for a in of_type(found, "changepoint")] for found in (ours, theirs)]
    assert named[0] == named[1]
    assert set(named[0]) == {"-1"}


@pytest.mark.parametrize(("span", "pause"), [("1d", 0), ("3d", 0), ("2d", 1.5), ("2d", 10)])
def test_forgetting_raises_no_alert_even_after_a_pause_that_forgets_everyone(span, pause):
    sources, targets = population(150_000, 50_000, seed=1)
    seconds = MONDAY + 5 * np.arange(150_000) + int(pause * DAY_SECONDS) * (np.arange(150_000) >= 70_000)
    batch = table_batch(source=sources, target=targets, time=seconds)
    assert alerts_of(batch, forget_after=span, signals="model,account") == []


@cache
def leagues_and_tags():
    """Teams and tags come and go, and some come back. Results are sent twice, and some are corrected."""
    rng, events = np.random.default_rng(2), []
    for k in range(9000):
        time, (a, b) = MONDAY + 600 * k, (k // 150 + rng.choice(8, 2, replace=False)) % 40
        match = {"home": f"t{a}", "away": f"t{b}", "home_score": int(rng.integers(3)), "away_score": int(a > b)}
        events.append(match | {"time": time, "id": k, "stream": "league"})
        if k % 97 == 0 and k:
            events.append(events[-21] | ({"away_score": 5} if "home" in events[-21] else {}))
        tag = (k // 700 + int(rng.zipf(1.6))) % 9 if k % 3 else rng.integers(9, 400)
        events.append({"source": int(rng.integers(k + 1)), "target": int(a), "time": time, "stream": f"tag{tag}"})
    return batch_of(events).events


@cache
def undisturbed():
    return records(fed(leagues_and_tags(), forget_after="3d", false_alarm_every=300))


@pytest.mark.slow
@settings(max_examples=3, phases=[Phase.generate])
@given(st.lists(st.integers(0, 18_000), min_size=2, max_size=4), st.randoms())
def test_batches_and_restarts_change_nothing(cuts, chance):
    stored, published = [], []
    for start, end in pairwise([0, *sorted(cuts), None]):
        (state := shard(forget_after="3d", false_alarm_every=300)).restore(stored)
        assert not state.snapshot_due
        state.apply(Batch(leagues_and_tags()[start:end]), dead_letters=False)
        stored = [state.snapshot()()] if chance.random() < 0.5 else [*stored, state.journal_entry()]
        published += state.saved()
    assert list(map(json.loads, published)) + records(state) == undisturbed()


def test_a_stream_that_comes_back_has_the_records_that_it_would_have_alone():
    starts = 0
    for name, _, own in by_stream(leagues_and_tags())[:40]:
        alone = records(fed(own, forget_after="3d", false_alarm_every=300))
        assert alone == [record for record in undisturbed() if record["stream"] == name]
        starts += len({record["start_time"] for record in of_type(alone, "segment") if not record["start"]}) > 1
    assert starts > 10


@pytest.mark.slow
def test_a_forgotten_team_leaves_the_table_and_the_limit_and_comes_back_once():
    state = shard(forget_after="3d", max_teams=16)
    assert not state.apply(Batch(leagues_and_tags()), dead_letters=False).receipt.rejects
    segment, stream = state.streams["league"].open_segment(), state.streams["league"]
    assert set(segment["ratings"]) <= set(segment["estimates"]["strengths"]) <= {f"t{k}" for k in range(15, 27)}
    assert sum(team["value"] for team in segment["estimates"]["strengths"].values()) == pytest.approx(0, abs=1e-9)
    with pytest.raises(LookupError):
        Desk(stream.league(), (3, 1, 0)).forecast(["t5"], ["t22"])


@pytest.mark.parametrize("kind", ["edges", "matches"])
def test_repeats_are_known_after_names_have_been_renumbered(kind):
    def event(k, score=1):
        sides = {"source": k, "target": k + 1}
        sides = sides if kind == "edges" else {"home": k, "away": k + 1, "home_score": score, "away_score": 0}
        return sides | {"id": k, "time": MONDAY + k}

    count, state = 250_000 if kind == "edges" else 150_000, shard(forget_after="4h", signals="volume")
    state.apply(table_batch(**{n: np.broadcast_to(v, count) for n, v in event(np.arange(count)).items()}), False)
    assert state.streams["default"].intake.names.count < 0.8 * count
    receipt = state.apply(batch_of([event(count - 14_000, 0), event(count - 5)]), dead_letters=False).receipt
    assert receipt.skipped == ({"duplicate": 2} if kind == "edges" else {"duplicate": 1, "correction": 1})


@pytest.mark.parametrize("stray", [MONDAY + 900 * DAY_SECONDS, 86_400_000])
def test_a_stray_time_stamp_forgets_nothing(stray):
    sources, targets = population(3000, 500, seed=0)
    seconds = MONDAY + np.arange(3000)
    seconds[[100, 1000, 1001, 2000]] = stray
    batch = table_batch(source=sources, target=targets, time=seconds, stream=np.arange(3000) % 7 == 3)
    assert records(fed(batch.events, forget_after="1d")) == records(fed(batch.events))


def test_an_alert_that_is_open_when_its_stream_is_forgotten_ends():
    sources, targets = population(12_000, 5000, seed=0)
    seconds = MONDAY + np.arange(12_000) + 9 * DAY_SECONDS * (np.arange(12_000) >= 11_000)
    columns = {"source": sources, "target": with_account(targets, -1, 10_000, 11_000, 0.3), "time": seconds}
    batch = table_batch(**columns, stream=(np.arange(12_000) >= 11_000) * (1 + np.arange(12_000) % 2))
    *_, last = (alert for alert in alerts_of(batch, forget_after="1d", signals="account"))
    assert (last["ended"], last["closes_incident"]) == (True, True)


@pytest.mark.parametrize(("before", "after"), [(None, "2d"), ("9d", "2d"), ("2d", None)])
def test_the_span_can_change_at_a_restart(before, after):
    old = fed(passing_crowd()[:100_000], forget_after=before)
    (new := shard(forget_after=after)).restore([old.journal_entry()])
    names, known = new.streams["default"].intake, old.streams["default"].intake.names.remembered
    assert names.names.remembered == known
    assert not new.apply(Batch(passing_crowd()[100_000:140_000]), dead_letters=False).urgent
    assert (names.names.remembered < known / 2) == bool(after)


ODD_EVENTS = st.tuples(
    st.sampled_from("abc"), st.sampled_from([True, True, False]), st.integers(0, 5), st.sampled_from([0, 1, 9, 30, 200])
)


@given(st.lists(ODD_EVENTS, max_size=60), st.lists(st.integers(0, 60), max_size=4))
def test_rejected_events_change_nothing_through_batches_and_restarts(draws, cuts):
    """Some are of the wrong kind, and some would pass the limit of streams, nodes or teams."""
    hours, options = 0, {"forget_after": "1d", "max_streams": 2, "max_nodes": 4, "max_teams": 4}
    sides = {True: ("source", "target"), False: ("winner", "loser")}
    events = [
        dict(zip(sides[edge], (name, 9), strict=True), stream=stream, time=10**9 + 3600 * (hours := hours + gap))
        for stream, edge, name, gap in draws
    ]
    checkpoints = []
    for start, end in pairwise([0, *sorted(cuts), 60]):
        (state := shard(**options)).restore(checkpoints)
        state.apply(batch_of(events[start:end]), dead_letters=False)
        checkpoints.append(state.journal_entry())
    state.finish()
    assert published(state) == records_of(events, **options)


def test_a_stream_that_has_expired_makes_room_for_a_new_one():
    events = [{"source": 1, "target": 2, "stream": "a", "time": 10**9 + k} for k in range(5)]
    events += [{"source": 1, "target": 2, "stream": "b", "time": 2 * 10**9 + k} for k in range(3)]
    file = written([json.dumps(event).encode() for event in events])
    command = "watch", file, "--json", "--forget-after", "1d", "--max-streams", 1, "--state", "state"
    assert [(record["stream"], record["end"]) for record in parsed(run(*command).stdout)] == [("a", 5), ("b", 3)]
    assert not [record for record in parsed(run(*command).stdout) if record["stream"] == "a"]


@pytest.mark.parametrize("count", [3, 500])
def test_one_stream_s_dates_never_expire_another(count):
    def matches(stream, start, count):
        return [{"winner": k % 7, "loser": 9, "stream": stream, "time": start + 3600 * k} for k in range(count)]

    events = [*matches("a", MONDAY, 300), *matches("b", MONDAY, 300), *matches("c", 2_600_000_000, count)]
    events += matches("a", MONDAY + 3600 * 300, 10)
    assert [
        r["end"] for r in records_of(events, forget_after="30d") if r["stream"] == "a" and r["type"] == "segment"
    ] == [250, 310]


def test_a_sparse_stream_sweeps_seldom_but_an_idle_account_still_returns_as_a_newcomer():
    sources, targets = population(20_000, 300, seed=0)
    sources[[5000, 5100, 5500]] = -1
    events = table_batch(source=sources, target=targets, time=MONDAY + 400 * np.arange(20_000)).events
    with patch.object(Expiry, "sweep", autospec=True, side_effect=Expiry.sweep) as sweep:
        buffer = fed(events, forget_after="1d").streams["default"].detectors.buffer
    assert sweep.call_count <= 11
    first, soon, late = buffer.get("first", 0, 20_000)[[5000, 5100, 5500]]
    assert first == soon != late
