"""No record is too large for a topic with Kafka's default limit."""

import json

import numpy as np
import pytest

import shiftwatch
from benchmarks.traffic import MONDAY
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.dead_letter import dead_letter
from shiftwatch.connectors.wire.records import encode
from tests.support.commands import of_type

LIMIT = 512_000


def watched(columns):
    monitor = shiftwatch.Monitor()
    return monitor.update(columns) + monitor.finish()


def test_a_large_pool_publishes_its_best_thousand_and_fit_gives_everyone():
    matches = shiftwatch.simulate("bradley-terry", 20_000, teams=8000)
    last = watched(matches)[-1]
    everyone = shiftwatch.fit(matches)["estimates"]["strengths"]
    assert (len(last["ratings"]), len(last["estimates"]["strengths"])) == (1000, 1000)
    assert len(everyone) > 7000
    assert min(own["value"] for own in last["estimates"]["strengths"].values()) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "events", "changes", "teams"),
    [("bradley-terry", 6000, {4000: "reverse"}, 100), ("directed", 30_000, {20_000: "ring=60"}, 20)],
)
def test_the_longest_names_are_cut_from_the_lists_and_change_no_alert(model, events, changes, teams):
    columns = shiftwatch.simulate(model, events, changes=changes, teams=teams)
    sides = [name for name in columns if columns[name].dtype.kind == "O"]
    columns["time"] = MONDAY + np.arange(events)
    records = watched(columns | {side: [name + "🏆" * 1000 for name in columns[side]] for side in sides})
    assert LIMIT // 2 < max(len(encode(record)) for record in records) <= LIMIT
    found, right = (
        [(r["kind"], r["index"]) for r in of_type(own, "changepoint")] for own in (records, watched(columns))
    )
    assert found == right != []


def test_a_dead_letter_of_control_characters_fits():
    letter = dead_letter(Reject("line", 1, 0, "invalid_json", "it is not JSON", b"\x01" * 10**6))
    assert len(json.dumps(letter)) <= LIMIT
    assert letter["truncated"]
