import json

import pytest

from shiftwatch.connectors.wire.batch import Batch
from tests.support.commands import Monitor, lines, run, written
from tests.support.monitor import batch_of, records_of, shard, texts

MATCHES = [json.loads(line) | {"id": k} for k, line in enumerate(lines("bradley-terry", 600, "none"))]
WRONG = [match | {"home_score": 0, "away_score": 5} if k % 7 == 0 else match for k, match in enumerate(MATCHES)]
FEED = [*WRONG[:300], *MATCHES[:300], *WRONG[300:], *MATCHES[300:]]


def test_a_correction_replaces_the_first_result_in_a_live_feed():
    right, wrong, mended = (records_of(events)[-1] for events in (MATCHES, WRONG, FEED))
    assert (mended["end"], mended["estimates"]) == (600, right["estimates"])

    def distance(segment):
        return sum(abs(segment["ratings"][team]["value"] - own["value"]) for team, own in right["ratings"].items())

    assert distance(mended) < distance(wrong)


@pytest.mark.parametrize("size", [1, 77, 500])
def test_corrections_do_not_depend_on_batches_or_restarts(size):
    events, state, stored, published = batch_of(FEED).events, shard(), [], []
    for start in range(0, len(events), size):
        state.apply(Batch(events[start : start + size]), dead_letters=False)
        stored.append(state.journal_entry())
        published += state.saved()
    (state := shard()).restore(stored)
    state.finish()
    assert list(map(json.loads, published + texts(state))) == records_of(FEED)


def test_inspect_shows_what_was_understood_and_detects_nothing():
    path = written([json.dumps(match).encode() for match in FEED])
    found = json.loads(run("inspect", path, "--json").stdout)
    assert (found["kept"], found["names"], found["skipped"]) == (600, 10, {"duplicate": 514, "correction": 86})
    shown = run("inspect", path).stdout
    assert all(words in shown for words in ("holds matches", "by its name", "The first events", "the commonest: team"))


def test_a_live_source_goes_on_through_a_column_that_is_not_understood_and_says_so():
    events = [{"home": "p", "away": "q", "result": word} for word in ("H", "Remis") * 5]
    with Monitor("serve") as monitor:
        assert monitor.post(json.dumps(events).encode()).json()["accepted"] == 5
        assert "5 of 10 rows are lost to the column result" in monitor.get("/v1/status").json()["misread"]
