import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shiftwatch.connectors.kafka.merge import MAX_WAIT_SECONDS, Merge
from tests.support.monitor import batch_of, read

EDGE = {"source": "a", "target": "b"}


def test_a_message_holds_one_event_an_array_or_lines():
    line = json.dumps(EDGE)
    batch = batch_of(
        [json.dumps(EDGE, indent=1).encode(), f"[{line}, 5, {line}]".encode(), f"{line}\nbad\n{line}\n".encode()]
    )
    assert batch.events["place"].to_pylist() == [1, 2, 2, 3, 3]
    assert [reject.position for reject in batch.rejects] == ["line 2 item 2", "line 3 item 2"]


@pytest.mark.parametrize("name", [True, {"x": 1}, [["a"]], [], None, " "])
def test_only_text_and_numbers_are_names(name):
    batch = batch_of([{**EDGE, "source": name}])
    assert (len(batch.events), len(batch.rejects)) == (0, 1)


@pytest.mark.parametrize(("depth", "reasons"), [(63, []), (64, ["too_deep"]), (100_000, ["too_deep"])])
def test_nesting_has_a_limit(depth, reasons):
    message = b'{"source": 1, "target": 2, "extra": ' + b"[" * depth + b"]" * depth + b"}"
    assert [reject.reason for reject in batch_of([message]).rejects] == reasons


def test_saved_jetstream_events_become_streams(data):
    batch = read((data / "jetstream_v1_sample.jsonl").read_bytes())
    streams = batch.events["stream"].to_pylist()
    assert {name: streams.count(name) for name in streams} == {
        "likes": 105,
        "reposts": 15,
        "replies": 8,
        "follows": 6,
        "blocks": 1,
    }
    assert all(name.startswith("did:plc:") and "/" not in name for name in batch.events["second"].to_pylist())


@given(st.lists(st.lists(st.integers(0, 9), max_size=6), min_size=2, max_size=3), st.randoms())
def test_the_merge_does_not_depend_on_how_fetches_arrive(stamps, random):
    logs = {
        p: [SimpleNamespace(timestamp=t, key=(max(own[: k + 1]), p, k)) for k, t in enumerate(own)]
        for p, own in enumerate(stamps)
    }
    expected, merge, taken, now = sorted(record.key for log in logs.values() for record in log), Merge(), [], 0.0
    while unfinished := [partition for partition, log in logs.items() if log]:
        partition, count = random.choice(unfinished), random.randint(1, 3)
        merge.add({partition: logs[partition][:count]}, now := now + random.random())
        logs[partition] = logs[partition][count:]
        taken += merge.take(logs, [partition for partition, log in logs.items() if log], now)
    taken += merge.take(logs, [], now + 2 * MAX_WAIT_SECONDS)
    assert [record.key for record in taken] == expected
