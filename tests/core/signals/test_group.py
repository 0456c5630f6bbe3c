"""Accounts that act together."""

import re
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.field.groups import RINGS, with_ring
from benchmarks.online import alerts, watch
from benchmarks.traffic import MONDAY, population
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.signals.group import crowd_kernel, groups
from shiftwatch.core.signals.group.crowds import Act
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY, DAY_SECONDS, HOUR_SECONDS, SECOND
from tests.support.commands import of_type
from tests.support.monitor import alerts_of, shard, table_batch
from tests.support.streams import feed, published, restarted
from tests.support.traffic import heard, seconds

RING = range(10**6, 10**6 + 20)


def background(count=60_000, gap=2.0):
    sources, targets = population(count, 20_000, 0)
    return {"source": sources, "target": targets, "time": MONDAY + gap * np.arange(count)}


def with_rounds(edges, starts, ring=RING, within=60, first_target=2 * 10**6):
    """In each round, the whole ring acts on a new target."""
    rng = np.random.default_rng(0)
    added = {
        "source": np.tile(ring, len(starts)),
        "target": first_target + np.repeat(np.arange(len(starts)), len(ring)),
        "time": MONDAY + np.repeat(starts, len(ring)) + within * rng.random(len(starts) * len(ring)),
    }
    order = np.argsort(np.r_[edges["time"], added["time"]], kind="stable")
    return {name: np.r_[edges[name], added[name]][order] for name in edges}


def of_groups(records):
    return [record for record in records if record.get("kind") == "group"]


@pytest.mark.parametrize("shape", RINGS)
def test_each_kind_of_ring_is_one_incident_that_names_its_members_and_few_others(shape):
    edges, ring, deadline = with_ring(background(), np.random.default_rng(1), **RINGS[shape])
    first, *later = of_groups(alerts_of(table_batch(**edges)))
    members = set(map(int, later[-1]["members"]))
    assert first["detected_index"] <= deadline
    assert {record["revises"] for record in later} == {first["id"]}
    assert len(members & ring) >= 0.8 * len(ring)
    assert len(members - ring) <= 0.1 * len(ring)
    assert first["severity"] == ("info" if shape == "slow" else "warning")


def test_the_alert_says_how_many_on_how_many_how_close_and_since_when_and_ends_when_they_stop():
    starts = 20_000 + 1800 * np.arange(8)
    records = alerts_of(table_batch(**with_rounds(background(), starts)))
    first, *_, end = records
    assert (first["kind"], first["signals"], first["size"]["accounts"]) == ("group", ["group"], len(first["members"]))
    assert starts[0] <= seconds(first["time"]) < starts[0] + 60
    assert " accounts are acting together: " in first["summary"]
    assert "in 4 bursts on 4 targets (" in first["summary"]
    assert "since 2024-01-01 05:33 UTC. Most of these edges were within 1 second of another." in first["summary"]
    assert (sorted(map(int, end["members"])), end["ended"], end["closes_incident"]) == (list(RING), True, True)
    assert starts[-1] < seconds(end["end_time"]) <= starts[-1] + 60
    assert seconds(end["detected_time"]) == pytest.approx(starts[-1] + 2 * HOUR_SECONDS, abs=120)
    assert {act["second"] for act in end["evidence"]["acts"]} == {driver["name"] for driver in end["drivers"]}
    assert heard(records)[0] == first


def test_a_group_ends_on_a_tick():
    edges, state = with_rounds(background(15_000), 20_000 + 1800 * np.arange(6)), shard(signals="group")
    feed(state, table_batch(**edges).events)
    for now in range(30_000, 40_000, 500):
        state.apply(Batch(tick=Tick((MONDAY + now) * SECOND, (MONDAY + 30_000) * SECOND)), dead_letters=False)
    assert of_groups(published(state))[-1]["summary"].startswith("The group of 20 accounts has gone quiet")


def test_a_group_that_comes_back_is_known_at_its_first_burst():
    starts = np.r_[20_000 + 1800 * np.arange(6), 100_000]
    first, again = of_type(alerts_of(table_batch(**with_rounds(background(), starts))), "changepoint")
    assert "20 accounts are acting together again: " in again["summary"]
    assert again["summary"].endswith("The group was last active at 2024-01-01 08:04 UTC.")
    assert (seconds(again["time"]) >= 100_000, again["incident"] != first["incident"]) == (True, True)


