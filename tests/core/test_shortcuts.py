"""What is done a quick way, against the plain way."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.traffic import population, with_account
from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.accumulate import sums_before
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.native import text
from shiftwatch.core.native.arrays import count_by_first_appearance, count_distinct, most_common
from shiftwatch.core.signals.model import edge_kernel
from shiftwatch.core.signals.volume import baseline
from shiftwatch.core.signals.volume.clock import CLOCK


@given(st.lists(st.integers(0, 9) | st.integers(0, 2**31 - 1)), st.integers(0, 30))
def test_ids_are_counted_in_order_of_appearance(ids, cut):
    array, before, after = np.array(ids, np.int32), Counter(ids[:cut]), Counter(ids[cut:])
    found = count_by_first_appearance(array, cut).tolist()
    assert list(found) == [(node, before[node], after[node]) for node in dict.fromkeys(ids)]
    assert list(most_common(array, 3)) == Counter(ids).most_common(3)
    assert count_distinct(array) == len(set(ids))


@given(st.lists(st.tuples(st.binary(max_size=20), st.binary(max_size=20))))
def test_texts_are_interleaved_whole(pairs):
    def packed(pieces):
        return np.frombuffer(b"".join(pieces), np.uint8).copy(), np.cumsum([0, *map(len, pieces)])

    found = text.interleaved(*packed([a for a, _ in pairs]), *packed([b for _, b in pairs]))
    assert all(map(np.array_equal, found, packed([piece for pair in pairs for piece in pair])))


def test_a_run_of_edges_adds_the_sums_of_its_logarithms():
    choices = Network(True).add(*population(30_000, 2000, 0))[1]
    for start in (50, 1000, 29_950):
        run = choices[start : start + 50]
        row = sums_before(np.array([50]), np.zeros((1, sums.width(2))), 51, run)[0]
        for side in range(2):
            degrees = run.degrees[run.degrees[:, side] >= 0, side, None]
            mean = run.means[run.degrees[:, side] >= 0, side].mean(dtype=float)
            plain = np.log((degrees + sums.OFFSETS) / (degrees + 1) * (mean + 1) / (mean + sums.OFFSETS)).sum(axis=0)
            error = 1e-3 if degrees.max() >= sums.EXACT else 1e-10
            assert row[sums.COUNTS + sums.POINTS * side :][: sums.POINTS] == pytest.approx(plain, abs=error)


@pytest.mark.parametrize(("limit", "least"), [(10.0, 0.2), (35.0, 0.5)])
@pytest.mark.parametrize("accounts", [300, 20_000, 500_000])
def test_the_scans_quick_look_spares_most_tests_and_none_that_would_alarm(accounts, limit, least):
    sources, targets = population(40_000, accounts, 1)
    history = EdgeHistory(Network(True).add(sources, with_account(targets, 999_999, 30_000, 33_000, 0.2))[1])
    rows, spared, alarms = history.rows(np.arange(0, 40_001, edge_kernel.BLOCK)), [], 0
    for end in range(200, 800, 7):
        for signal in range(3):
            whole, place = sums.best(rows, 100, end, signal, 24.0)
            for cut in end - edge_kernel.LOOK_BACKS[:14]:
                parts = sum(sums.best(rows, a, b, signal, place)[0] for a, b in ((100, cut), (cut, end)))
                spared.append(edge_kernel._surely_below(rows, 100, cut, end, signal, place, limit))
                alarms += (alarm := 2 * (parts - whole) > limit)
                assert not (alarm and spared[-1])
    assert alarms
    assert np.mean(spared) > least


@pytest.mark.parametrize("age", [24, 75, 9 * 24, 14 * 24, 700, 2017])
def test_what_is_usual_is_the_median_of_earlier_days_and_weeks(age):
    past, hours = (
        np.random.default_rng(age).random((age, 7), np.float32),
        np.zeros(baseline.HOURS, baseline.HOUR_ROW),
    )
    for then, row in enumerate(past):
        hours[then % baseline.HOURS] = row[:3], row[3:6], row[6], row[6], 0, False
    (clock := np.zeros(1, CLOCK))["minute"] = 60 * age
    baseline.set_from_earlier_days(clock[0], hours)
    days, weeks = (range(age - period, -1, -period)[:most] for period, most in ((24, 14), (168, 4)))
    daily, weekly = ([past[max(then - 1, 0) : then + 2, 4].min() for then in own] for own in (days, weeks))
    assert clock[0]["low"][1] == pytest.approx(min([np.median(daily), *sorted(weekly)[len(weekly) // 2 :][:1]]))
    assert clock[0]["usual"] == pytest.approx(np.median(past[weeks if len(weeks) > 2 else days, 6]) / 60)
