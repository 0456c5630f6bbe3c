"""Fits Davidson's model to win counts, by Newton's method with conjugate gradients. No n by n matrix is formed.

The parameters are the strengths, then the home advantage, then log ν. Each has a normal prior, which is the ridge. A
pairing is two teams and whether the first is at home. A pairing's row of `wins` counts the first team's losses, draws
and wins.
"""

from math import exp, log

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Floats, Ids, Ints, inline, kernel

NO_DRAWS = -30.0
"""The value of log ν for a league without draws. It makes ν zero in effect, while the arithmetic stays finite."""
_MAX_STEP = 2.0
"""The most that one Newton step may move any parameter, in log odds."""
_MAX_MULTIPLIED = 6
"""The most matches of a pairing whose chances are multiplied. More could underflow."""


def pairings(matches: Matches) -> tuple[Ids, Ids, Array]:
    """The distinct pairings, each match's pairing, and each match's column of `wins`."""
    keys, columns = _keys(matches)
    keys, of_match = np.unique(keys, return_inverse=True)
    return _pairings_of(keys), of_match.astype(np.int32), columns


def win_counts(matches: Matches) -> tuple[Ids, Floats]:
    """The distinct pairings, and their table of `wins`."""
    keys, columns = _keys(matches)
    # Sorting values is several times quicker than sorting indices.
    cells = np.sort(keys << 2 | columns)
    is_first = np.diff(cells >> 2, prepend=-1) > 0
    table = _pairings_of(cells[is_first] >> 2)
    wins = np.bincount(3 * (np.cumsum(is_first) - 1) + (cells & 3), minlength=3 * len(table))
    return table, wins.reshape(-1, 3).astype(np.float64)


def _keys(matches: Matches) -> tuple[Ints, Array]:
    """Each match's pairing as one number, and its column of `wins`."""
    flip = (matches.home == 0) & (matches.first > matches.second)
    swap = flip * (matches.second - matches.first)
    one = (matches.first + swap).astype(np.int64)
    return one << 31 | (matches.second - swap) << 1 | matches.home, 1 + matches.outcomes - 2 * (flip * matches.outcomes)


def _pairings_of(keys: Ints) -> Ids:
    return np.stack([keys >> 31, keys >> 1 & 2**30 - 1, keys & 1], axis=1).astype(np.int32)


@kernel
def first_guess(pairs: Ids, wins: Floats, parameters: Floats, ridge: float) -> None:
    """Sets each strength as if the team had met only average teams. An unbeaten team would otherwise need many
    steps."""
    points = np.zeros((len(parameters) - 2, 2))
    for p in range(len(pairs)):
        for side in range(2):
            points[np.uint32(pairs[p, side]), side] += wins[p, 2] + wins[p, 1] / 2
            points[np.uint32(pairs[p, side]), 1 - side] += wins[p, 0] + wins[p, 1] / 2
    for team in range(len(points)):
        # At the strength that an unbeaten team reaches, the ridge acts like 5 * ridge extra points each way.
        parameters[team] = log((points[team, 0] + 5 * ridge) / (points[team, 1] + 5 * ridge))


@kernel
def evaluate(
    pairs: Ids, wins: Floats, parameters: Floats, prior: Floats, gradient: Floats, diagonal: Floats, curvature: Floats
) -> float:
    """Returns the penalised cost, and fills in the score, the Hessian's diagonal and each pairing's curvature.

    The cost is the negative log-likelihood, and the score, `gradient`, is minus the cost's gradient. `prior` holds a
    row of means and a row of precisions. The columns of `curvature` are the second derivatives in η, and in η and log
    ν.
    """
    home, draw = len(parameters) - 2, len(parameters) - 1
    roots = np.empty(len(parameters))
    cost = 0.0
    for k in range(len(parameters)):
        roots[k] = exp(parameters[k] / 2)
        gap = parameters[k] - prior[0, k]
        cost += prior[1, k] * gap * gap / 2
        gradient[k], diagonal[k] = -prior[1, k] * gap, prior[1, k]
    nu, product = roots[draw] ** 2, 1.0
    home_score = home_information = draw_score = draw_information = 0.0
    for p in range(len(pairs)):
        i, j, at_home = np.uint32(pairs[p, 0]), np.uint32(pairs[p, 1]), pairs[p, 2]
        played, margin = wins[p, 0] + wins[p, 1] + wins[p, 2], (wins[p, 2] - wins[p, 0]) / 2
        a, b = roots[i] * (roots[home] if at_home else 1.0), roots[j]
        scale = 1 / (a * a + b * b + nu * a * b)
        win, loss, tie = a * a * scale, b * b * scale, nu * a * b * scale
        cost -= margin * (parameters[i] - parameters[j] + at_home * parameters[home]) + wins[p, 1] * parameters[draw]
        # In a sparse league most pairings met a few times, and one logarithm serves many of them.
        factor = a * b * scale
        if 1 <= played <= _MAX_MULTIPLIED and factor > 1e-20:
            power = factor
            for times in range(1, _MAX_MULTIPLIED):
                power *= factor if played > times else 1.0
            product *= power
        else:
            cost -= played * log(factor)
        if product < 1e-150:
            cost, product = cost - log(product), 1.0
        expected = (win - loss) / 2
        score, information = margin - played * expected, played * ((win + loss) / 4 - expected * expected)
        curvature[p, 0], curvature[p, 1] = information, -played * expected * tie
        gradient[i] += score
        gradient[j] -= score
        diagonal[i] += information
        diagonal[j] += information
        home_score += at_home * score
        home_information += at_home * information
        draw_score += wins[p, 1] - played * tie
        draw_information += played * tie * (1 - tie)
    gradient[home] += home_score
    diagonal[home] += home_information
    gradient[draw] += draw_score
    diagonal[draw] += draw_information
    return cost - log(product)


