"""Near a limit, what has been idle longest is forgotten."""

import numpy as np
import pytest

import shiftwatch
from benchmarks.traffic import MONDAY, population
from shiftwatch.connectors.wire.batch import Batch, IngestResult
from shiftwatch.core.eviction import Eviction
from shiftwatch.core.units import DAY_SECONDS
from tests.support.commands import of_type
from tests.support.monitor import shard, table_batch
from tests.support.streams import feed, published, restarted


def applied(events, size, **settings):
    state = shard(**settings)
    results = [state.apply(Batch(events[at : at + size]), dead_letters=False) for at in range(0, len(events), size)]
    return state, IngestResult.total([own.receipt for own in results]), sum(own.forgotten.total() for own in results)


def hashtags(count, each, timed=True):
    """A stream that goes on, and others that come and go."""
    places = np.arange(count * each)
    sources, targets = population(len(places), 5000, seed=0)
    streams = np.where(places % 10 == 0, "main", np.char.add("tag ", (places // each).astype(str)))
    return table_batch(
        source=sources, target=targets, stream=streams, **{"time": MONDAY + places} if timed else {}
    ).events


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
def test_ever_new_streams_push_out_the_idlest_wherever_batches_end(timed):
    events = hashtags(200, 200, timed)
    state, receipt, forgotten = applied(events, len(events), max_streams=80)
    assert (receipt.accepted, forgotten) == (len(events), 121)
    assert state.router.names() == ["main", *(f"tag {k}" for k in range(121, 200))]
    assert published(applied(events, 777, max_streams=80)[0]) == published(state)
    closed = [record["stream"] for record in published(state) if record["stream"] != "main"]
    assert closed == [f"tag {k}" for k in range(121)]


def test_a_stream_that_has_been_idle_for_months_makes_room_and_one_in_use_does_not():
    monitor = shiftwatch.Monitor(max_streams=2)
    edge = {"source": "a", "target": "b", "time": MONDAY}
    monitor.update([edge | {"stream": "old"}, edge | {"stream": "older", "time": MONDAY - 60}])
    with pytest.raises(ValueError, match="--max-streams"):
        monitor.update(edge | {"stream": "new", "time": MONDAY + 60})
    (closed,) = monitor.update(edge | {"stream": "new", "time": MONDAY + 90 * DAY_SECONDS})
    assert closed["stream"] == "old"


def test_a_newcomer_with_a_wrong_date_pushes_out_no_live_stream():
    monitor = shiftwatch.Monitor(max_streams=1)
    monitor.update([{"source": k, "target": 0, "stream": "live", "time": MONDAY + k} for k in range(1, 100)])
    monitor.tick(MONDAY + 100)
    with pytest.raises(ValueError, match="--max-streams"):
        monitor.update({"source": 1, "target": 2, "stream": "new", "time": MONDAY + 90 * DAY_SECONDS})


def newcomers(count):
    """Half of the parties come once, and the others are regulars."""
    rng = np.random.default_rng(0)
    return 10**6 + np.arange(count), rng.integers(0, 300, count), MONDAY + np.arange(count)


@pytest.mark.slow
@pytest.mark.parametrize(("sides", "limit"), [(("source", "target"), "max_nodes"), (("winner", "loser"), "max_teams")])
def test_ever_new_names_push_out_the_idlest_and_raise_no_alert(sides, limit):
    first, second, times = newcomers(40_000)
    events = table_batch(**dict(zip(sides, (first, second), strict=True)), time=times, id=first).events
    state, receipt, forgotten = applied(events, len(events), **{limit: 20_000})
    names = state.streams["default"].intake.names
    assert (receipt.accepted, names.remembered + forgotten) == (40_000, 40_300)
    assert next(names[k] for k in np.flatnonzero(~names.gone) if len(names[k]) > 3) == str(10**6 + forgotten)
    assert of_type(published(state), "changepoint") == of_type(published(feed(shard(), events)), "changepoint")
    halfway = restarted(feed(shard(**{limit: 20_000}), events[:25_000], [999]), **{limit: 20_000})
    assert published(feed(halfway, events[25_000:], [4321])) == published(state)


def test_an_eviction_is_journalled():
    events = hashtags(100, 400)
    state = feed(shard(), events[:30_000])
    assert state.evict(Eviction(streams=20, names={})) == {"streams": 20}
    restored = shard()
    restored.restore([state.journal_entry()])
    assert restored.router.names() == state.router.names()
    assert published(feed(restored, events[30_000:])) == published(feed(state, events[30_000:]))
