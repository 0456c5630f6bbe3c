from collections import Counter
from math import sqrt

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chisquare

from shiftwatch.core.models.attachment import diagnostics
from shiftwatch.core.models.attachment.drivers import edge_drivers
from shiftwatch.core.models.attachment.filters import BroadcastFilter, within_out_degree, without_broadcasters
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import NEW, SCENARIOS, Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase, simulate_directed, simulate_tree
from shiftwatch.core.models.attachment.snapshot import fit_snapshot
from shiftwatch.core.models.attachment.tail import fit_tail
from shiftwatch.core.results import DataError
from shiftwatch.core.search.interface import likelihood_ratios
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.model import edge_kernel
from shiftwatch.core.signals.signal import DetectorOptions
from tests.support import literal

FIVE = DirectedPhase(6000, alpha=0.3, beta=0.4, xi=0.1, rho=0.05, delta_in=0.3, delta_out=1.5)


def history(edges, directed):
    return EdgeHistory(Network(directed).add(*edges)[1])


def maximum(function, low):
    found = minimize_scalar(lambda x: -function(x), bounds=(low + 1e-3, 50), method="bounded", options={"xatol": 1e-7})
    return found.x, -found.fun


def test_degrees_and_scenarios_are_those_of_the_definition():
    edges = simulate_directed([FIVE], 0)
    choices = Network(True).add(*edges)[1]
    terms = list(literal.directed_terms(*edges))
    assert [SCENARIOS[s] for s in choices.scenarios] == [term[0] for term in terms]
    assert choices.degrees.tolist() == [[NEW if degree is None else degree for degree in term[1:3]] for term in terms]
    assert choices.means[1:] == pytest.approx(np.array([[edges / nodes] * 2 for *_, edges, nodes in terms[1:]]))


@pytest.mark.parametrize("strays", [0, 2])
def test_where_targets_never_send_each_offset_is_among_those_who_take_that_role(strays):
    random = np.random.default_rng(0)

    def ends(offset, first_id):
        chosen, count = [0], 1
        for new, place in random.random((60_000, 2)).tolist():
            weight = place * (len(chosen) + offset * count)
            old = chosen[int(weight)] if weight < len(chosen) else int((weight - len(chosen)) / offset)
            chosen.append(count if new < 0.3 else old)
            count += new < 0.3
        return 2 * np.array(chosen, np.int32) + first_id

    senders, hashtags = ends(0.5, 0), ends(2, 1)
    hashtags[30_000 : 30_000 + strays] = senders[:strays]
    fit = history((senders, hashtags), True).fit(0, len(senders)).parameters
    assert fit["delta_in"].low < 2 < fit["delta_in"].high < 2.5
    assert fit["delta_out"].low < 0.5 < fit["delta_out"].high < 0.7


def test_the_directed_fit_maximises_the_literal_likelihood():
    edges = simulate_directed([FIVE], 1)
    terms, fit = list(literal.directed_terms(*edges))[1234:], history(edges, True).fit(1234, 6000).parameters
    for side, name in ((1, "delta_in"), (2, "delta_out")):
        best, _ = maximum(lambda delta, side=side: literal.directed_log_likelihood(terms, side, delta), 0)
        assert fit[name].value == pytest.approx(best, rel=1e-3)
    shares = Counter(term[0] for term in terms)
    assert [fit[name].value for name in SCENARIOS] == pytest.approx([shares[name] / len(terms) for name in SCENARIOS])


@pytest.mark.parametrize("delta", [-0.8, 0, 3])
def test_the_tree_likelihood_ratio_and_score_match_the_literal_ones(delta):
    edges = simulate_tree([TreePhase(2000, delta), TreePhase(1000, delta + 0.5)], 2)
    tree = history(edges, False)
    fits = [
        maximum(lambda d, a=a, b=b: literal.tree_log_likelihood(*edges, d, a, b), -1)
        for a, b in ((0, 3000), (0, 1777), (1777, 3000))
    ]
    ratio = 2 * (fits[1][1] + fits[2][1] - fits[0][1])
    # The package interpolates the likelihood on a grid of δ.
    assert likelihood_ratios(tree, 0, 3000, np.array([1777]))[0] == pytest.approx(ratio, rel=0.005, abs=0.005)
    degrees = [degree for degree, _ in literal.tree_terms(*edges)]
    assert tree.score_statistics(0, 3000)[1777] == pytest.approx(
        literal.tree_score_statistic(degrees, fits[0][0], 1777), rel=0.01
    )


