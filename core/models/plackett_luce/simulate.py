"""Simulated races. The changes of strengths are those of `bradley_terry.simulate`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shiftwatch.core.event_kind import MAX_STARTERS
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.results import DataError


@dataclass(frozen=True)
class RacePhase:
    """The parameters of simulated races between two changes.

    Each race draws `starters` of the competitors at random.
    """

    events: int
    strengths: Floats
    starters: float = 8

    def __post_init__(self) -> None:
        if not (2 <= self.starters <= min(len(self.strengths), MAX_STARTERS) and self.starters % 1 == 0):
            most = min(len(self.strengths), MAX_STARTERS)
            raise DataError(f"starters is {self.starters:g}; expected a whole number from 2 to {most:,}")


def simulate_races(phases: Sequence[RacePhase], seed: int) -> Races:
    generator, fields = np.random.default_rng(seed), []
    for phase in phases:
        for _ in range(phase.events):
            field = generator.choice(len(phase.strengths), int(phase.starters), replace=False)
            fields.append(field[np.argsort(-phase.strengths[field] - generator.gumbel(size=len(field)))])
    bounds = np.cumsum([0, *map(len, fields)])
    places = np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds)) + 1.0
    return Races(bounds, np.concatenate(fields).astype(np.int32), places)
