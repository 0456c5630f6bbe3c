import re
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

import shiftwatch
from benchmarks.online import alerts, watch
from benchmarks.traffic import MONDAY, population, rhythmic_times, with_account
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.core.stream.timing.watermark_kernel import WITNESSES
from tests.support.commands import of_type
from tests.support.monitor import alerts_of, shard, table_batch, texts
from tests.support.streams import feed, restarted
from tests.support.traffic import NEW, SOURCES, TARGETS, TIMES, during, heard, said, seconds, traffic


@pytest.mark.parametrize("accounts", [300, 5000, 500_000])
def test_discovering_a_population_is_no_change_live_or_afterwards(accounts):
    sources, targets = population(150_000, accounts, 2)
    assert alerts(watch((sources, targets), directed=True)) == []
    assert shiftwatch.detect({"source": sources, "target": targets})["changepoints"] == []


def even_choices(accounts, edges, seed):
    generator = np.random.default_rng(seed)
    return generator.integers(0, accounts, edges), generator.integers(accounts, accounts * 3 // 2, edges)


@pytest.mark.parametrize("seed", range(4))
def test_meeting_a_handful_of_accounts_is_no_change(seed):
    sources, targets = even_choices(20, 10_000, seed)
    records = shiftwatch.Monitor(signals=["model"]).update({"source": sources, "target": targets})
    assert of_type(records, "changepoint") == []


@pytest.mark.parametrize("seed", range(4))
def test_discovery_neither_hides_a_later_change_nor_gives_it_its_date(seed):
    sources, targets = even_choices(500, 9000, seed)
    targets[6000::2] = 500
    records = shiftwatch.Monitor(signals=["model"]).update({"source": sources, "target": targets})
    assert of_type(records, "changepoint")[0]["index"] == pytest.approx(6000, abs=300)


def test_joining_a_network_midway_is_no_change():
    sources, targets = simulate_directed([DirectedPhase(400_000)], 3)
    assert alerts(watch((sources[250_000:], targets[250_000:]), directed=True)) == []


def test_a_take_off_is_named_early_with_true_figures_and_then_ends():
    targets = with_account(TARGETS, NEW, 30_000, 33_000, 0.2)
    alert, *_, end = said(targets=targets, signals="account")
    own = np.flatnonzero(targets[: alert["detected_index"]] == NEW)
    own = own[own >= alert["index"]]
    assert 30_000 <= alert["index"] < alert["detected_index"] < 30_300
    assert alert["summary"].startswith(
        f"{NEW} is taking off: {len(own)} edges from {len(set(SOURCES[own]))} accounts in "
    )
    assert (end["revises"], end["ended"], end["withdrawn"], end["closes_incident"]) == (alert["id"], True, False, True)
    minutes, edges = map(int, re.search(r"It lasted (\d+) minutes: (\d+) edges", end["summary"]).groups())
    assert (minutes, edges) == pytest.approx((50, (targets == NEW).sum()), rel=0.03)


def test_one_happening_is_one_incident_that_is_resolved_once():
    phases = [DirectedPhase(30_000), DirectedPhase(4000, target_share=0.4), DirectedPhase(26_000)]
    records = said(*simulate_directed(phases, 0))
    assert [record["kind"] for record in of_type(records, "changepoint")] == ["take-off"]
    assert len({record["incident"] for record in records}) == 1
    assert not any(record.get("withdrawn") for record in records)
    *raised, last = (record.get("closes_incident", False) for record in heard(records))
    assert (set(raised), last) == ({False}, True)


def test_a_larger_take_off_is_rarer():
    rarities = [
        said(targets=with_account(TARGETS, NEW, 30_000, 31_000, share), signals="account")[-1]["rarity"]
        for share in (0.06, 0.3)
    ]
    assert rarities[0]["events"] < rarities[1]["events"] == pytest.approx(rarities[1]["seconds"], rel=0.1)


def test_a_mass_mail_is_one_act_but_the_same_edges_one_by_one_are_a_flood():
    sources, times = with_account(SOURCES, NEW, 30_000, 30_600, 1), TIMES.copy()
    assert said(sources)[0]["summary"].startswith(f"{NEW} is flooding")
    times[30_000:30_600] = times[30_000]
    assert said(sources, times=times) == []


def test_a_flood_on_one_account_names_it():
    sources, targets = (with_account(ends, NEW + k, 30_000, 32_000, 0.2) for k, ends in enumerate((SOURCES, TARGETS)))
    summaries = [alert["summary"] for alert in said(sources, targets, signals="account")]
    assert len(summaries) > 1
    assert all(f"edges to {NEW + 1}" in summary for summary in summaries)


def test_one_sender_repeating_itself_is_no_crowd():
    sources, targets = (with_account(ends, NEW + k, 30_000, 32_000, 0.2) for k, ends in enumerate((SOURCES, TARGETS)))
    assert [a["drivers"][0]["role"] for a in of_type(said(sources, targets, signals="account"), "changepoint")] == [
        "source"
    ]


def test_a_large_account_that_goes_silent_is_named_and_its_return_ends_that():
    sources = with_account(with_account(SOURCES, NEW, 0, 35_000, 0.05), NEW, 48_000, 60_000, 0.05)
    alert, end = said(sources, signals="account")
    assert alert["summary"].startswith(f"{NEW} has gone silent: no edge from it in ")
    assert (alert["index"], end["ended"]) == (pytest.approx(35_000, abs=100), True)


def test_half_a_percent_of_ten_million_edges_is_named_within_20000():
    sources, targets = simulate_directed([DirectedPhase(10_000_000)], 4)
    new = int(max(sources.max(), targets.max())) + 1
    found = alerts(watch((sources, with_account(targets, new, 9_900_000, 10_000_000, 0.005)), directed=True))
    (alert,) = (alert for alert in found if signal_of(alert.finding.signals).name == "account")
    assert alert.finding.drivers[0].node == new
    assert 9_900_000 < alert.now.index <= 9_920_000


def test_days_nights_and_weekends_are_no_news():
    assert said(*traffic(np.ones_like, days=30)) == []


@pytest.mark.parametrize(
    ("day", "factor", "words"),
    [(15.6, 4, "Traffic is surging"), (15.1, 9, "Traffic is surging"), (15.5, 0.05, "Traffic has collapsed")],
)
def test_a_rush_or_a_collapse_is_raised_within_the_hour_and_ends(day, factor, words):
    sources, targets, times = traffic(during(day, 3, factor))
    alert, *_, end = said(sources, targets, times)
    assert (alert["signals"], alert["summary"].partition(":")[0]) == (["volume"], words)
    # By the watermark, which without ticks is eight edges behind.
    assert 0 < times[alert["detected_index"] - WITNESSES] - MONDAY - day * 86_400 < 3600
    assert (end["ended"], end["closes_incident"]) == (True, True)
    assert re.search(r"It lasted [34] hours", end["summary"])
    assert alerts_of(table_batch(source=sources, target=targets)) == []


@pytest.mark.parametrize("minute", [17, 40, 300])
def test_a_young_busy_stream_reports_each_goal_within_two_minutes(minute):
    goals = (minute, minute + 35)
    rates = np.full(minute + 70, 400)
    for goal in goals:
        rates[goal : goal + 4] *= [6, 5, 3, 2]
    found = of_type(said(*by_minute(rates, minute)), "changepoint")
    assert [(alert["kind"], alert["severity"]) for alert in found] == [("surge", "warning")] * 2
    assert all(0 < seconds(alert["detected_time"]) - 60 * goal <= 120 for alert, goal in zip(found, goals, strict=True))


def by_minute(rates, seed):
    rng = np.random.default_rng(seed)
    starts = np.repeat(60.0 * np.arange(len(rates)), rng.poisson(rates))
    times = MONDAY + np.sort(starts + 60 * rng.random(len(starts)))
    return (*population(len(times), 200_000, 0), times)


@pytest.mark.parametrize(("factor", "minutes"), [(2, 1), (3, 1), (10, 90)])
def test_a_first_morning_does_not_warn(factor, minutes):
    rates = 30 * np.interp(np.arange(14 * 60), [9 * 60, 9 * 60 + minutes], [1, factor])
    assert heard(said(*by_minute(rates, 0), signals="volume")) == []


def test_one_empty_minute_is_no_collapse_but_five_are():
    rates = np.full(5 * 60, 240)
    rates[200] = 0
    assert said(*by_minute(rates, 0), signals="volume") == []
    rates[200:205] = 0
    assert said(*by_minute(rates, 0), signals="volume")[0]["kind"] == "collapse"


def test_the_day_after_a_holiday_is_no_surge():
    assert said(*traffic(during(16, 24, 0.4), days=20)) == []


def test_a_stray_time_stamp_is_no_rush_or_collapse():
    sources, targets, times = traffic(np.ones_like, days=10)
    times[[20_000, 40_000]] += [400 * 86_400, -400 * 86_400]
    assert said(sources, targets, times) == []


@cache
def eventful():
    sources, targets, times = traffic(lambda days: during(8.6, 2, 12)(days) * during(9.5, 3, 0.05)(days), days=11)
    sources = with_account(with_account(sources, NEW, 0, 30_000, 0.05), NEW + 1, 20_000, 21_000, 0.3)
    return table_batch(source=sources, target=with_account(targets, NEW + 2, 50_000, 54_000, 0.1), time=times).events


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_batches_and_restarts_change_no_record_of_any_signal(seed):
    (whole := shard()).apply(Batch(eventful()), dead_letters=False)
    assert all(word in "".join(texts(whole)) for word in ("taking off", "flooding", "silent", "surging", "collapsed"))
    state, published = shard(), []
    for start, end in pairwise([0, *sorted(np.random.default_rng(seed).integers(0, len(eventful()), 25)), None]):
        state.apply(Batch(eventful()[start:end]), dead_letters=False)
        published += texts(state)
        stored, state = state.snapshot()(), shard()
        state.restore([stored])
    assert published == texts(whole)


@pytest.mark.slow
def test_a_week_of_a_firehose_disturbs_people_a_few_times_a_day():
    times, rng = rhythmic_times(7, 18_000, 5), np.random.default_rng(5)
    sources, targets = population(len(times), 300_000, 5)
    for k, start in enumerate(rng.integers(0, len(times), 3000)):
        share = min(0.01 * (1 + rng.pareto(1.5)), 0.7)
        ends = targets if k % 4 else sources
        ends[start : start + 1500][rng.random(len(ends[start : start + 1500])) < share] = NEW + k
    records = said(sources, targets, times, signals="account,volume")
    days = [record["detected_time"][:10] for record in heard(records) if not record.get("closes_incident")]
    assert len(of_type(records, "changepoint")) > 40
    assert 1 <= len(days) <= 21
    assert max(map(days.count, days)) <= 6


def test_only_a_warning_disturbs_people_and_a_much_rarer_one_in_its_incident_does_again():
    alert = said(targets=with_account(TARGETS, NEW, 30_000, 33_000, 0.2), signals="account")[0]
    series = [
        alert | {"id": str(hours), "severity": severity, "rarity": {"events": hours, "seconds": 3600 * hours}}
        for hours, severity in ((2, "info"), (30, "warning"), (40, "warning"), (900, "warning"), (90_000, "info"))
    ]
    assert [record["id"] for record in heard(series)] == ["30", "900"]


def test_a_young_stream_has_small_tables_and_none_for_time_until_it_has_timestamps():
    sources, targets = np.random.default_rng(0).integers(0, 1000, (2, 2500))
    state = feed(shard(), table_batch(source=sources, target=targets).events)
    others = state.streams["default"].detectors.others
    busy = np.count_nonzero(np.bincount(targets) > 2)
    assert busy <= len(others["targets"].slots) <= 1.2 * busy
    assert (len(others["volume"].state.bins), len(others["group"].crowds.tables.links)) == (0, 0)
    state = feed(restarted(state), table_batch(source=sources, target=targets, time=TIMES[:2500]).events)
    detectors = state.streams["default"].detectors
    assert (detectors.others["group"].crowds.first_index, detectors.failures) == (2500, {})
    assert detectors.others["volume"].clock["first_index"] == 2500 + WITNESSES - 1
