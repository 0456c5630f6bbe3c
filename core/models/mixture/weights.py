"""Estimates the mixture's weights, and watches them for a change with a CUSUM of their scores.

An edge's responsibilities are the probabilities that each component chose its target. `counts` are their sums, with a
row for each kind of sender, and the weights are in proportion to them.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.mixture.components import COMPONENTS, MECHANISM_OF, MECHANISMS, SENDER_KINDS
from shiftwatch.core.native.arrays import Array, Floats, Table, inline, kernel, row_type

BLOCK = 250
"""The edges between updates of the weights, and between tests."""
WARM_UP_BLOCKS = 20
"""The blocks before the first test. The weights settle in them, and the noise is measured."""
CUSUM = row_type(variance=np.float64, noise=np.float64, sums=(np.float64, 2), blocks=(np.int64, 2))
"""One mechanism's test. For a rise and for a fall, it has the sum and the number of blocks that it covers.

`variance` is the score's. `noise` is its standard deviation from before the sums rose, so that a change cannot hide.
"""
BY_MECHANISM = np.eye(len(MECHANISMS))[MECHANISM_OF]
"""Multiplying by this matrix sums the components of each mechanism."""

_MECHANISMS = len(MECHANISMS)
_TRENDING = MECHANISMS.index("trending")
_MIN_TREND_GAIN = 8.0
"""The log-likelihood that `trending` must gain in a fit. In a young network most attention is recent, so by chance
it would take much of the share of `degree`. Chance gains this much about once in a hundred fits."""
_PRIOR_EDGES = 0.1
"""Added to every count, so that a component that was never needed can come back."""
_MEMORY_BLOCKS = 40
"""The blocks that the running weights average over. In a young stream it is a quarter of those so far."""
_MAX_NEWTON_STEPS = 8
_SETTLED_GAIN = SENDER_KINDS * COMPONENTS * _PRIOR_EDGES
"""A fit ends with the step that gains less than this log-likelihood. Dropping the prior alone can gain nearly that."""
_MAX_SWEEPS = 200
"""The most rounds of coordinate descent in one Newton step."""
_SETTLED_SWEEP_GAIN = 1e-4
_UNSETTLED_BLOCKS = 4
"""The first blocks' scores show only that the weights are still unknown."""
_NOISE_BLOCKS = 80
"""The blocks that a score's variance averages over, or again a quarter."""
_MIN_NOISE = 0.015
"""The least standard deviation of a block's score, as a share of its edges. A smaller move is of no interest."""
_MAX_Z = 2.0
"""Scores are clipped at this number of standard deviations, so that one burst is no change."""
_ALLOWANCE = 1.0
"""The standard deviations that a CUSUM loses in each block."""
_THRESHOLD = 8.0
"""With the clipping, an alarm takes at least nine blocks."""
_TINY = 1e-300
"""Added to an edge's probability, which is 0 if the edge is the first of a tree."""


@kernel
def weights_of(counts: Floats) -> Floats:
    weights = np.empty((SENDER_KINDS, COMPONENTS))
    for kind in range(SENDER_KINDS):
        total = COMPONENTS * _PRIOR_EDGES
        for j in range(COMPONENTS):
            total += counts[kind, j]
        for j in range(COMPONENTS):
            weights[kind, j] = (counts[kind, j] + _PRIOR_EDGES) / total
    return weights


@inline
def _probability(chances: Array, k: int, weights: Floats, kind: int) -> float:
    total = _TINY
    for j in range(COMPONENTS):
        total += weights[kind, j] * chances[k, j]
    return total


@kernel
def expected_counts(chances: Array, kinds: Array, weights: Floats) -> tuple[Floats, Floats]:
    """The E step: the sums of these edges' responsibilities, and of their squares."""
    counts = np.zeros((SENDER_KINDS, COMPONENTS))
    squares = np.zeros((SENDER_KINDS, COMPONENTS))
    for k in range(len(kinds)):
        kind = kinds[k]
        inverse = 1 / _probability(chances, k, weights, kind)
        for j in range(COMPONENTS):
            responsibility = weights[kind, j] * chances[k, j] * inverse
            counts[kind, j] += responsibility
            squares[kind, j] += responsibility * responsibility
    return counts, squares


