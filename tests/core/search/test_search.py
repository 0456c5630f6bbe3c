from math import sqrt

import numpy as np
import pytest

from benchmarks.papers import comparison
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase, simulate_directed, simulate_tree
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.simulate import MatchPhase, even_strengths, reverse, simulate_matches
from shiftwatch.core.models.plackett_luce.history import RaceHistory
from shiftwatch.core.models.plackett_luce.simulate import RacePhase, simulate_races
from shiftwatch.core.results import DataError
from shiftwatch.core.search.dplr import _partition
from shiftwatch.core.search.interface import Options
from shiftwatch.core.search.methods import METHODS, method_for, segment
from shiftwatch.core.search.null_distributions import bridge_quantile, holm
from tests.support import literal


def history(model, changed, seed, scale=1):
    if model == "bradley-terry":
        strengths = even_strengths(8)
        phases = [MatchPhase(600, strengths), MatchPhase(400, reverse(strengths) if changed else strengths)]
        return MatchHistory(simulate_matches(phases, seed))
    if model == "plackett-luce":
        strengths = even_strengths(8)
        phases = [RacePhase(90, strengths), RacePhase(60, reverse(strengths) if changed else strengths)]
        return RaceHistory(simulate_races(phases, seed))
    if model == "tree":
        edges = simulate_tree([TreePhase(6000 * scale), TreePhase(4000 * scale, 3 * changed)], seed)
    else:
        edges = simulate_directed(
            [DirectedPhase(6000 * scale), DirectedPhase(4000 * scale, delta_out=1 + 4 * changed)], seed
        )
    return EdgeHistory(Network(model == "directed").add(*edges)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"), [(name, model) for name, method in METHODS.items() for model in method.models]
)
def test_every_method_finds_a_clear_change_on_every_model_it_offers(name, model):
    histories = [history(model, True, seed, scale=4) for seed in range(3)]
    found = sorted((segment(events, METHODS[name], Options(level=0.01)).changes for events in histories), key=len)
    events, (change,) = histories[0], found[1]
    assert change.position.index / events.events == pytest.approx(0.6, abs=0.1 if name == "nonparametric" else 0.02)
    assert change.position.low <= change.position.index <= change.position.high
    assert change.signals == ({"tree": "delta", "directed": "delta_out"}.get(model, "strengths"),)
    assert (change.p_value is not None) == (name in ("lr", "score", "window"))


@pytest.mark.parametrize("model", ["tree", "directed", "bradley-terry"])
def test_the_default_method_is_quiet_on_quiet_histories(model):
    assert sum(bool(METHODS["dplr"].search(history(model, False, seed), Options()).cuts) for seed in range(200)) <= 10


@pytest.mark.parametrize("name", ["lr", "score"])
def test_the_tests_have_their_size(name):
    runs = 400
    size = np.mean([bool(METHODS[name].search(history("tree", False, seed), Options()).cuts) for seed in range(runs)])
    assert size == pytest.approx(0.05, abs=3 * sqrt(0.05 * 0.95 / runs))


def test_position_intervals_hold_the_truth():
    found = [segment(history("bradley-terry", True, seed), METHODS["dplr"], Options(changes=1)) for seed in range(200)]
    assert (
        np.mean([result.changes[0].position.low <= 600 <= result.changes[0].position.high for result in found]) >= 0.9
    )


@pytest.mark.parametrize("setting", comparison.SETTINGS)
def test_dplr_finds_the_right_count_in_the_papers_settings(setting):
    assert all(comparison.outcome("dplr", setting, None, seed)[1] for seed in range(5))


@pytest.mark.parametrize("name", ["dplr", "wbs-glr"])
def test_cross_validation_finds_the_change(name):
    cuts = METHODS[name].search(history("bradley-terry", True, 1), Options(cross_validate=True)).cuts
    assert [cut.index for cut in cuts] == pytest.approx([600], abs=25)


def test_the_dynamic_programme_finds_the_best_partition():
    generator = np.random.default_rng(0)
    for _ in range(30):
        costs = np.where(np.triu(np.ones((8, 8)), 1), generator.random((8, 8)) * np.arange(8) ** 2, np.inf)
        assert _partition(costs, 0.5, None) == literal.best_partition(costs, range(8), 0.5)


def test_the_bridge_quantile_matches_a_simulation():
    walks = np.random.default_rng(0).standard_normal((4000, 4000)).cumsum(axis=1) / sqrt(4000)
    t = np.arange(1, 4001)[400:-400] / 4000
    maxima = ((walks[:, 400:-400] - t * walks[:, -1:]) ** 2 / (t * (1 - t))).max(axis=1)
    assert (maxima > bridge_quantile(0.05, 1, 0.1)).mean() == pytest.approx(0.05, abs=3 * sqrt(0.05 * 0.95 / 4000))


def test_holm_multiplies_by_the_tests_that_remain():
    assert holm([0.03, 0.01, 0.5, 0.02]) == pytest.approx([0.06, 0.04, 0.5, 0.06])


def test_what_cannot_be_done_is_said():
    with pytest.raises(DataError, match="choose from dplr"):
        method_for("score", "bradley-terry")
    with pytest.raises(DataError, match="cannot place 100 changes"):
        segment(history("bradley-terry", True, 0), METHODS["dplr"], Options(changes=100))
