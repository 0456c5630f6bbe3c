"""Feeds whose timestamps are late, wrong or coarse."""

import json

import numpy as np
import pytest

from benchmarks.field import feeds
from benchmarks.traffic import MONDAY, population, rhythmic_times, with_account
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, SECOND, YEAR_SECONDS
from tests.support.commands import of_type, parsed, run
from tests.support.monitor import alerts_of, shard, table_batch
from tests.support.streams import feed, published, restarted


def seconds(text):
    return parse_time(text) / SECOND


@pytest.mark.slow
@pytest.mark.parametrize("name", feeds.DISTURBANCES)
def test_what_is_planted_is_found_and_the_disturbance_is_not_taken_for_news(name):
    surge, take_off, others = feeds.score(name, per_hour=700, seed=1)
    assert (surge, take_off) == (True, True)
    assert len(others) <= feeds.DISTURBANCES[name].allowed, [alert["summary"] for alert in others]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["One sender in 7 is 5 hours ahead", "Pages of 20 minutes, newest first", "Hour timestamps"]
)
def test_batches_and_restarts_change_no_record_and_no_alert_comes_before_its_change(name):
    columns = feeds.disturbed(name)
    surge = int(np.flatnonzero(columns.pop("planted") == 1)[0])
    events = table_batch(**columns).events
    records, state, start = published(feed(shard(), events)), shard(), 0
    for end in [5, 2013, *range(surge + 7, surge + 3000, 233), len(events)]:
        state, start = restarted(feed(state, events[start:end], [3])), end
    assert published(state) == records
    alerts = [record for record in records if record["type"] != "segment"]
    assert alerts
    assert all(seconds(alert["time"]) <= seconds(alert["detected_time"]) for alert in alerts)


@pytest.mark.parametrize("hours", [1, 2, 6, 24])
def test_coarse_timestamps_on_a_steady_feed_are_no_news(hours):
    times = rhythmic_times(20, 300, 0) // (hours * HOUR_SECONDS) * hours * HOUR_SECONDS
    sources, targets = population(len(times), 30_000, seed=0)
    assert alerts_of(table_batch(source=sources, target=targets, time=times)) == []


def test_a_stray_timestamp_dates_no_alert():
    sources, targets = population(20_000, 5000, seed=0)
    times = MONDAY + np.arange(20_000.0)
    targets = with_account(targets, -1, 15_000, 16_000, 0.2)
    # The account's own edges are the strays, and so is the edge at which the alert is due.
    times[(targets == -1) | (np.arange(20_000) % 50 == 49)] += YEAR_SECONDS
    alerts = alerts_of(table_batch(source=sources, target=targets, time=times), signals="account")
    assert [alert["type"] for alert in alerts][:: len(alerts) - 1] == ["changepoint", "revision"]
    assert all(abs(seconds(alert["time"]) - MONDAY - 15_000) < 60 for alert in alerts)
    assert "2025-" not in json.dumps(alerts)
    assert "2024-12" not in json.dumps(alerts)


def test_a_burst_in_a_slow_stream_ends_within_hours():
    sources, targets = population(9000, 5000, seed=0)
    gaps = np.full(9000, 1200.0)
    gaps[8000:8300] = 5
    times = MONDAY + np.cumsum(gaps)
    batch = table_batch(source=sources, target=with_account(targets, -1, 8000, 8300, 0.7), time=times)
    endings = [alert for alert in alerts_of(batch, signals="account,volume") if alert.get("ended")]
    assert {ending["signals"][0] for ending in endings} == {"account", "volume"}
    assert all(seconds(ending["detected_time"]) < times[8310] + 3 * HOUR_SECONDS for ending in endings)


@pytest.mark.parametrize(("step", "same_target", "named"), [(60, False, True), (1, True, True), (1, False, False)])
def test_equal_timestamps_are_one_act_only_for_fine_stamps_and_different_targets(step, same_target, named):
    sources, targets = population(12_000, 5000, seed=0)
    gaps = np.full(12_000, 7)
    sources[10_000:10_400], gaps[10_001:10_400] = -1, 0
    targets[10_000:10_400] = 3 if same_target else np.arange(400)
    times = (MONDAY + np.cumsum(gaps)) // step * step
    alerts = alerts_of(table_batch(source=sources, target=targets, time=times), signals="account")
    assert any(alert["summary"].startswith("-1 is flooding") for alert in alerts) == named


