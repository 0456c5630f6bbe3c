from math import sqrt

import choix
import numpy as np
import pytest
from scipy.optimize import minimize

from shiftwatch.core.models.bradley_terry import forecast
from shiftwatch.core.models.bradley_terry.estimates import FIRM_RIDGE, SLIGHT_RIDGE, fit_matches
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.bradley_terry.simulate import MatchPhase, even_strengths, simulate_matches
from shiftwatch.core.results import Z95
from shiftwatch.core.search.match_statistics import CountedHistory, borda_statistics, sst_statistics
from tests.support import literal

FOOTBALL = MatchPhase(400, even_strengths(5), home_advantage=0.4, draw=0.25)


def wins(*pairs):
    first, second = np.array(pairs, np.int32).T.copy()
    return Matches(first, second, np.ones(len(pairs), np.int8), np.zeros(len(pairs), np.int8))


def test_strengths_agree_with_choix():
    matches = simulate_matches([MatchPhase(5000, even_strengths(20))], 0)
    pairs = [
        (i, j) if won > 0 else (j, i) for i, j, won in zip(matches.first, matches.second, matches.outcomes, strict=True)
    ]
    assert fit_matches(matches, SLIGHT_RIDGE).strengths.values == pytest.approx(
        choix.ilsr_pairwise(20, pairs), abs=1e-3
    )


def test_a_ranges_cost_is_the_least_of_the_literal_penalised_likelihood():
    matches = simulate_matches([FOOTBALL], 1)
    starts, ends = np.array([0, 50, 60]), np.array([400, 300, 200])
    for start, end, cost in zip(starts, ends, MatchHistory(matches).costs(starts, ends), strict=True):
        part = matches[start:end]
        least = minimize(
            lambda x, part=part: literal.davidson_cost(part, x[:5], x[5], x[6]) + FIRM_RIDGE * x @ x / 2, np.zeros(7)
        )
        assert cost == pytest.approx(least.fun, abs=0.02)


def test_forecasts_from_parameters_score_the_literal_likelihood():
    matches, strengths = simulate_matches([FOOTBALL], 2), even_strengths(5)
    chances = forecast.log_chances(matches, np.append(strengths, [0.4, -0.5]))
    assert -chances.sum() == pytest.approx(literal.davidson_cost(matches, strengths, 0.4, -0.5))


@pytest.mark.parametrize(
    ("fast", "slow"), [(borda_statistics, literal.borda_statistic), (sst_statistics, literal.sst_statistic)]
)
def test_the_model_free_statistics_match_their_formulas(fast, slow):
    matches, cuts = simulate_matches([MatchPhase(300, even_strengths(4))], 3), np.array([40, 150, 260])
    found = fast(CountedHistory(MatchHistory(matches)), 10, 290, cuts)
    assert found == pytest.approx([slow(matches, 4, 10, cut, 290) for cut in cuts])


def test_intervals_cover_at_their_level():
    runs, phase = 1000, MatchPhase(1500, even_strengths(8), home_advantage=0.3, draw=0.2)
    covered = []
    for seed in range(runs):
        fit = fit_matches(simulate_matches([phase], seed), SLIGHT_RIDGE)
        home, draw = fit.parameters["home_advantage"], fit.parameters["draw"]
        teams = np.abs(fit.strengths.values - phase.strengths) <= Z95 * fit.strengths.errors
        covered.append([home.low <= 0.3 <= home.high, draw.low <= 0.2 <= draw.high, teams.mean()])
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=3 * sqrt(0.95 * 0.05 / runs))


@pytest.mark.parametrize(
    ("matches", "warning"),
    [(wins((0, 1), (0, 2), (1, 2), (2, 1)), "unbeaten"), (wins((0, 1), (1, 0), (2, 3), (3, 2)), "disconnected")],
)
def test_a_league_without_a_finite_estimate_gets_one_and_a_warning(matches, warning):
    fit = MatchHistory(matches).fit(0, 4)
    assert np.isfinite([fit.strengths.values, fit.strengths.errors]).all()
    assert [warning in text for text in fit.warnings] == [True]
