"""An incident is one happening, with one start, one end, and figures that agree."""

import re
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.rarity import bursty_stream
from benchmarks.traffic import MONDAY, population, with_account
from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS
from tests.support.commands import of_type
from tests.support.monitor import alerts_of, table_batch
from tests.support.traffic import NEW, SOURCES, TARGETS, during, heard, said, seconds, traffic


def test_a_take_off_has_its_kind_its_size_and_its_end():
    targets = with_account(TARGETS, NEW, 30_000, 33_000, 0.2)
    alert, *_, end = said(targets=targets)
    own = np.flatnonzero(targets == NEW)
    assert (alert["kind"], alert["severity"], "end_time" in alert) == ("take-off", "warning", False)
    assert end["size"] == {"events": len(own), "expected": 0, "accounts": len(set(SOURCES[own]))}
    assert seconds(end["end_time"]) == own[-1] < seconds(end["detected_time"])


@pytest.mark.parametrize(("factor", "kind"), [(6, "surge"), (0.05, "collapse")])
def test_a_change_in_volume_has_its_kind_its_size_and_its_end(factor, kind):
    sources, targets, times = traffic(during(15.5, 3, factor))
    alert, *_, end = said(sources, targets, times)
    start, stop = 15.5 * DAY_SECONDS, 15.5 * DAY_SECONDS + 3 * HOUR_SECONDS
    events = np.count_nonzero((start <= times - MONDAY) & (times - MONDAY < stop))
    assert (alert["kind"], seconds(end["end_time"])) == (kind, pytest.approx(stop, abs=600))
    assert end["size"]["events"] == pytest.approx(events, rel=0.05, abs=40)
    assert end["size"]["expected"] == pytest.approx(events / factor, rel=0.3)


def test_the_size_of_a_take_off_that_goes_on_is_kept_up_to_date():
    targets = with_account(TARGETS, NEW, 40_000, 60_000, 0.2)
    *_, latest = records = said(targets=targets)
    assert (latest["size"]["events"] > (targets == NEW).sum() / 4, len(records) <= 6) == (True, True)


def test_a_rush_that_keeps_growing_is_one_alert_with_one_end():
    steps = [during(15.5 + hours / 24, 3 - hours, 4) for hours in (0, 1, 2)]
    alert, *revisions = said(*traffic(lambda days: np.prod([step(days) for step in steps], axis=0)), signals="volume")
    assert {revision["revises"] for revision in revisions} == {alert["id"]}
    assert [revision["ended"] for revision in revisions] == [False] * (len(revisions) - 1) + [True]
    assert len(revisions) > 1


def test_sizes_only_grow_and_match_the_summary_and_each_alert_ends_once():
    stream, records = bursty_stream(days=60, per_hour=250, surges=3, bursts=6, seed=5), {}
    for record in alerts_of(table_batch(**stream), signals="account,volume"):
        records.setdefault(record.get("revises", record["id"]), []).append(record)
        assert f"{record['size']['events']:,} edge" in record["summary"]
    assert len(records) > 30
    for own in records.values():
        assert not any(record.get("ended") for record in own[:-1])
        assert len({record["time"] for record in own}) == 1
        assert all(before["size"]["events"] <= after["size"]["events"] for before, after in pairwise(own))
        assert all(before["rarity"]["events"] <= after["rarity"]["events"] for before, after in pairwise(own))
        assert not own[-1].get("ended") or own[-1]["time"] <= own[-1]["end_time"] <= own[-1]["detected_time"]


def test_overlapping_take_offs_of_different_accounts_are_different_incidents():
    targets = TARGETS
    for turn in range(4):
        targets = with_account(targets, NEW + turn, 30_000 + 1000 * turn, 31_500 + 1000 * turn, 0.2 + turn / 10, turn)
    assert len({alert["incident"] for alert in of_type(said(targets=targets, signals="account"), "changepoint")}) == 4


def test_a_take_off_shares_the_incident_of_the_surge_that_names_it():
    sources, targets, times = traffic(during(15.5, 3, 6))
    start, end = np.searchsorted(times - MONDAY, 15.5 * DAY_SECONDS + HOUR_SECONDS * np.array([0, 3]))
    records = said(sources, with_account(targets, NEW, start, end, 0.12), times)
    assert [alert["kind"] for alert in of_type(records, "changepoint")] == ["surge", "take-off"]
    assert len({record["incident"] for record in records}) == 1
    assert [record.get("closes_incident", False) for record in records] == [False] * (len(records) - 1) + [True]


def test_a_change_in_the_model_that_one_account_explains_is_that_accounts_alert():
    edges = simulate_directed([DirectedPhase(30_000), DirectedPhase(30_000, target_share=0.15)], 0)
    assert [alert["kind"] for alert in of_type(said(*edges), "changepoint")] == ["take-off"]
    assert [alert["kind"] for alert in of_type(said(*edges, signals="model"), "changepoint")] == ["rise"]


def test_an_incident_is_not_resolved_while_a_lasting_change_in_it_is_open():
    sources, targets = simulate_directed([DirectedPhase(60_000), DirectedPhase(40_000, alpha=0.55, beta=0.15)], 0)
    gaps = np.ones(100_000)
    gaps[60_000:75_000] = 0.1
    records = said(sources, targets, MONDAY + np.cumsum(gaps))
    assert {record["kind"] for record in records} == {"surge", "shift"}
    assert len({record["incident"] for record in records}) == 1
    assert any(record.get("ended") for record in records)
    assert heard(records)
    assert not any(record.get("closes_incident") for record in records)


def test_a_slow_change_is_a_rise_and_a_few_edges_in_weeks_are_nothing():
    sources, targets = population(30_000, 3000, 0)
    times = MONDAY + 1800.0 * np.arange(30_000)
    shapes = [(28_000, 0.08), (20_600, 0.08), (28_000, 0.015)]
    large, *small = (said(with_account(sources, NEW, 20_000, *shape), targets, times) for shape in shapes)
    assert (large[0]["kind"], small) == ("rise", [[], []])
    assert large[0]["summary"].startswith(f"{NEW} has been sending more")


def test_a_shift_in_draws_is_never_too_small_to_show():
    rng, count = np.random.default_rng(0), 60_000
    home = rng.integers(0, 20, count)
    away = (home + rng.integers(1, 20, count)) % 20
    # A sport with next to no draws has a few for a while. Later they become common.
    chance = np.select([np.arange(count) > 50_000, np.arange(count) // 3000 == 8], [0.2, 0.012], 0.0002)
    margins = np.where(rng.random(count) < chance, 0, np.sign((home - away) / 10 + rng.logistic(size=count)))
    scores = {"home_score": (margins > 0) * 1, "away_score": (margins < 0) * 1}
    alerts = of_type(alerts_of(table_batch(home=home, away=away, **scores)), "changepoint")
    (draws,) = (alert for alert in alerts if alert["signals"][0] == "draw")
    after, before = map(int, re.findall(r"(\d+)%", draws["summary"])[:2])
    assert (draws["kind"], draws["index"], after - before >= 4) == ("shift", pytest.approx(50_000, abs=200), True)