def test_a_lasting_rise_becomes_usual_within_a_day_or_so():
    times = rhythmic_times(17, 300, 0, lambda days: np.where(days > 14.3, 4.0, 1.0))
    sources, targets = population(len(times), 30_000, seed=0)
    first, *_, last = alerts_of(table_batch(source=sources, target=targets, time=times), signals="volume")
    assert first["summary"].startswith("Traffic is surging")
    assert last["summary"].startswith("Traffic has stayed high")
    assert seconds(last["detected_time"]) < MONDAY + 15.5 * DAY_SECONDS


def league(strays):
    rng, count = np.random.default_rng(0), 3000
    home = rng.integers(0, 20, count)
    away = (home + rng.integers(1, 20, count)) % 20
    margins = np.rint((home - away) / 8 + rng.logistic(size=count)).astype(int)
    times = MONDAY + DAY_SECONDS * (np.arange(count) // 10 * 7)
    times[2950 : 2950 + len(strays)] += np.array(strays, int) * YEAR_SECONDS
    return table_batch(home=home, away=away, home_score=margins.clip(0), away_score=(-margins).clip(0), time=times)


@pytest.mark.parametrize("forget_after", [None, "2y"])
@pytest.mark.parametrize("strays", [[28, 28, 28], [-30, -30, -30], [1, -1, 1]])
def test_ratings_stand_up_to_stray_dates(strays, forget_after):
    def ratings(batch):
        (state := shard(forget_after=forget_after)).apply(Batch(batch.events), dead_letters=False)
        return state.streams["default"].open_segment()["ratings"]

    found, right = ratings(league(strays)), ratings(league([]))
    assert {team: own["value"] for team, own in found.items()} == pytest.approx(
        {team: own["value"] for team, own in right.items()}, abs=0.02
    )


def inspected(times):
    with open("edges.csv", "w") as file:
        file.write("source,target,time\n" + "".join(f"a{k},b,{time}\n" for k, time in enumerate(times)))
    (found,) = parsed(run("inspect", "edges.csv", "--json").stdout)
    return found["timing"][0], " ".join(found["doubts"])


def test_inspect_says_what_it_learnt_about_the_timestamps():
    rng = np.random.default_rng(0)
    times = MONDAY + np.cumsum(rng.integers(1, 20, 5000))
    tidy = {"stream": "default", "lateness_seconds": 0, "strays": 0, "newest_first": False, "replayed": None}
    assert inspected(times) == (tidy | {"resolution_seconds": 1}, "")
    assert "Stamps    to the second, in order, no strays" in run("inspect", "edges.csv").stdout
    assert inspected(times // 3600 * 3600) == (tidy | {"resolution_seconds": 3600}, "")
    assert 400 < inspected(times[np.argsort(times + rng.uniform(0, 600, 5000))])[0]["lateness_seconds"] < 800
    timing, doubts = inspected(times + 7200 * (np.arange(5000) % 10 == 0))
    assert (timing["strays"], "strays" in doubts) == (pytest.approx(500, abs=10), True)
    gaps = np.where(rng.random(5000) < 0.02, rng.pareto(0.7, 5000) * 100, 1).clip(1, 10**6).astype(int)
    assert inspected(MONDAY + np.cumsum(gaps)) == (tidy | {"resolution_seconds": 1}, "")
    timing, doubts = inspected(times[::-1])
    assert (timing["newest_first"], "newest first" in doubts) == (True, True)
    timing, doubts = inspected(np.r_[times[:3000], times[2000:]])
    assert (timing["replayed"]["events"], "looks replayed" in doubts) == (pytest.approx(1000, abs=10), True)


def test_local_times_are_converted_and_a_file_keeps_its_order_through_the_repeated_hour():
    clocks = [f"2024-10-27 {hour:02}:{minute:02}" for hour in (1, 2, 2) for minute in range(60)]
    with open("edges.csv", "w") as file:
        file.write("source,target,time\n" + "".join(f"a{k},b,{clock}\n" for k, clock in enumerate(clocks)))
    done = run("watch", "edges.csv", "--json", "--timezone", "Europe/Berlin")
    (segment,) = of_type(parsed(done.stdout), "segment")
    assert (segment["start_time"], segment["end_time"]) == ("2024-10-26T23:00:00Z", "2024-10-27T01:59:00Z")
    assert "sorted" not in done.stderr
    assert "no time zone Mars/Olympus" in run("watch", "edges.csv", "--timezone", "Mars/Olympus", status=2).stderr
