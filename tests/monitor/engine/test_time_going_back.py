"""Clocks that jump ahead, and then come back."""

import numpy as np
import pytest

import shiftwatch
from benchmarks.traffic import MONDAY, population, rhythmic_times
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, YEAR_SECONDS
from tests.support.monitor import alerts_of, shard, table_batch
from tests.support.streams import feed, published, restarted
from tests.support.traffic import during, seconds

HOUR = HOUR_SECONDS


def with_fast_clock(day, per_hour, count, ahead):
    """A feed with `count` timestamps that are ahead at noon on `day`, and a tenfold surge four hours later."""
    times = rhythmic_times(day + 2, per_hour, 1, during(day + 16 / 24, 1, 10.0))
    sources, targets = population(len(times), 20_000, seed=1)
    first = np.searchsorted(times, MONDAY + (day + 0.5) * DAY_SECONDS)
    times[first : first + count] += ahead
    return table_batch(source=sources, target=targets, time=times), first


def raised(alerts):
    return [alert for alert in alerts if alert["type"] == "changepoint"]


@pytest.mark.slow
@pytest.mark.parametrize(("day", "per_hour"), [(0, 4000), (9, 700)])
@pytest.mark.parametrize("count", [32, 100])
@pytest.mark.parametrize("ahead", [2 * HOUR, 12 * HOUR, 5 * DAY_SECONDS, YEAR_SECONDS])
def test_a_run_of_fast_timestamps_is_no_collapse_and_hides_no_surge(day, per_hour, count, ahead):
    batch, _ = with_fast_clock(day, per_hour, count, ahead)
    (surge,) = raised(alerts_of(batch))
    assert surge["kind"] == "surge"
    assert 0 < seconds(surge["detected_time"]) - day * DAY_SECONDS - 16 * HOUR < 900


@pytest.mark.parametrize(("day", "per_hour"), [(0, 4000), (1, 4000), (9, 700)])
@pytest.mark.parametrize("ahead", [HOUR, 2 * HOUR, 12 * HOUR])
def test_the_earlier_time_is_followed_even_after_the_jump_was_believed(day, per_hour, ahead):
    """While the wrong time lasts it may raise an alert, since it cannot be told from the end of an outage."""
    count = per_hour // 2 + 350
    batch, first = with_fast_clock(day, per_hour, count, ahead)
    alerts = alerts_of(batch, signals="volume")
    (surge,) = [alert for alert in raised(alerts) if alert["detected_index"] > first + count]
    assert surge["kind"] == "surge"
    assert 0 < seconds(surge["detected_time"]) - day * DAY_SECONDS - 16 * HOUR < 900
    assert {alert["revises"] for alert in alerts if alert.get("ended")} == {alert["id"] for alert in raised(alerts)}


@pytest.mark.parametrize("count", [40, 700])
def test_batches_and_restarts_change_no_record_while_time_goes_back(count):
    batch, first = with_fast_clock(3, 700, count, 12 * HOUR)
    state = shard()
    start = 0
    for end in [*range(first, first + 2 * count + 100, 7 + count // 10), len(batch.events)]:
        state = restarted(feed(state, batch.events[start:end], [3]))
        start = end
    assert published(state) == published(feed(shard(), batch.events))


def test_a_real_outage_is_still_a_collapse():
    times = rhythmic_times(11, 700, 1, during(9.4, 6, 0.0))
    sources, targets = population(len(times), 20_000, seed=1)
    (collapse,) = raised(alerts_of(table_batch(source=sources, target=targets, time=times)))
    assert collapse["kind"] == "collapse"
    assert collapse["size"]["events"] < 20
    assert seconds(collapse["detected_time"]) < 9.4 * DAY_SECONDS + 7 * HOUR


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [12 * HOUR, YEAR_SECONDS])
def test_a_tick_from_the_future_hides_no_later_surge_or_silence(ahead):
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[rng.uniform(0, 3 * HOUR, 6 * HOUR), rng.uniform(2 * HOUR, 2.2 * HOUR, 4 * HOUR)])
    sources, targets = population(len(times), 20_000, seed=1)
    monitor = shiftwatch.Monitor()
    records = []
    for now in range(30, 3 * HOUR + 300, 30):
        own = slice(*np.searchsorted(times, [now - 30, now]))
        if own.stop > own.start:
            records += monitor.update({"source": sources[own], "target": targets[own], "time": MONDAY + times[own]})
        if now == HOUR:
            monitor.tick(MONDAY + now + ahead)
        records += monitor.tick(MONDAY + now)
    surge, silence = raised(records)
    assert surge["kind"] == "surge"
    assert 2 * HOUR < seconds(surge["detected_time"]) < 2 * HOUR + 300
    assert silence["summary"].startswith("The feed has gone silent")
    assert seconds(silence["detected_time"]) <= 3 * HOUR + 120