@kernel
def _derivatives(chances: Array, kinds: Array, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """By kind of sender: the log-likelihood's gradient at `weights`, its negated Hessian, and the number of edges."""
    hessians = np.zeros((SENDER_KINDS, COMPONENTS, COMPONENTS))
    gradients = np.zeros((SENDER_KINDS, COMPONENTS))
    edges = np.zeros(SENDER_KINDS)
    ratios = np.empty(COMPONENTS)
    for k in range(len(kinds)):
        kind = kinds[k]
        inverse = 1 / _probability(chances, k, weights, kind)
        edges[kind] += 1
        for j in range(COMPONENTS):
            ratios[j] = chances[k, j] * inverse
            gradients[kind, j] += ratios[j] - 1
        for i in range(COMPONENTS):
            ratio = ratios[i]
            for j in range(i + 1 if ratio else 0):
                hessians[kind, i, j] += ratio * ratios[j]
    for kind in range(SENDER_KINDS):
        for i in range(COMPONENTS):
            for j in range(i):
                hessians[kind, j, i] = hessians[kind, i, j]
    return gradients, hessians, edges


@kernel
def _newton_step(
    weights: Floats, slopes: Floats, hessians: Floats, edges: Floats, trends: bool
) -> tuple[Floats, float]:
    """The counts that maximise a quadratic approximation of the log-likelihood at `weights`, and what they gain.

    None is negative, and without `trends` those of `trending` are zero.
    """
    counts = weights.copy()
    gradients = slopes.copy()
    gain = 0.0
    for kind in range(SENDER_KINDS):
        for _ in range(_MAX_SWEEPS if edges[kind] else 0):
            earlier = gain
            for i in range(COMPONENTS):
                step = -counts[kind, i]
                if trends or MECHANISM_OF[i] != _TRENDING:
                    step = max(gradients[kind, i] / (hessians[kind, i, i] + _TINY), step)
                counts[kind, i] += step
                gain += step * (gradients[kind, i] - step * hessians[kind, i, i] / 2)
                for j in range(COMPONENTS):
                    gradients[kind, j] -= step * hessians[kind, i, j]
            if abs(gain - earlier) < _SETTLED_SWEEP_GAIN:
                break
        for j in range(COMPONENTS):
            counts[kind, j] *= edges[kind]
    return counts, gain


class Fitted(NamedTuple):
    counts: Floats
    variances: Floats
    """For each mechanism, the variance of its share times the number of edges, if those are independent."""


def fitted(chances: Array, kinds: Array, guess: Floats) -> Fitted:
    """Fits these edges alone, by maximum likelihood. `trending` gets a share only if they clearly need it.

    EM is slow to tell similar components apart, and Newton's method is slow to restore one that it has dropped. So
    they take turns.
    """
    counts = expected_counts(chances, kinds, weights_of(guess))[0]
    trends = True
    for _ in range(_MAX_NEWTON_STEPS):
        weights = weights_of(counts)
        gradients, hessians, edges = _derivatives(chances, kinds, weights)
        counts, gain = _newton_step(weights, gradients, hessians, edges, trends)
        if trends and gain < _SETTLED_GAIN:
            plain, plain_gain = _newton_step(weights, gradients, hessians, edges, False)
            if gain - plain_gain < _MIN_TREND_GAIN:
                counts = plain
                trends = False
                gain = np.inf
        counts = expected_counts(chances, kinds, weights_of(counts))[0]
        if gain < _SETTLED_GAIN:
            break
    # The added term keeps a weight's standard error below the weight, where the edges say nothing of it.
    covariances = np.linalg.inv(hessians + np.eye(COMPONENTS) / weights[:, None] ** 2)
    pooled = (edges[:, None, None] ** 2 * covariances).sum(axis=0)
    squares = (pooled @ BY_MECHANISM * BY_MECHANISM).sum(axis=0) / len(kinds)
    return Fitted(counts, squares - (counts.sum(axis=0) @ BY_MECHANISM / len(kinds)) ** 2)


@kernel
def responsibilities(chances: Array, kinds: Array, counts: Floats) -> tuple[Floats, Floats]:
    """For each edge: the probability that each mechanism chose its target, and that of the target."""
    weights = weights_of(counts)
    parts = np.zeros((len(kinds), _MECHANISMS))
    probabilities = np.empty(len(kinds))
    for k in range(len(kinds)):
        probabilities[k] = _probability(chances, k, weights, kinds[k])
        inverse = 1 / probabilities[k]
        for j in range(COMPONENTS):
            parts[k, MECHANISM_OF[j]] += weights[kinds[k], j] * chances[k, j] * inverse
        parts[k, 0] += _TINY * inverse
    return parts, probabilities


@inline
def _test(cusum: Table, mechanism: int, score: float, block: int) -> bool:
    """Adds a block's score to a mechanism's test. Returns whether that is an alarm."""
    own = cusum[mechanism]
    if not (own["sums"][0] or own["sums"][1]):
        own["noise"] = sqrt(own["variance"] + _MIN_NOISE**2)
    noise = own["noise"]
    z = score / noise
    if block >= WARM_UP_BLOCKS:
        z = max(-_MAX_Z, min(z, _MAX_Z))
        for way in range(2):
            own["sums"][way] = max(own["sums"][way] + (1 - 2 * way) * z - _ALLOWANCE, 0.0)
            own["blocks"][way] = (own["blocks"][way] + 1) * (own["sums"][way] > 0)
    own["variance"] += ((z * noise) ** 2 - own["variance"]) / min(1 + (block - _UNSETTLED_BLOCKS) / 4, _NOISE_BLOCKS)
    return bool(max(own["sums"][0], own["sums"][1]) > _THRESHOLD)


@inline
def _score(counts: Floats, squares: Floats, weights: Floats, mechanism: int) -> float:
    """By how much one block's share of a mechanism exceeds what the weights expect, after a step of Newton's method.

    Responsibilities show only a part of a move if the mechanism is rare, or resembles another. They then vary less than
    its true labels would, in the same proportion.
    """
    excess = expected = 0.0
    seen_variance = full_variance = _TINY
    for kind in range(SENDER_KINDS):
        senders = 0.0
        for j in range(COMPONENTS):
            senders += counts[kind, j]
        for j in range(COMPONENTS):
            if MECHANISM_OF[j] == mechanism:
                weight = weights[kind, j]
                expected += senders * weight
                excess += counts[kind, j] - senders * weight
                seen_variance += squares[kind, j] - 2 * weight * counts[kind, j] + senders * weight**2
                full_variance += senders * weight * (1 - weight)
    return max(excess * max(full_variance / seen_variance, 1.0), -expected) / BLOCK


@kernel
def follow(chances: Array, kinds: Array, first_block: int, counts: Floats, cusum: Table, edges: Floats) -> int:
    """Runs online EM and the tests over whole blocks, and fills in each block's `edges` by mechanism.

    It stops at an alarm and returns the number of blocks done, or else returns 0.
    """
    for row in range(len(edges)):
        block = first_block + row
        weights = weights_of(counts)
        rows = slice(row * BLOCK, (row + 1) * BLOCK)
        own, squares = expected_counts(chances[rows], kinds[rows], weights)
        kept = 1 - 1 / min(1 + block / 4, _MEMORY_BLOCKS)
        for kind in range(SENDER_KINDS):
            for j in range(COMPONENTS):
                edges[row, MECHANISM_OF[j]] += own[kind, j]
                counts[kind, j] = kept * counts[kind, j] + own[kind, j]
        is_alarm = False
        for mechanism in range(_MECHANISMS if block >= _UNSETTLED_BLOCKS else 0):
            is_alarm |= _test(cusum, mechanism, _score(own, squares, weights, mechanism), block)
        if is_alarm:
            return row + 1
    return 0
