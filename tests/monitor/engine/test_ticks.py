"""Ticks: silences, endings by the clock, and their replay."""

import json
from itertools import pairwise

import numpy as np
import pytest

import shiftwatch
from benchmarks.traffic import MONDAY, population, with_account
from shiftwatch.connectors.kafka.ticks import TopicTicks
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, NO_TIME, SECOND
from tests.support.commands import of_type
from tests.support.monitor import shard, table_batch
from tests.support.streams import published

HOUR = HOUR_SECONDS


def steady(start, end, per_second=10.0, seed=0):
    """Seconds from `MONDAY`."""
    rng = np.random.default_rng(seed)
    return np.sort(rng.uniform(start, end, rng.poisson(per_second * (end - start))))


def batches(streams, start, end, skew=0, step=None, delay=None, every=5, star=None):
    """What a live source gives: the events up to `start` at once, and then a tick every few seconds.

    `streams` has each stream's times. `delay` turns those into the times of arrival.
    """
    times = np.concatenate(list(streams.values()))
    names = np.repeat(list(streams), list(map(len, streams.values())))
    order = np.argsort(arrivals := delay(times) if delay else times, kind="stable")
    sources, targets = population(len(times), 20_000, seed=0)
    targets = with_account(targets, -1, *np.searchsorted(times[order], star), 0.3) if star else targets
    stamps = MONDAY + skew + (times[order] // step * step if step else times[order].round(3))
    events = table_batch(source=sources, target=targets, time=stamps, stream=names[order]).events
    ticks = np.arange(start, end, every)
    bounds = pairwise([0, *np.searchsorted(arrivals[order], ticks)])
    return [
        Batch(events[a:b], tick=Tick((MONDAY + now) * SECOND, (MONDAY + now - every) * SECOND))
        for now, (a, b) in zip(ticks.tolist(), bounds, strict=True)
    ]


def alerts(feed, **settings):
    """Each alert, with `at`: the seconds from `MONDAY` of the tick that followed it."""
    state, found = shard(**settings), []
    for batch in feed:
        lines = state.apply(batch, dead_letters=False).lines
        found += [json.loads(line.text) | {"at": batch.tick.time // SECOND - MONDAY} for line in lines]
    return [record for record in found if record["type"] != "segment"]


@pytest.mark.parametrize("history", [30, 3 * HOUR])
@pytest.mark.parametrize("options", [{}, {"step": 1}, {"step": 60}, {"skew": -45}, {"skew": 45}], ids=str)
def test_a_silent_feed_is_one_alert_that_ends_when_the_feed_is_back(history, options):
    stop = history + 150
    feed = batches({"a": np.r_[steady(0, stop), steady(stop + 900, stop + 1500)]}, history, stop + 1500, **options)
    silent, back = alerts(feed)
    assert silent["summary"].startswith("The feed has gone silent")
    assert (stop + 55 <= silent["at"] <= stop + 70, stop + 900 <= back["at"] <= stop + 905) == (True, True)
    assert (back["revises"], back["ended"], back["closes_incident"]) == (silent["id"], True, True)


def test_a_feed_with_a_wrong_zone_is_live_once_it_has_kept_pace():
    (silent,) = alerts(batches({"a": steady(0, 900)}, 0, 1200, skew=-5 * HOUR))
    assert 955 <= silent["at"] <= 965


@pytest.mark.parametrize("error", [-40, 7200, -7200])
def test_one_wrong_timestamp_just_before_the_silence_does_not_hide_it(error):
    times = steady(0, 600)
    wrong = error * (np.arange(len(times)) == len(times) - 3)
    (silent,) = alerts(batches({"a": times + wrong}, 300, 900, delay=lambda stamps: stamps - wrong))
    assert 655 <= silent["at"] <= 670


def test_a_feed_that_stumbles_for_seconds_and_stops_is_silent():
    (silent,) = alerts(batches({"a": np.r_[steady(0, 600), steady(600, 620, 1)]}, 300, 900))
    assert 670 <= silent["at"] <= 690


def test_a_run_of_fast_timestamps_on_a_live_feed_moves_no_clock():
    times = steady(0, 1800)
    wrong = 7200 * ((times > 900) & (times < 905))
    (silent,) = alerts(batches({"a": times + wrong}, 600, 2000, delay=lambda stamps: stamps - wrong))
    assert (1855 <= silent["at"] <= 1870, silent["time"][11:15]) == (True, "00:2")


def test_a_replay_of_history_is_never_silent_and_its_ticks_are_not_journalled():
    feed = batches({"a": steady(0, 300)}, 0, 2000, skew=-DAY_SECONDS)
    assert alerts(feed) == []
    state = shard()
    for batch in feed[:-1]:
        state.apply(batch, dead_letters=False)
    state.saved()
    state.apply(feed[-1], dead_letters=False)
    assert not state.dirty


def test_time_in_which_the_source_was_not_watched_is_no_silence():
    feed = batches({"a": steady(0, 300)}, 0, 2000)
    resumed = feed[300].tick
    (silent,) = alerts([*feed[:62], Batch(tick=resumed._replace(since=resumed.time)), *feed[301:]])
    assert silent["at"] == 1560


@pytest.mark.slow
@pytest.mark.parametrize("per_second", [0.02, 0.3, 3])
def test_a_steady_feed_is_never_silent(per_second):
    assert alerts(batches({"a": steady(0, 12 * HOUR, per_second)}, HOUR, 12 * HOUR, every=20)) == []


def test_a_collector_that_sends_every_five_minutes_is_soon_known():
    feed = batches({"a": steady(0, 3 * HOUR, 5)}, 0, 3 * HOUR, delay=lambda times: (times // 300 + 1) * 300 - 1)
    assert all(alert["at"] <= 900 for alert in alerts(feed))


def test_a_feed_that_stops_every_night_is_not_silent_at_night_but_is_by_day():
    days = [steady(day * DAY_SECONDS + 9 * HOUR, day * DAY_SECONDS + 17 * HOUR, 0.5, day) for day in range(5)]
    times = np.concatenate(days)
    times = times[times < (stop := 4 * DAY_SECONDS + 12 * HOUR)]
    feed = batches({"a": times}, start := 3 * DAY_SECONDS + 16 * HOUR, stop + HOUR, every=30)
    (silent,) = (alert for alert in alerts(feed, signals="volume") if alert["at"] > start)
    assert stop < silent["at"] < stop + 200


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("others", [0, 2])
def test_a_hashtag_that_dies_down_is_no_news(others, seed):
    dying = np.r_[steady(0, 2 * HOUR, 2, seed), 2 * HOUR + np.random.default_rng(seed).exponential(300, 600)]
    feed = batches({"tag": dying, "rest": steady(0, 6 * HOUR, others)}, 2 * HOUR - 60, 6 * HOUR, every=30)
    assert not [alert for alert in alerts(feed) if "silent" in alert["summary"]]


def test_one_stream_that_stops_is_named_but_not_a_short_lived_one():
    streams = {"old": steady(0, 2 * HOUR, 3), "brief": steady(6600, 2 * HOUR, 5), "rest": steady(0, 7800, 3, seed=1)}
    (silent,) = alerts(batches(streams, 7000, 7800))
    assert (silent["stream"], silent["at"] <= 7270) == ("old", True)
    assert "while others go on" in silent["summary"]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "per_second"), [(8, 1.5), (400, 0.01)])
@pytest.mark.parametrize("forget_after", [None, "0.2h"])
def test_a_whole_source_that_stops_is_one_alert(count, per_second, forget_after):
    streams = {f"s{k}": np.r_[steady(0, 5000, per_second, k), steady(6000, 6600, per_second, k)] for k in range(count)}
    silent, back = alerts(batches(streams, 4900, 6600, every=10), forget_after=forget_after)
    assert (silent["at"] <= 5080, 6000 < back["at"] <= 6010, back["revises"]) == (True, True, silent["id"])


def test_only_the_partition_that_speaks_reports_the_source_and_none_while_others_go_on():
    def ticked(**fields):
        feed = batches({"a": steady(0, 300)}, 0, 600)
        return alerts(
            [Batch(b.events, tick=b.tick._replace(**{k: f(b.tick) for k, f in fields.items()})) for b in feed]
        )

    assert len(ticked()) == 1
    assert ticked(speaks=lambda _: False) == ticked(others_heard=lambda tick: tick.time) == []


def test_a_partition_ticks_once_it_is_read_to_its_end_and_one_partition_speaks():
    ticks = TopicTicks()
    ticks.note_ends({0: 900, 1: 10, 2: 20}, 0)
    ticks.note_ends({0: 900, 1: 15, 2: 30}, 5 * SECOND)
    assert ticks.take(1, [1], {1: 14}) is None
    found = [ticks.take(p, [p], {0: 900, 1: 15, 2: 30}) for p in (0, 1, 2, 2)]
    assert [tick and tick.speaks for tick in found] == [False, False, True, None]
    assert found[0] == Tick(5 * SECOND, 5 * SECOND, 5 * SECOND, False)
    ticks.note_ends({0: 900, 1: 15, 2: 30}, 10 * SECOND)
    assert ticks.take(3, [0, 1, 2], {0: 900, 1: 15, 2: 30}).others_heard == NO_TIME


def eventful_feed():
    """A surge with a take-off in it, and then nothing for four hours."""
    times = np.sort(
        np.r_[steady(0, 5 * HOUR, 0.5), steady(5 * HOUR - 600, 5 * HOUR, 6), steady(9 * HOUR, 10 * HOUR, 0.5)]
    )
    streams = {"a": times, "b": steady(0, 4 * HOUR, 0.2)}
    return batches(streams, 4 * HOUR - 600, 10 * HOUR, every=30, star=(5 * HOUR - 300, 5 * HOUR))


def test_open_alerts_end_on_ticks():
    found = alerts(eventful_feed(), signals="account,volume")
    during = [alert for alert in found if alert.get("ended") and 5 * HOUR < alert["at"] < 9 * HOUR]
    assert sorted(alert["summary"][:12] for alert in during) == ["The run on -", "The surge is"]
    assert not any("collapse" in alert["summary"] for alert in found)
    assert all(alert["time"] <= alert["detected_time"] for alert in found)


@pytest.mark.slow
@pytest.mark.parametrize("forget_after", [None, "2h"])
def test_a_journal_or_a_snapshot_with_ticks_gives_the_same_records(forget_after):
    feed, whole, stored = eventful_feed(), shard(forget_after=forget_after), []
    for batch in feed:
        whole.apply(batch, dead_letters=False)
    for turn, start in enumerate(range(0, len(feed), 47)):
        (state := shard(forget_after=forget_after)).restore(stored)
        assert not state.fresh
        for batch in feed[start : start + 47]:
            state.apply(Batch(batch.events[:3]), dead_letters=False)
            state.apply(Batch(batch.events[3:], tick=batch.tick), dead_letters=False)
        stored = [state.snapshot()()] if turn % 3 == 2 else [*stored, state.journal_entry()]
    assert published(state) == published(whole)
    assert any("silent" in alert["summary"] for alert in of_type(published(whole), "changepoint"))


def test_the_library_ticks_and_keeps_its_ticks_when_saved():
    times, monitor = MONDAY + steady(0, 600), shiftwatch.Monitor()
    monitor.update({"source": np.arange(len(times)), "target": np.arange(len(times)) % 50, "time": times})
    assert monitor.tick(MONDAY + 630) == []
    monitor.save("monitor")
    (silent,) = (monitor := shiftwatch.Monitor.load("monitor")).tick("2024-01-01T00:11:30Z")
    assert silent["detected_time"] == "2024-01-01T00:11:30Z"
    assert monitor.tick(MONDAY) == monitor.tick(np.datetime64("2024-01-01T00:20")) == []
    (back,) = monitor.update({"source": "a", "target": "b", "time": MONDAY + 1201})
    assert back["revises"] == silent["id"]
    with pytest.raises(ValueError, match="soon"):
        monitor.tick("soon")


@pytest.mark.parametrize("stopped_for", [100, 170, 900])
def test_a_tick_in_the_middle_of_a_backlog_hides_no_surge(stopped_for):
    back = 2 * HOUR + stopped_for
    times = np.sort(np.r_[steady(0, back + 300, 3), steady(2 * HOUR + 10, back - 10, 12, seed=1)])
    feed = batches({"a": times}, 2 * HOUR - 600, back + 300)
    now = feed[120 + stopped_for // 5].tick.time
    first, *backlog = (batch.events for batch in feed[121 : 121 + stopped_for // 5])
    resumed = [Batch(first, tick=Tick(now, now)), *(Batch(events, tick=Tick(now, now)) for events in backlog)]
    found = alerts([*feed[:121], *resumed, *feed[121 + stopped_for // 5 :]], signals="volume")
    assert [alert["kind"] for alert in of_type(found, "changepoint")] == ["surge"]