def test_a_return_counts_those_who_returned_and_each_return_has_its_own_end():
    edges = with_rounds(background(gap=10), 50_000 + 900 * np.arange(8))
    edges = with_rounds(edges, [300_000], RING[:12], first_target=3 * 10**6)
    records = alerts_of(table_batch(**with_rounds(edges, [550_000], first_target=4 * 10**6)), signals="group")
    _, second, _ = of_type(records, "changepoint")
    assert second["summary"].startswith(f"{len(second['members'])} of a group of 20 accounts are acting together again")
    assert (set(map(int, second["members"])) <= set(RING[:12]), second["size"]["accounts"] <= 12) == (True, True)
    assert sum(bool(record.get("ended")) for record in records) == 3


def test_a_ring_that_alternates_between_two_targets_has_a_burst_for_each_round():
    edges = with_rounds(background(), 20_000 + 900 * np.arange(12), range(10**6, 10**6 + 100), within=20)
    edges["target"] = np.where(edges["target"] >= 2 * 10**6, 2 * 10**6 + edges["target"] % 2, edges["target"])
    assert re.search(r"in 1[012] bursts on 2 targets", alerts_of(table_batch(**edges), signals="group")[-1]["summary"])


def test_a_large_crowd_that_takes_half_an_hour_is_loose():
    edges = with_rounds(background(), 20_000 + 7000 * np.arange(12), range(10**6, 10**6 + 200), within=1800)
    assert {record["severity"] for record in alerts_of(table_batch(**edges), signals="group")} == {"info"}


@pytest.mark.parametrize(
    ("muted", "severity"), [(RING[:3], "warning"), (RING[:15], "info"), (range(2 * 10**6, 2 * 10**6 + 6), "info")]
)
def test_a_group_is_muted_by_most_of_its_members_or_targets(muted, severity):
    batch = table_batch(**with_rounds(background(20_000), 20_000 + 1800 * np.arange(6)))
    assert {record["severity"] for record in alerts_of(batch, mute=list(map(str, muted)))} == {severity}


def test_two_rings_are_two_incidents_until_they_turn_out_to_be_one():
    other = range(10**6 + 100, 10**6 + 120)
    edges = with_rounds(background(), 20_000 + 1800 * np.arange(6))
    edges = with_rounds(edges, 20_900 + 1800 * np.arange(6), other, first_target=3 * 10**6)
    edges = with_rounds(edges, 32_000 + 1800 * np.arange(4), [*RING, *other], first_target=4 * 10**6)
    records = alerts_of(table_batch(**edges), signals="group")
    one, two = of_type(records, "changepoint")
    assert (set(map(int, one["members"])) <= set(RING), set(map(int, two["members"])) <= set(other)) == (True, True)
    merged, quiet = (record for record in records if record.get("ended"))
    assert (merged["revises"], "part of a larger one" in merged["summary"]) == (two["id"], True)
    assert (quiet["revises"], len(quiet["members"])) == (one["id"], 40)


def test_the_targets_that_a_known_group_lifts_are_in_its_alert_and_are_no_take_offs():
    edges = with_rounds(background(), 20_000 + 3000 * np.arange(14), range(10**6, 10**6 + 60))
    alone, records = (alerts_of(table_batch(**edges), signals=signals) for signals in ("account", "account,group"))
    lifted, raised = (
        {alert["drivers"][0]["name"] for alert in of_type(own, "changepoint") if alert["kind"] == "take-off"}
        for own in (alone, records)
    )
    assert raised <= {str(2 * 10**6 + turn) for turn in range(4)}
    assert len(lifted - raised) >= 2
    assert lifted <= {driver["name"] for record in of_groups(records) for driver in record["drivers"]}


def test_a_target_that_a_real_crowd_takes_further_is_a_take_off_after_all():
    edges = with_rounds(background(), starts := 20_000 + 3000 * np.arange(6), range(10**6, 10**6 + 60))
    rows = np.flatnonzero((edges["time"] > MONDAY + starts[-1] + 60) & (edges["source"] < 10**6))[:1400:2]
    edges["target"][rows] = 2 * 10**6 + 5
    *_, last = of_type(alerts_of(table_batch(**edges), signals="account,group"), "changepoint")
    assert last["summary"].startswith(f"{2 * 10**6 + 5} is taking off")


