"""Which alerts are warnings: rarity, repeats, muting, and the quota of many streams."""

from functools import cache

import numpy as np
import pytest

import shiftwatch
from benchmarks.rarity import alerts_per_period, bursty_stream
from benchmarks.traffic import MONDAY, population, with_account
from shiftwatch.core.units import DAY_SECONDS
from tests.support.commands import of_type
from tests.support.monitor import alerts_of, shard, table_batch
from tests.support.streams import feed, published, restarted
from tests.support.traffic import NEW, SOURCES, TARGETS, heard, said


def warned(records):
    """The ids of the changepoints that were or became warnings."""
    return {record.get("revises", record["id"]) for record in records if record.get("severity") == "warning"}


@cache
def bursty():
    return bursty_stream(days=240, per_hour=170, surges=2, bursts=4, seed=11)


@pytest.mark.slow
def test_alerts_rarer_than_a_period_come_about_once_in_it_and_revisions_keep_the_kind_and_the_warning():
    records, latest = alerts_of(table_batch(**bursty())), {}
    ratios = alerts_per_period(records, 240)
    assert all(0.5 <= ratio <= 2 for ratio in ratios.values()), ratios
    for record in records:
        earlier = latest.get(own := record.get("revises", record["id"]), record)
        assert record["kind"] == earlier["kind"]
        assert (earlier["severity"], record["severity"]) != ("warning", "info")
        latest[own] = record
    assert 0 < len(warned(records)) < len(latest) / 4


def test_the_threshold_sets_the_pace_of_warnings():
    records = alerts_of(
        table_batch(**{name: cells[:400_000] for name, cells in bursty().items()}), notify_rarer_than="3d"
    )
    assert 0.5 <= len(warned(records)) * 3 * DAY_SECONDS / (bursty()["time"][400_000] - MONDAY) <= 2
    assert {record["incident"] for record in heard(records)} == {
        record["incident"] for record in records if record["severity"] == "warning"
    }


def mailings(*sizes):
    """A sender that floods once for each size, far apart."""
    sources, targets = population(40_000 * (len(sizes) + 1), 20_000, 0)
    for turn, size in enumerate(sizes, 1):
        sources = with_account(sources, NEW, 40_000 * turn, 40_000 * turn + 2 * size, 0.5)
    return table_batch(source=sources, target=targets, time=MONDAY + 10.0 * np.arange(len(sources)))


def test_a_repeat_says_so_and_is_info_until_it_is_clearly_larger():
    records = alerts_of(mailings(300, 330, 1500), signals="account")
    first, second, third = of_type(records, "changepoint")
    assert "before" not in first["summary"]
    assert "It has done this once before, on 2024-01-05, with " in second["summary"]
    assert "It has done this twice before, last on 2024-01-10, with up to " in third["summary"]
    assert (third["severity"], warned(records)) == ("info", {first["id"], third["id"]})


def test_the_memory_of_repeats_survives_a_restart_and_the_forgetting_of_the_account():
    events = mailings(300, 330).events
    state = restarted(feed(shard(forget_after="2d"), events[:70_000]), forget_after="2d")
    *_, repeat = of_type(published(feed(state, events[70_000:])), "changepoint")
    assert (repeat["severity"], "once before" in repeat["summary"]) == ("info", True)


def test_a_muted_account_is_info_and_others_are_not():
    targets = with_account(with_account(TARGETS, NEW, 20_000, 21_000, 0.2), NEW + 1, 45_000, 47_000, 0.5)
    plain, muted = (said(targets=targets, signals="account", mute=mute) for mute in ([], [str(NEW)]))
    first, second = (record["id"] for record in of_type(plain, "changepoint"))
    assert (warned(plain), warned(muted)) == ({first, second}, {second})
    assert [record["id"] for record in of_type(muted, "changepoint")] == [first, second]


def test_the_library_takes_the_threshold_and_the_muted_names():
    edges = {"source": SOURCES, "target": with_account(TARGETS, NEW, 30_000, 33_000, 0.2)}
    options = [{}, {"mute": [str(NEW)]}, {"mute": str(NEW)}, {"notify_rarer_than": 10**9}]
    assert [bool(warned(shiftwatch.Monitor(**each).update(edges))) for each in options] == [True, False, False, False]


@cache
def hashtags(count, small=0, days=6):
    """Streams of 3,000 edges that each last a day and have one take-off, and `small` streams of one edge."""
    rng, parts = np.random.default_rng(count), []
    for number in range(count):
        sources, targets = population(3000, 5000, number)
        targets = with_account(targets, NEW, 2400, 2700, rng.uniform(0.3, 0.9))
        times = MONDAY + DAY_SECONDS * (rng.uniform(0, days - 1) + np.sort(rng.random(3000)))
        parts.append((sources, targets, times, np.full(3000, number)))
    ends = np.zeros(small, int)
    parts.append((ends, ends + 1, MONDAY + DAY_SECONDS * rng.uniform(0, days, small), count + np.arange(small)))
    sources, targets, times, streams = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(times)
    return table_batch(source=sources[order], target=targets[order], time=times[order], stream=streams[order])


def test_a_few_streams_are_each_judged_alone():
    assert len({record["stream"] for record in heard(alerts_of(hashtags(40), signals="account"))}) == 40


@pytest.mark.slow
def test_thousands_of_streams_warn_a_handful_of_times_a_day_whatever_the_batches_and_restarts():
    events = hashtags(150, small=2000).events
    whole = published(feed(shard(signals="account"), events))
    raised = [record for record in heard(whole) if not record.get("closes_incident")]
    assert len(of_type(whole, "changepoint")) >= 150
    assert 5 <= len({record["incident"] for record in raised}) <= 6 * 8
    journal = [feed(first := shard(signals="account"), events[:10]).snapshot()()]
    first.saved()
    (state := shard(signals="account")).restore([*journal, feed(first, events[10:90_000], [77]).journal_entry()])
    state = restarted(feed(state, events[90_000:300_000], [5]), signals="account")
    assert published(feed(state, events[300_000:])) == whole
