import json

import pytest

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
