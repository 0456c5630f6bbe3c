"""Simulated leagues, with the changes of Li, Wang and Rinaldo, section 4 and appendix A.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.results import DataError

STRENGTH_RANGE = log(9)
"""The gap in log odds between the best team and the worst, at which the best wins nine times in ten."""


@dataclass(frozen=True)
class MatchPhase:
    """The parameters of a simulated league between two changes.

    `draw` is the chance that equal teams draw. `activity` weights how often each team plays. If `home_advantage` is
    None, all matches are on neutral ground.
    """

    events: int
    strengths: Floats
    home_advantage: float | None = None
    draw: float = 0.0
    activity: Floats | None = None

    def __post_init__(self) -> None:
        if len(self.strengths) < 2 or not 0 <= self.draw < 1:
            raise DataError("a league needs two teams, and a chance of a draw from 0 to below 1")


def even_strengths(teams: int) -> Floats:
    return np.linspace(-STRENGTH_RANGE / 2, STRENGTH_RANGE / 2, teams)


def random_strengths(teams: int, generator: np.random.Generator) -> Floats:
    strengths = generator.random(teams)
    return np.asarray((strengths - strengths.mean()) * STRENGTH_RANGE / np.ptp(strengths))


def reverse(strengths: Floats) -> Floats:
    """The paper's change of type I: reverses the order of the teams."""
    return strengths[::-1].copy()


def block_reverse(strengths: Floats) -> Floats:
    """The paper's change of type II: reverses the order within each half of the teams."""
    half = len(strengths) // 2
    return np.append(strengths[:half][::-1], strengths[half:][::-1])


def block_exchange(strengths: Floats) -> Floats:
    """The paper's change of type III: exchanges the two halves of the teams."""
    return np.roll(strengths, -(len(strengths) // 2))


def permute(strengths: Floats, share: float, generator: np.random.Generator) -> Floats:
    """Shuffles the strengths of a random `share` of the teams."""
    moved = generator.choice(len(strengths), round(share * len(strengths)), replace=False)
    shuffled = strengths.copy()
    shuffled[moved] = strengths[generator.permutation(moved)]
    return shuffled


def simulate_matches(phases: Sequence[MatchPhase], seed: int) -> Matches:
    generator = np.random.default_rng(seed)
    columns = zip(*(_simulate_phase(phase, generator) for phase in phases), strict=True)
    first, second, outcomes, home = (np.concatenate(column) for column in columns)
    return Matches(first.astype(np.int32), second.astype(np.int32), outcomes.astype(np.int8), home.astype(np.int8))


def _simulate_phase(phase: MatchPhase, generator: np.random.Generator) -> tuple[Floats, ...]:
    """The columns of `Matches` for one phase, with random pairs of teams."""
    teams = len(phase.strengths)
    weights = None if phase.activity is None else phase.activity / phase.activity.sum()
    first, second = generator.choice(teams, (2, phase.events), p=weights)
    while (clash := np.flatnonzero(first == second)).size:
        first[clash], second[clash] = generator.choice(teams, (2, len(clash)), p=weights)
    half = (phase.strengths[first] - phase.strengths[second] + (phase.home_advantage or 0)) / 2
    win, tie = np.exp(half), 2 * phase.draw / (1 - phase.draw)
    uniform = generator.random(phase.events) * (win + tie + 1 / win)
    outcomes = (uniform < win) * 1.0 - (uniform >= win + tie)
    return first, second, outcomes, np.full(phase.events, phase.home_advantage is not None)
