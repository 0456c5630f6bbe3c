from math import sqrt

import numpy as np
import pyarrow as pa
import pytest

from benchmarks import calibrate
from benchmarks.calibrate import league, run
from benchmarks.online import alerts, watch
from benchmarks.traffic import churning, rhythmic_times
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase
from shiftwatch.core.models.bradley_terry.simulate import MatchPhase, even_strengths, simulate_matches

SCENARIOS = {scenario.name: scenario for scenario in calibrate.scenarios()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "phase", [TreePhase(100_000, -0.5), DirectedPhase(100_000), league(100_000, 4), calibrate.uneven(100_000)]
)
def test_false_alarms_keep_to_the_budget(phase):
    count = sum(calibrate.false_alarms(phase, 10_000, seed) for seed in range(6))
    assert 0.2 * 60 <= count <= 1.5 * 60


@pytest.mark.slow
@pytest.mark.long
def test_young_leagues_keep_to_a_long_budget():
    """The budget allows 100. A level with a long memory follows luck less, so it spares fewer alarms."""
    assert sum(calibrate.false_alarms(calibrate.league(4000, 20), 8000, seed) for seed in range(200)) <= 115


def test_a_wobbling_tree_has_not_changed():
    assert sum(len(calibrate.wobbling_alarms(1_000_000, 100_000, seed)) for seed in range(3)) <= 3 * 30


def test_a_young_wobbling_tree_has_not_changed_either():
    assert sum(len(calibrate.wobbling_alarms(50_000, 100_000, seed)) for seed in range(60)) <= 3 * 30


def test_a_weekly_swing_is_learnt_as_noise_and_a_change_beyond_it_is_still_found():
    """Accounts come and go by the clock, so newcomers are a larger share in the quiet hours."""
    rng, seconds, cut = np.random.default_rng(0), rhythmic_times(49, 3500, 0), 3_300_000
    ends = np.stack([churning(seconds, 300_000, 20, rng) for _ in range(2)], axis=1)
    joining = cut + np.flatnonzero(rng.random(len(ends) - cut) < 0.08)
    ends[joining, 0] = -joining
    ids = pa.array(ends.ravel()).dictionary_encode().indices.to_numpy()
    raised = np.array([alert.now.index for alert in alerts(watch((ids[::2].copy(), ids[1::2].copy()), True))])
    assert 0 < raised[raised > 1_300_000][0] - cut < 5000


def test_a_change_in_a_young_stream_is_not_taken_for_noise():
    said = [alerts(run([TreePhase(6000), TreePhase(3000, 1.0)], seed)) for seed in range(20)]
    assert sum(len(each) == 1 for each in said) >= 18


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("tree, δ 0 to 0.5", 1300),
        ("tree, δ 0 to 0.2", 6500),
        ("20 teams, reversed", 100),
        ("20 teams, one gains 2.0", 450),
    ],
)
def test_a_change_is_found_soon_once_and_where_it_is(name, most):
    runs = 40
    delays, covers, single, leads = np.array([calibrate.outcome(SCENARIOS[name], seed) for seed in range(runs)]).T
    assert delays.mean() <= most + 2 * delays.std() / sqrt(runs)
    least = 0.9 - 2 * sqrt(0.9 * 0.1 / runs)
    assert min(covers.mean(), single.mean(), leads.mean() if SCENARIOS[name].driver else 1) >= least


@pytest.mark.parametrize("role", ["source", "target"])
def test_a_planted_account_is_the_first_driver(role):
    assert sum(calibrate.planted_account_leads(role, seed) for seed in range(10)) >= 9


def test_a_second_change_soon_after_the_first_is_found():
    assert sum(calibrate.second_change_found(seed) for seed in range(10)) >= 9


def test_a_spike_is_one_alert_and_then_withdrawn():
    said = [run([TreePhase(60_000), TreePhase(600, 5.0), TreePhase(20_000)], seed) for seed in range(10)]
    assert sum(len(alerts(each)) == len(alerts(each, "ended", "withdrawn")) == 1 for each in said) >= 9


def test_a_change_below_the_minimum_effect_is_ignored():
    assert sum(len(alerts(run([TreePhase(200_000), TreePhase(200_000, 0.05)], seed))) for seed in range(10)) <= 1


@pytest.mark.parametrize(
    ("after", "signal"),
    [({"home_advantage": -0.1, "draw": 0.25}, "home_advantage"), ({"home_advantage": 0.6, "draw": 0.1}, "draw")],
)
def test_the_signal_that_changed_is_named(after, signal):
    phases = [league(3000, 12, home_advantage=0.6, draw=0.25), league(2000, 12, **after)]
    assert sum(alerts(run(phases, seed))[0].finding.signals == (signal,) for seed in range(10)) >= 8


def test_newcomers_are_no_changepoint():
    strengths = np.append(even_strengths(12), [2.0, -2.0, 1.5, 0.0])
    phases = [
        MatchPhase(2000, strengths, activity=1.0 * (np.arange(16) < 12)),
        MatchPhase(1500, strengths, activity=1.0 * (np.arange(16) > 2)),
    ]
    # The budget allows one false alarm in these 105,000 matches.
    assert sum(len(alerts(run(phases, seed))) for seed in range(30)) <= 4


def test_one_player_among_thousands_is_found():
    strengths, activity = even_strengths(3000), np.where(np.arange(3000) == 100, 30.0, 1.0)
    phases = [MatchPhase(30_000, strengths + gain * (activity > 1), activity=activity) for gain in (0, 3)]
    raised = [alert for alert in alerts(watch(simulate_matches(phases, 0))) if alert.now.index > 30_000]
    assert raised[0].finding.drivers[0].node == 100
