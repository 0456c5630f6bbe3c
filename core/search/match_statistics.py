"""Two model-free statistics of matches, for wild binary segmentation: Li, Wang and Rinaldo, appendix A.4."""

from dataclasses import replace

import numpy as np

from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.matches import DRAW, WIN
from shiftwatch.core.models.bradley_terry.solver import pairings
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, inline, kernel
from shiftwatch.core.search.wbs import Statistic, best_cut

_SHUFFLES = 39
"""The number of random orders from which `shuffled_threshold` takes its quantile."""


class CountedHistory(MatchHistory):
    """A match history that also numbers each match's pair of teams, whatever the venue."""

    def __init__(self, history: MatchHistory) -> None:
        super().__init__(history.matches, history.teams)
        neutral = replace(self.matches, home=np.zeros_like(self.matches.home))
        table, self.pair_of, columns = pairings(neutral)
        self.pairs, self.pair_outcomes = len(table), columns - np.int8(1)

    def every_other(self, first: int) -> "CountedHistory":
        return CountedHistory(super().every_other(first))


def borda_statistics(model: CountedHistory, start: int, end: int, cuts: Ints) -> Floats:
    """The Borda count statistic (equation A.9): how far teams' net wins per match differ across each cut."""
    values, matches = np.empty(len(cuts)), model.matches
    _borda(matches.first, matches.second, matches.outcomes, model.teams, start, end, cuts, values)
    return values


def sst_statistics(model: CountedHistory, start: int, end: int, cuts: Ints) -> Floats:
    """The SST statistic (equation A.3), which compares each pair's record across each cut. Draws are left out."""
    values = np.empty(len(cuts))
    _sst(model.pair_of, model.pair_outcomes, model.pairs, start, end, cuts, values)
    return values


def shuffled_threshold(statistic: Statistic[CountedHistory], model: CountedHistory, level: float) -> float:
    """A permutation threshold: the `1 - level / 2` quantile of the best cut's statistic over shuffled matches."""
    generator = np.random.default_rng(0)
    maxima = []
    for _ in range(_SHUFFLES):
        shuffled = CountedHistory(MatchHistory(model.matches[generator.permutation(model.events)], model.teams))
        maxima.append(best_cut(shuffled, statistic, 0, model.events, model.shortest)[0])
    return float(np.quantile(maxima, 1 - level / 2, method="higher"))


@kernel
def _borda(
    first: Ids, second: Ids, outcomes: Array, teams: int, start: int, end: int, cuts: Ints, values: Floats
) -> None:
    total, left = np.zeros(teams), np.zeros(teams)
    for k in range(start, end):
        total[first[k]] += outcomes[k]
        total[second[k]] -= outcomes[k]
    reached = start
    for c, cut in enumerate(cuts):
        for k in range(reached, cut):
            left[first[k]] += outcomes[k]
            left[second[k]] -= outcomes[k]
        reached, distance = cut, 0.0
        for team in range(teams):
            distance += (left[team] / (cut - start) - (total[team] - left[team]) / (end - cut)) ** 2
        values[c] = (cut - start) * (end - cut) / (end - start) * distance


@inline
def _sst_term(counts: Floats, pair: int) -> float:
    """One pair's term, summed over both orders. `counts` has wins and losses before the cut, and then after it."""
    p, q = counts[pair, 0] + counts[pair, 1], counts[pair, 2] + counts[pair, 3]
    term = 0.0
    if p > 1 and q > 1:
        for side in range(2):
            x, y = counts[pair, side], counts[pair, 2 + side]
            term += q * (q - 1) * (x * x - x) + p * (p - 1) * (y * y - y) - 2 * (p - 1) * (q - 1) * x * y
        term /= (p - 1) * (q - 1) * (p + q)
    return term


@kernel
def _sst(pair_of: Ids, outcomes: Array, pairs: int, start: int, end: int, cuts: Ints, values: Floats) -> None:
    counts = np.zeros((pairs, 4))
    for k in range(start, end):
        if outcomes[k] != DRAW:
            counts[pair_of[k], 2 + (outcomes[k] != WIN)] += 1
    reached, total = start, 0.0
    for c, cut in enumerate(cuts):
        for k in range(reached, cut):
            if outcomes[k] != DRAW:
                pair, side = pair_of[k], int(outcomes[k] != WIN)
                total -= _sst_term(counts, pair)
                counts[pair, side] += 1
                counts[pair, 2 + side] -= 1
                total += _sst_term(counts, pair)
        reached, values[c] = cut, total
