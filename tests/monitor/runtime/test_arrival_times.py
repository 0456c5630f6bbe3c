"""Times of arrival for live events that have no time."""

import numpy as np
import pytest

import shiftwatch
from benchmarks.traffic import MONDAY, population
from shiftwatch.connectors.wire.batch import Batch, numbers
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY_SECONDS, NO_TIME, SECOND
from shiftwatch.monitor.runtime.arrival_times import ArrivalTimes
from shiftwatch.monitor.state.serialization import pack, unpack
from tests.support.commands import of_type
from tests.support.monitor import batch_of, shard, table_batch
from tests.support.streams import feed, published

EDGE = {"source": "a", "target": "b"}


def posted(posts, **settings):
    """Runs pairs of a second and its events through a shard, as `serve` would."""
    state = shard(**settings)
    arrival_times = ArrivalTimes()
    ticked = MONDAY * SECOND
    for second, events in posts:
        now = round((MONDAY + second) * SECOND)
        batch = Batch(events, arrivals=np.full(len(events), now))
        if now >= ticked + 5 * SECOND:
            batch.tick = Tick(now, ticked)
            ticked = now
        arrival_times.fill(batch, state.position)
        state.apply(batch, dead_letters=False)
    return state


def in_posts(events, sizes, apart, start=0):
    ends = np.cumsum(sizes)
    return [
        (start + k * apart, events[end - size : end]) for k, (size, end) in enumerate(zip(sizes, ends, strict=True))
    ]


def edges(count, **columns):
    sources, targets = population(count, 20_000, seed=0)
    return table_batch(source=sources, target=targets, **columns).events


def gist(state):
    return [
        (r["kind"], r["severity"], r["index"], r["detected_index"]) for r in of_type(published(state), "changepoint")
    ]


def test_a_live_feed_gets_its_surge_and_its_silence_and_nothing_else():
    sizes = np.random.default_rng(0).poisson([20] * 600 + [200] * 60 + [20] * 200 + [0] * 30)
    alerts = of_type(published(posted(in_posts(edges(sizes.sum()), sizes, 5))), "changepoint")
    assert [alert["summary"].split()[:3] for alert in alerts] == [["Traffic", "is", "surging:"], ["The", "feed", "has"]]
    assert alerts[0]["time"].startswith("2024-01-01T00:5")


def test_idle_streams_are_forgotten():
    posts = [(k * DAY_SECONDS, edges(40, stream=[f"day {k}"] * 40)) for k in range(10)]
    assert posted(posts, forget_after="2d").router.names() == ["day 7", "day 8", "day 9"]


def test_the_journal_has_the_times():
    state = posted(in_posts(edges(300), [10] * 30, 5))
    restored = shard()
    restored.restore([state.journal_entry()])
    assert restored.streams["default"].open_segment() == state.streams["default"].open_segment()
    assert restored.streams["default"].open_segment()["end_time"].startswith("2024-01-01T00:02:25")


@pytest.mark.parametrize(("size", "apart"), [(100, 0.01), (500, 0.1), (20_000, 0.3)])
def test_a_bulk_load_of_edges_gives_the_alerts_of_its_file(size, apart):
    columns = shiftwatch.simulate("directed", 60_000, changes={20_000: "target_share=0.1", 40_000: "delta_out=0.2"})
    events = table_batch(**columns).events
    assert gist(posted(in_posts(events, [size] * (60_000 // size), apart))) == gist(feed(shard(), events)) != []


@pytest.mark.slow
@pytest.mark.parametrize(("size", "apart"), [(1, 0.01), (10, 0.02), (380, 0.5)])
def test_a_bulk_load_of_matches_gives_the_alerts_of_its_file(size, apart):
    events = table_batch(**shiftwatch.simulate("bradley-terry", 1900, changes={1000: "reverse"}, teams=10)).events
    assert gist(posted(in_posts(events, [size] * (1900 // size), apart))) == gist(feed(shard(), events)) != []


def test_a_bulk_load_into_a_live_feed_is_no_surge_and_no_silence():
    events = edges(220_000)
    live = in_posts(events, [20] * 600, 5)
    load = in_posts(events[12_000:], [2000] * 100, 0.8, start=3000)
    assert gist(posted([*live, *load, *in_posts(events[212_000:], [20] * 400, 5, start=3080)])) == []


def filled(arrival_times, position, second, events):
    batch = Batch(events, arrivals=np.full(len(events), (MONDAY + second) * SECOND))
    arrival_times.fill(batch, position)
    return numbers(batch.events, "time")


def test_a_source_that_stays_busy_is_live_also_after_a_restart():
    events = edges(5000)
    position = {}
    timed = []
    for second in range(420):
        timed.append((filled(ArrivalTimes(), position, second, events) != NO_TIME).all())
        position = unpack(pack(position))
    assert not any(timed[:240])
    assert all(timed[300:])


def test_a_stream_with_times_of_its_own_is_left_alone():
    arrival_times = ArrivalTimes()
    filled(arrival_times, {}, 0, batch_of([EDGE | {"time": "2004-01-01", "stream": "history"}]).events)
    events = batch_of([EDGE | {"stream": "history"}, EDGE | {"stream": "live"}]).events
    assert filled(arrival_times, {}, 1, events).tolist() == [NO_TIME, (MONDAY + 1) * SECOND]


def test_a_ranking_that_is_sent_again_is_still_a_repeat():
    races = batch_of([{"event": "final", "ranking": ["a", "b", "c"]}]).events
    assert posted([(0, races), (30, races)]).streams["default"].events == 1