@inline
def _multiply(pairs: Ids, curvature: Floats, prior: Floats, diagonal: Floats, vector: Floats, image: Floats) -> None:
    """Fills `image` with the Hessian times a vector."""
    has_home = diagonal[-2] > prior[1, -2]
    has_draws = prior[0, -1] != NO_DRAWS
    for i in range(len(vector)):
        image[i] = prior[1, i] * vector[i]
    of_home = vector[-2]
    of_draw = vector[-1]
    to_home = 0.0
    to_draw = diagonal[-1] * of_draw
    # Pairings mostly come sorted. Keeping the first team's sum out of memory makes this loop twice as fast.
    team = np.uint32(0)
    total = image[team]
    for p in range(len(pairs)):
        a, b = np.uint32(pairs[p, 0]), np.uint32(pairs[p, 1])
        if a != team:
            image[team] = total
            team = a
            total = image[team]
        change = vector[a] - vector[b]
        if has_home:
            change += pairs[p, 2] * of_home
        pull = curvature[p, 0] * change
        if has_draws:
            pull += curvature[p, 1] * of_draw
            to_draw += curvature[p, 1] * change
        if has_home:
            to_home += pairs[p, 2] * pull
        total += pull
        image[b] -= pull
    image[team] = total
    image[-2] += to_home
    image[-1] = to_draw


@kernel
def _newton_step(
    pairs: Ids, curvature: Floats, prior: Floats, diagonal: Floats, gradient: Floats, step: Floats
) -> float:
    """Roughly solves Hessian · step = score, by conjugate gradients with a diagonal preconditioner.

    Returns twice the fall in cost that the step predicts.
    """
    size = len(step)
    residual, direction, image = gradient.copy(), np.empty(size), np.empty(size)
    norm = 0.0
    for i in range(size):
        step[i], direction[i] = 0.0, residual[i] / diagonal[i]
        norm += residual[i] * direction[i]
    target_norm, predicted_gain = norm * 1e-3, 0.0
    for _ in range(200):
        if norm <= target_norm or norm < 1e-20:
            break
        _multiply(pairs, curvature, prior, diagonal, direction, image)
        bend = 0.0
        for i in range(size):
            bend += direction[i] * image[i]
        length, previous, norm = norm / bend, norm, 0.0
        predicted_gain += length * previous
        for i in range(size):
            step[i] += length * direction[i]
            residual[i] -= length * image[i]
            norm += residual[i] ** 2 / diagonal[i]
        for i in range(size):
            direction[i] = residual[i] / diagonal[i] + norm / previous * direction[i]
    return predicted_gain


@kernel
def solve(pairs: Ids, wins: Floats, parameters: Floats, prior: Floats, diagonal: Floats, tolerance: float) -> float:
    """Improves `parameters` in place, until a step's predicted gain is below `tolerance`. Returns the cost."""
    size = len(parameters)
    gradient, step, curvature = np.empty(size), np.empty(size), np.empty((len(pairs), 2))
    cost = evaluate(pairs, wins, parameters, prior, gradient, diagonal, curvature)
    for _ in range(100):
        predicted_gain = _newton_step(pairs, curvature, prior, diagonal, gradient, step) / 2
        longest = _MAX_STEP
        for i in range(size):
            longest = max(longest, abs(step[i]))
        length = _MAX_STEP / longest
        for i in range(size):
            parameters[i] += length * step[i]
        if predicted_gain < tolerance:
            return cost - predicted_gain
        previous = cost
        for _ in range(30):
            cost = evaluate(pairs, wins, parameters, prior, gradient, diagonal, curvature)
            if cost <= previous:
                break
            length /= 2
            for i in range(size):
                parameters[i] -= length * step[i]
    return cost


@kernel
def range_costs(
    pairs: Ids, of_match: Ids, columns: Array, prior: Floats, starts: Ints, ends: Ints, costs: Floats
) -> None:
    """Fills in each range's cost at its best fit. The win counts and the fit carry over from one range to the next."""
    slot_of = np.zeros(len(pairs), np.int64)
    active, wins = np.empty((len(pairs), 3), np.int32), np.empty((len(pairs), 3))
    parameters, diagonal = prior[0].copy(), np.empty(prior.shape[1])
    count = start = end = 0
    for k in range(len(starts)):
        if starts[k] < start or ends[k] < end or 2 * starts[k] > start + ends[k]:
            slot_of[:] = 0
            count, start, end = 0, starts[k], starts[k]
        for match in range(end, ends[k]):
            pair = of_match[match]
            if not slot_of[pair]:
                for column in range(3):
                    active[count, column], wins[count, column] = pairs[pair, column], 0.0
                count += 1
                slot_of[pair] = count
            wins[slot_of[pair] - 1, columns[match]] += 1
        for match in range(start, starts[k]):
            wins[slot_of[of_match[match]] - 1, columns[match]] -= 1
        start, end = starts[k], ends[k]
        costs[k] = solve(active[:count], wins[:count], parameters, prior, diagonal, 0.3)
