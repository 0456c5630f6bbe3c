"""Simulated leagues, with the changes of Li, Wang and Rinaldo, section 4 and appendix A.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.results import DataError

SPAN = log(9)
"""The best team beats the worst nine times in ten."""


@dataclass(frozen=True)
class MatchPhase:
    """`draw` is the chance that equal teams draw. `activity` weights how often each team plays."""

    events: int
    strengths: Floats
    home_advantage: float | None = None
    draw: float = 0.0
    activity: Floats | None = None

    def __post_init__(self) -> None:
        if len(self.strengths) < 2 or not 0 <= self.draw < 1:
            raise DataError("a league needs two teams, and a chance of a draw from 0 to below 1")


def even_strengths(teams: int) -> Floats:
    return np.linspace(-SPAN / 2, SPAN / 2, teams)


def random_strengths(teams: int, generator: np.random.Generator) -> Floats:
    strengths = generator.random(teams)
    return np.asarray((strengths - strengths.mean()) * SPAN / np.ptp(strengths))


def reverse(strengths: Floats) -> Floats:
    """Type I."""
    return strengths[::-1].copy()


def block_reverse(strengths: Floats) -> Floats:
    """Type II."""
    half = len(strengths) // 2
    return np.append(strengths[:half][::-1], strengths[half:][::-1])


def block_exchange(strengths: Floats) -> Floats:
    """Type III."""
    return np.roll(strengths, -(len(strengths) // 2))


def permute(strengths: Floats, share: float, generator: np.random.Generator) -> Floats:
    """Shuffle the strengths of a random `share` of the teams."""
    moved = generator.choice(len(strengths), round(share * len(strengths)), replace=False)
    shuffled = strengths.copy()
    shuffled[moved] = strengths[generator.permutation(moved)]
    return shuffled


def simulate_matches(phases: Sequence[MatchPhase], seed: int) -> Matches:
    generator = np.random.default_rng(seed)
    columns = zip(*(_play(phase, generator) for phase in phases), strict=True)
    first, second, outcomes, home = (np.concatenate(column) for column in columns)
    return Matches(first.astype(np.int32), second.astype(np.int32), outcomes.astype(np.int8), home.astype(np.int8))


def _play(phase: MatchPhase, generator: np.random.Generator) -> tuple[Floats, ...]:
    teams = len(phase.strengths)
    weights = None if phase.activity is None else phase.activity / phase.activity.sum()
    first, second = generator.choice(teams, (2, phase.events), p=weights)
    while (clash := np.flatnonzero(first == second)).size:
        first[clash], second[clash] = generator.choice(teams, (2, len(clash)), p=weights)
    half = (phase.strengths[first] - phase.strengths[second] + (phase.home_advantage or 0)) / 2
    win, tie = np.exp(half), 2 * phase.draw / (1 - phase.draw)
    draw = generator.random(phase.events) * (win + tie + 1 / win)
    outcomes = (draw < win) * 1.0 - (draw >= win + tie)
    return first, second, outcomes, np.full(phase.events, phase.home_advantage is not None)
