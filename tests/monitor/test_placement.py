"""Learning the producers' hash after a topic has gained partitions."""

import pytest

from shiftwatch.connectors.kafka.keys import HASHES, partition_of
from shiftwatch.monitor.cluster.regrouping import Placement


def settled(names, placed_among, hash_name, earlier, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    placement = Placement(4, earlier, 360)
    for name in names:
        placement.observe(partition_of(name, placed_among, hash_name), [name], True)
    assert placement.settled_hash(lambda: names) is None
    monkeypatch.setattr("time.monotonic", lambda: 400.0)
    return placement.settled_hash(lambda: names)


@pytest.mark.parametrize("earlier", [["murmur2"], []])
def test_events_from_before_the_change_and_then_silence_never_give_a_wrong_hash(earlier, monkeypatch):
    trials = ([f"tag-{trial}-{k}" for k in range(20)] for trial in range(300))
    assert {settled(names, 3, "murmur2", earlier, monkeypatch) for names in trials} <= {None, "murmur2"}


@pytest.mark.parametrize("hash_name", HASHES)
def test_many_streams_show_a_hash_even_if_the_producers_had_another(hash_name, monkeypatch):
    assert settled([f"tag-{k}" for k in range(30)], 4, hash_name, ["murmur2"], monkeypatch) == hash_name
