"""The papers' formulas, slowly and word for word."""

from collections import Counter
from itertools import combinations, pairwise
from math import exp, log


def tree_terms(sources, targets):
    """For each edge: its target's degree, and the nodes before it."""
    degree = Counter()
    for k, target in enumerate(targets):
        yield degree[target] + 1, k + 1
        degree[target] += 1


def tree_log_likelihood(sources, targets, delta, start, end):
    """Less the normaliser's term of order 1/k, which the package drops."""
    return sum(log((degree + delta) / (2 + delta)) for degree, _ in list(tree_terms(sources, targets))[start:end])


def directed_terms(sources, targets):
    """For each edge: the scenario, the degrees chosen or None, and the edges and nodes before it."""
    received, sent, nodes = Counter(), Counter(), set()
    for edges, (source, target) in enumerate(zip(sources, targets, strict=True)):
        known = (source in nodes, target in nodes)
        scenario = {(False, True): "alpha", (True, True): "beta", (True, False): "gamma"}.get(known)
        scenario = scenario or ("rho" if source == target else "xi")
        yield scenario, received[target] if known[1] else None, sent[source] if known[0] else None, edges, len(nodes)
        received[target] += 1
        sent[source] += 1
        nodes |= {source, target}


def directed_log_likelihood(terms, side, delta):
    return sum(log((term[side] + delta) / (term[3] + delta * term[4])) for term in terms if term[side] is not None)


def tree_score_statistic(degrees, delta, cut):
    scores = [1 / (degree + delta) - 1 / (2 + delta) for degree in degrees]
    information = [1 / (degree + delta) ** 2 - 1 / (2 + delta) ** 2 for degree in degrees]
    return sum(scores[:cut]) ** 2 * (1 / sum(information[:cut]) + 1 / sum(information[cut:]))


def davidson_cost(matches, strengths, home, log_nu):
    cost = 0.0
    for i, j, outcome, at_home in zip(matches.first, matches.second, matches.outcomes, matches.home, strict=True):
        advantage = strengths[i] - strengths[j] + home * at_home
        weights = {1: exp(advantage / 2), 0: exp(log_nu), -1: exp(-advantage / 2)}
        cost -= log(weights[outcome] / sum(weights.values()))
    return cost


def borda_statistic(matches, teams, start, cut, end):
    def borda(a, b, team):
        rows = zip(matches.first[a:b], matches.second[a:b], matches.outcomes[a:b].tolist(), strict=True)
        return sum(outcome * (int(i == team) - int(j == team)) for i, j, outcome in rows) / (b - a)

    distance = sum((borda(start, cut, team) - borda(cut, end, team)) ** 2 for team in range(teams))
    return (cut - start) * (end - cut) / (end - start) * distance


def sst_statistic(matches, teams, start, cut, end):
    def wins(a, b):
        rows = zip(matches.first[a:b], matches.second[a:b], matches.outcomes[a:b], strict=True)
        return Counter((i, j) if outcome > 0 else (j, i) for i, j, outcome in rows)

    left, right, total = wins(start, cut), wins(cut, end), 0.0
    for i in range(teams):
        for j in range(teams):
            x, y = left[i, j], right[i, j]
            p, q = x + left[j, i], y + right[j, i]
            if i != j and p > 1 and q > 1:
                kappa = q * (q - 1) * (x * x - x) + p * (p - 1) * (y * y - y) - 2 * (p - 1) * (q - 1) * x * y
                total += kappa / ((p - 1) * (q - 1) * (p + q))
    return total


def best_partition(cost, grid, penalty):
    """By trying every one."""
    choices = [cuts for count in range(len(grid) - 1) for cuts in combinations(range(1, len(grid) - 1), count)]
    return list(
        min(
            choices,
            key=lambda cuts: penalty * len(cuts) + sum(cost[a, b] for a, b in pairwise([0, *cuts, len(grid) - 1])),
        )
    )
