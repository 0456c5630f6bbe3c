"""A journal that one version wrote and another replays. The other version is this one with another threshold."""

import json
from dataclasses import replace
from unittest.mock import patch

import pytest

from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.detectors.registry import signals
from shiftwatch.monitor.state.checkpoint import Checkpoint
from tests.support.commands import lines, of_type
from tests.support.monitor import batch_of, records_of, shard, texts

QUICK, SLOW = 10**6, 10**15
CHANGE = "tree", 90_000, "45000:delta=0.4"


def raised_at(budget):
    (alert,) = of_type(records_of(lines(*CHANGE), model="tree", false_alarm_every=budget), "changepoint")
    return alert["detected_index"]


def upgraded(events, old_budget, new_budget, at):
    """What the old version published, what the new one owed at its start, and what it published afterwards."""
    events, old = batch_of(events).events, shard(model="tree", false_alarm_every=old_budget)
    old.apply(Batch(events[:at]), dead_letters=False)
    new = shard(model="tree", false_alarm_every=new_budget)
    journal = replace(
        Checkpoint.unpacked(old.journal_entry()), settings=Checkpoint.unpacked(new.journal_entry()).settings
    )
    new.restore([journal.packed()])
    assert new.pending == texts(old)
    owed = texts(new)
    assert new.snapshot_due == (of_type(map(json.loads, texts(old)), "changepoint") != [] or owed != [])
    (again := shard(model="tree", false_alarm_every=new_budget)).restore([new.snapshot()()])
    assert again.pending == texts(old) + owed
    again.apply(Batch(events[at:]), dead_letters=False)
    parts = [list(map(json.loads, part)) for part in (texts(old), owed, texts(again))]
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
        (QUICK, SLOW, "between", [1, 0, 0]),
        (SLOW, QUICK, "between", [0, 1, 0]),
        (QUICK, SLOW, "after", [1, 0, 0]),
        (SLOW, QUICK, "after", [1, 0, 0]),
    ],
)
def test_a_change_is_published_once_whichever_version_finds_it_first(old, new, when, counts):
    assert raised_at(QUICK) < raised_at(SLOW)
    parts = upgraded(lines(*CHANGE), old, new, raised_at(QUICK if when == "between" else SLOW))
    assert [len(of_type(part, "changepoint")) for part in parts] == counts


def test_a_later_word_names_the_id_that_was_published():
    events = lines("tree", 70_000, "45000:delta=3 46200:delta=0")
    published, _, later = upgraded(events, SLOW, QUICK, 46_100)
    (alert,) = of_type(published, "changepoint")
    assert {revision["revises"] for revision in of_type(later, "revision")} == {alert["id"]}


def test_false_alarms_that_the_replay_itself_withdraws_are_never_published():
    events = lines("tree", 90_000, "none")
    eager = records_of(events, model="tree", false_alarm_every=3000)
    withdrawn = {
        revision["revises"] for revision in of_type(eager, "revision") if revision["withdrawn"] or revision["ended"]
    }
    _, owed, _ = upgraded(events, SLOW, 3000, 90_000)
    assert withdrawn
    assert len(of_type(owed, "changepoint")) == len(of_type(eager, "changepoint")) - len(withdrawn)


def test_an_alerts_wording_is_no_part_of_its_id_or_its_incident():
    events = lines(change="25000:target_share=0.2")
    with patch.dict(vars(signals()["account"]), summary=lambda alert, names: "Other words."):
        reworded = records_of(events)
    assert "Other words." in [record.get("summary") for record in reworded]
    assert [record | {"summary": ""} for record in reworded] == [
        record | {"summary": ""} for record in records_of(events)
    ]
