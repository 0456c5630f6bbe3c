"""Where a party has an id beside its name, the id says who it is."""

from itertools import pairwise

import pytest

from shiftwatch.connectors.wire.batch import Batch
from tests.support.monitor import batch_of, records_of, shard, told

PLAYERS = "winner_id,winner_name,loser_id,loser_name"


def test_namesakes_stay_apart():
    assert told(f"{PLAYERS} | 1,Lee,2,Kim | 2,Kim,3,Lee | 3,Lee,1,Lee") == "Lee>Kim Kim>Lee (3) Lee (3)>Lee"


def test_a_party_keeps_its_first_name_and_one_without_an_id_goes_by_its_name():
    assert told(f"{PLAYERS} | 1,Lee,2,Kim | 1,Park,2,Kim | ,Lee,,Ng") == "Lee>Kim Lee>Kim Lee>Ng"


def test_an_alias_beats_the_ids():
    assert told(f"{PLAYERS} | 1,Lee,2,Kim | 3,Li,2,Kim", alias=["Li=Lee"]) == "Lee>Kim Lee>Kim"


def renamed_feed(with_ids):
    """A fifth of the edges go to one account, which takes a new handle."""
    for k in range(4000):
        target = 0 if k % 5 == 0 else 1 + k * 7 % 53
        name = "new" if target == 0 and k >= 3000 else f"t{target}"
        edge = {"source": f"s{k * 11 % 199}", "target": name, "time": 1_700_000_000 + 60 * k}
        yield edge | {"target_id": target} if with_ids else edge


def test_a_new_handle_is_no_take_off():
    def alerts(with_ids):
        records = records_of(list(renamed_feed(with_ids)), signals="account")
        return [record["summary"] for record in records if record["type"] == "changepoint"]

    assert "new is taking off" in " ".join(alerts(with_ids=False))
    assert alerts(with_ids=True) == []


@pytest.mark.parametrize("cuts", [(0, 4), (0, 1, 2, 3, 4), (0, 3, 4)])
def test_names_depend_neither_on_batches_nor_on_restarts(cuts):
    pairs = [(1, "lee", 2, "kim"), (3, "lee", 2, "kim"), (1, "park", 4, "kim"), (3, "ng", 2, "yu")]
    keys = ("source_id", "source", "target_id", "target")
    events = batch_of([dict(zip(keys, pair, strict=True)) for pair in pairs]).events
    state = shard()
    for start, end in pairwise(cuts):
        state.apply(Batch(events[start:end]), dead_letters=False)
        saved = state.snapshot()()
        state = shard()
        state.restore([saved])
    names = state.streams["default"].intake.names
    assert [names[k] for k in range(names.count)] == ["lee", "kim", "lee (3)", "kim (4)"]
