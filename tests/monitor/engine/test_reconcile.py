"""A journal that one version wrote and another replays. The other version is this one with another threshold."""

import json
from dataclasses import replace
from unittest.mock import patch

import pytest

from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.signals.registry import signals
from shiftwatch.monitor.state.checkpoint import Checkpoint
from tests.support.commands import lines, of_type
from tests.support.monitor import batch_of, records_of, shard, texts
from tests.support.streams import edge_batch, feed, published, steady_edges

QUICK, SLOW = 10**6, 10**15
CHANGE = "tree", 90_000, "45000:delta=0.4"


def raised_at(budget):
    (alert,) = of_type(records_of(lines(*CHANGE), model="tree", false_alarm_every=budget), "changepoint")
    return alert["detected_index"]


def upgraded(events, old_budget, new_budget, at):
    """What the old version published, and what the new one published afterwards. It adds nothing at its start."""
    events, old = batch_of(events).events, shard(model="tree", false_alarm_every=old_budget)
    old.apply(Batch(events[:at]), dead_letters=False)
    new = shard(model="tree", false_alarm_every=new_budget)
    journal = replace(
        Checkpoint.unpacked(old.journal_entry()), settings=Checkpoint.unpacked(new.journal_entry()).settings
    )
    new.restore([journal.packed()])
    assert new.pending == texts(old)
    assert texts(new) == []
    assert new.snapshot_due
    (again := shard(model="tree", false_alarm_every=new_budget)).restore([new.snapshot()()])
    assert (again.pending, texts(again)) == (texts(old), [])
    again.apply(Batch(events[at:]), dead_letters=False)
    parts = [list(map(json.loads, part)) for part in (texts(old), texts(again))]
    heard = []
    for record in (record for part in parts for record in part):
        assert record["id"] not in heard
        assert record["type"] != "revision" or record["revises"] in heard
        heard.append(record["id"])
    assert again.streams["default"].record_builder.alert_log.changepoints == sum(
        len(of_type(p, "changepoint")) for p in parts
    )
    return parts


@pytest.mark.parametrize(
    ("old", "new", "when", "counts"),
    [
        (QUICK, SLOW, "between", [1, 0]),
        (SLOW, QUICK, "between", [0, 0]),
        (QUICK, SLOW, "after", [1, 0]),
        (SLOW, QUICK, "after", [1, 0]),
    ],
)
def test_the_old_versions_verdict_on_a_change_stands(old, new, when, counts):
    assert raised_at(QUICK) < raised_at(SLOW)
    parts = upgraded(lines(*CHANGE), old, new, raised_at(QUICK if when == "between" else SLOW))
    assert [len(of_type(part, "changepoint")) for part in parts] == counts


def test_a_later_word_names_the_id_that_was_published():
    events = lines("tree", 70_000, "45000:delta=3 46200:delta=0")
    old, later = upgraded(events, SLOW, QUICK, 46_100)
    (alert,) = of_type(old, "changepoint")
    assert {revision["revises"] for revision in of_type(later, "revision")} == {alert["id"]}


def test_alerts_that_only_the_replay_finds_are_neither_published_nor_revised():
    events = lines("tree", 90_000, "none")
    eager = records_of(events, model="tree", false_alarm_every=3000)
    cut = of_type(eager, "revision")[-1]["detected_index"] - 1
    assert of_type(eager, "changepoint")[0]["detected_index"] < cut
    _, later = upgraded(events, SLOW, 3000, cut)
    assert all(alert["detected_index"] > cut for alert in of_type(later, "changepoint"))


def take_off_across_an_upgrade(replayed_share):
    """The old version's open alert, the checkpoint after the upgrade, and the events that follow.

    The new version is made to judge otherwise by a journal in which the account has one edge in `replayed_share`.
    """
    shards = []
    for one_in in (3, replayed_share):
        sources, targets, gaps = steady_edges(60_000)
        targets[30_000:36_000:one_in] = 7
        events = edge_batch(sources, targets, gaps).events
        shards.append(feed(shard(signals="account"), events[:33_000]))
    (alert,) = of_type(published(shards[0]), "changepoint")
    journal = replace(Checkpoint.unpacked(shards[1].journal_entry()), records=texts(shards[0]))
    (new := shard(signals="account")).restore([journal.packed()])
    assert texts(new) == []
    return alert, new.snapshot()(), events[33_000:]


def test_an_open_alert_that_the_new_version_also_finds_carries_on_under_its_id():
    alert, snapshot, rest = take_off_across_an_upgrade(4)
    (state := shard(signals="account")).restore([snapshot])
    later = [record for record in map(json.loads, texts(feed(state, rest))) if record["type"] != "segment"]
    assert {record["revises"] for record in later} == {alert["id"]}
    assert later[-1]["ended"]
    assert later[-1]["detected_index"] > 36_000


@pytest.mark.parametrize("cuts", [(), (1, 700)])
def test_an_open_alert_that_no_detector_follows_is_ended_once_by_the_next_event(cuts):
    alert, snapshot, rest = take_off_across_an_upgrade(10_000)
    (state := shard(signals="account")).restore([snapshot])
    assert texts(state) == []
    (ending,) = of_type(map(json.loads, texts(feed(state, rest, cuts))), "revision")
    assert (ending["revises"], ending["ended"], ending["detected_index"]) == (alert["id"], True, 33_000)
    (again := shard(signals="account")).restore([snapshot, state.journal_entry()])
    assert not again.unreplayable
    assert texts(feed(again, rest[:1])) == []


def test_an_alerts_wording_is_no_part_of_its_id_or_its_incident():
    events = lines(change="25000:target_share=0.2")
    with patch.dict(vars(signals()["account"]), summary=lambda alert, names: "Other words."):
        reworded = records_of(events)
    assert "Other words." in [record.get("summary") for record in reworded]
    assert [record | {"summary": ""} for record in reworded] == [
        record | {"summary": ""} for record in records_of(events)
    ]