@pytest.mark.slow
def test_the_online_scan_holds_the_likelihood_ratio_at_each_look_back():
    edges = simulate_tree([TreePhase(6400, 1)], 3)
    detectors = DetectorSet("tree", DetectorOptions(min_effect=0))
    detectors.buffer.add({"first": edges[0], "second": edges[1], "times": np.zeros(6400, np.int64)})
    detector = detectors.model_detector.scan
    assert detector.scan(6400) is None
    cuts = 6400 - edge_kernel.BLOCK * edge_kernel.LOOK_BACKS[:15]
    assert detector.signals["statistics"][0, :15] == pytest.approx(
        likelihood_ratios(history(edges, False), 0, 6400, cuts), abs=1e-6
    )


def test_a_tree_skips_a_sources_later_edges():
    accepted, choices = Network(False).add(np.array([1, 2, 1, 0], np.int32), np.array([0, 0, 2, 2], np.int32))
    assert accepted.tolist() == [True, True, False, True]
    assert choices.degrees[:, 0].tolist() == [0, 1, 0]


def test_the_tree_simulator_has_the_limiting_degree_distribution():
    _, targets = simulate_tree([TreePhase(200_000, 0)], 4)
    counts = np.bincount(np.minimum(np.bincount(targets, minlength=200_001) + 1, 8))[1:]
    shares = [4 / (k * (k + 1) * (k + 2)) for k in range(1, 8)]
    assert chisquare(counts, counts.sum() * np.array([*shares, 1 - sum(shares)])).pvalue > 0.001


def test_intervals_cover_at_their_level():
    runs, truth = 1000, {"alpha": 0.3, "beta": 0.5, "delta_in": 2, "delta_out": 1}
    fits = [
        history(simulate_directed([DirectedPhase(5000)], seed), True).fit(0, 5000).parameters for seed in range(runs)
    ]
    for name, value in truth.items():
        covered = np.mean([fit[name].low <= value <= fit[name].high for fit in fits])
        assert covered == pytest.approx(0.95, abs=3 * sqrt(0.95 * 0.05 / runs))


def test_the_snapshot_fit_needs_no_order():
    sources, targets = simulate_directed([DirectedPhase(50_000)], 5)
    order = np.random.default_rng(0).permutation(50_000)
    fit = fit_snapshot(sources[order], targets[order]).parameters
    for name, value in {"alpha": 0.3, "beta": 0.5, "delta_in": 2, "delta_out": 1}.items():
        assert abs(fit[name].value - value) < fit[name].high - fit[name].low < value / 2


def test_the_tail_fit_finds_the_tail_indices():
    fit = fit_tail(*simulate_directed([DirectedPhase(300_000, 0.3, 0.4, delta_in=0.5, delta_out=0.5)], 6)).parameters
    # The paper's own estimates stray by up to a tenth.
    assert (fit["iota_in"].value, fit["iota_out"].value) == pytest.approx((2.857, 2.857), rel=0.1)


def test_too_few_edges_give_an_error_or_a_warning():
    edges = (np.array([0, 2], np.int32), np.array([1, 3], np.int32))
    with pytest.raises(DataError, match="use the method mle"):
        fit_snapshot(*edges)
    fit = history(edges, True).fit(0, 2)
    assert "boundary" in fit.warnings[0]
    assert np.isfinite([list(vars(estimate).values()) for estimate in fit.parameters.values()]).all()


def test_the_envelope_holds_a_network_of_the_model_but_not_one_with_a_planted_star():
    def outside(phases):
        edges = simulate_directed(phases, 7)
        envelope = diagnostics.degree_envelopes(*edges, [(30_000, history(edges, True).fit(0, 30_000))])["in"]
        return ((envelope.observed < envelope.low) | (envelope.observed > envelope.high)).sum()

    assert (
        outside([DirectedPhase(30_000)])
        <= 6
        < outside([DirectedPhase(15_000), DirectedPhase(15_000, target_share=0.5)])
    )


def test_filters_drop_prolific_sources_and_broadcasters():
    sources = np.array([0, 1, 1, 1, 2, 0, 1], np.int32)
    assert (
        within_out_degree(sources, 2).tolist() == without_broadcasters(sources, 3).tolist() == [s != 1 for s in sources]
    )
    live = BroadcastFilter(3)
    assert [*live.keep(sources[:2]), *live.keep(sources[2:])] == [True, True, True, False, True, True, False]


def test_the_top_accounts_of_both_sides_are_listed_whether_or_not_they_moved():
    before, after = [1] * 50 + [2] * 40 + [9, 9] + [*range(10, 18)], [1] * 50 + [3] * 30 + [*range(20, 40)]
    drivers, top = edge_drivers(np.arange(100, 300), np.array(before + after), 100)
    assert [driver.node for driver in drivers[:2]] == [2, 3]
    assert [(account.node, account.role, account.before, account.after) for account in top] == [
        (1, "target", 0.5, 0.5),
        (3, "target", 0.0, 0.3),
        (2, "target", 0.4, 0.0),
    ]