def test_followers_who_act_at_unrelated_times_are_no_group():
    rng, count = np.random.default_rng(0), 200_000
    club = rng.integers(0, 300, count)
    sources, targets = 20 * club + rng.integers(0, 20, count), 10**6 + 3 * club + rng.integers(0, 3, count)
    times = MONDAY + np.cumsum(rng.exponential(0.5, count))
    assert alerts_of(table_batch(source=sources, target=targets, time=times), signals="group") == []


@pytest.mark.parametrize("case", ["no times", "day stamps", "one post with many hashtags", "a replay"])
def test_what_only_looks_like_acting_together_is_no_group(case):
    edges = with_rounds(
        background(), [20_000] if case in ("a replay", "one post with many hashtags") else 20_000 + 1800 * np.arange(8)
    )
    if case == "no times":
        del edges["time"]
    elif case == "day stamps":
        edges["time"] = edges["time"] * 10 // DAY_SECONDS * DAY_SECONDS
    elif case == "a replay":
        edges = {
            name: np.r_[cells[:12_000], np.tile(cells[9500:12_000], 5), cells[12_000:]] for name, cells in edges.items()
        }
    else:
        copies = np.where(edges["source"] >= RING[0], 8, 1)
        edges = {name: np.repeat(cells, copies) for name, cells in edges.items()}
        edges["target"][edges["source"] >= RING[0]] += np.tile(np.arange(8), len(RING))
    assert alerts_of(table_batch(**edges), signals="group") == []


def test_minute_stamps_cannot_show_tight_timing():
    edges = with_rounds(background(), 20_000 + 1800 * np.arange(8))
    first, *_ = alerts_of(table_batch(**edges | {"time": edges["time"] // 60 * 60}), signals="group")
    assert (first["severity"], "within 60 seconds" in first["summary"]) == ("info", True)


@pytest.mark.parametrize("forget_after", [None, "3h"])
def test_batches_and_restarts_change_no_record(forget_after):
    starts = np.r_[20_000 + 1800 * np.arange(8), 150_000 + 1800 * np.arange(8)]
    events = table_batch(**with_rounds(background(90_000), starts, range(10**6, 10**6 + 50))).events
    whole, state = published(feed(shard(forget_after=forget_after), events)), shard(forget_after=forget_after)
    cuts = [0, *range(9990, 19_000, 907), *range(75_400, 82_000, 1511), len(events)]
    for start, end in pairwise(cuts):
        state = restarted(feed(state, events[start:end], [1, 33]), forget_after=forget_after)
    assert published(state) == whole
    assert len(of_type(of_groups(whole), "changepoint")) == 2


@pytest.mark.slow
def test_a_ring_in_a_firehose_is_named_after_every_table_has_filled():
    count, rng = 3_200_000, np.random.default_rng(0)
    edges = {
        "source": rng.integers(0, 4 * 10**6, count),
        "target": 4 * 10**6 + (100_000 ** rng.random(count)).astype(int),
        "time": MONDAY + np.arange(count) / 2000,
    }
    ring = range(5 * 10**6, 5 * 10**6 + 20)
    edges = with_rounds(edges, 900 + 100 * np.arange(7), ring, first_target=6 * 10**6)
    ends = (edges[name].astype(np.int32) for name in ("source", "target"))
    output = watch(tuple(ends), directed=True, seconds=edges["time"], signals=["group"])
    (alert,), members = alerts(output), alerts(output, "new", "revised")[-1].members
    assert (set(members) <= set(ring), len(members) >= 16) == (True, True)
    assert alert.finding.position.index > 3 * crowd_kernel.MAX_ACCOUNTS


def test_a_small_stream_has_small_tables():
    detector = feed(shard(), table_batch(**background(2500)).events).streams["default"].detectors.others["group"]
    assert sum(table.nbytes for table in (*detector.crowds.tables, detector.crowds.shares.counts)) < 250_000


def test_groups_are_bounded_and_expire():
    table = groups.Groups()
    for k in range(40_000):
        table.add(Act(k, k * SECOND, k, k // 8, 300 * SECOND))
    assert len(table.by_number) <= 2001
    table.add(Act(10**6, 40 * DAY, 0, 0, 300 * SECOND))
    assert (len(table.by_number), len(table.save()["of_account"])) == (1, 1)
