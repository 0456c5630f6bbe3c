"""Simulated leagues with scores and a calendar, for benchmarks and tests."""

from dataclasses import dataclass

import numpy as np

from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.units import DAY_SECONDS, YEAR_SECONDS

_FIRST_DAY, _SEASON_DAYS = 10_000 * DAY_SECONDS, 280


@dataclass(frozen=True)
class League:
    """A margin is the gap in strength, plus home advantage and noise, rounded. All are in goals or points."""

    teams: int = 20
    rounds: int = 38
    spread: float = 0.5
    noise: float = 1.6
    home: float = 0.35
    drift: float = 0.0
    """Over a season a strength wanders by this part of the spread."""


@dataclass(frozen=True)
class Played:
    matches: Matches
    margins: Floats
    seconds: Floats

    def columns(self) -> dict[str, object]:
        home, away = (np.char.mod("team%d.", ids) for ids in (self.matches.first, self.matches.second))
        scores = {"home_score": np.maximum(self.margins, 0), "away_score": np.maximum(-self.margins, 0)}
        return {"home": home, "away": away, **scores, "time": self.seconds}


def seasons(league: League, years: int, seed: int, shifts: Floats | float = 0.0, homes: Floats | float = 0.0) -> Played:
    """`shifts`, by round and team, are added to the strengths, and `homes`, by round, to home advantage."""
    rng, rounds, pairs = np.random.default_rng(seed), years * league.rounds, league.teams // 2
    step = league.drift / np.sqrt(league.rounds)
    strengths = league.spread * rng.normal(size=(rounds, league.teams))
    for k in range(1, rounds):
        strengths[k] = np.sqrt(1 - step**2) * strengths[k - 1] + step * strengths[k]
    order = rng.permuted(np.tile(np.arange(league.teams, dtype=np.int32), (rounds, 1)), axis=1)
    playing = np.take_along_axis(strengths + shifts, order, axis=1)
    gaps = playing[:, :pairs] - playing[:, pairs:] + league.home + np.reshape(homes, (-1, 1))
    margins = np.round(gaps + league.noise * rng.normal(size=gaps.shape)).ravel()
    year, week = np.divmod(np.arange(rounds), league.rounds)
    seconds = np.repeat(
        _FIRST_DAY + year * YEAR_SECONDS + week * _SEASON_DAYS * DAY_SECONDS // league.rounds, pairs
    ).astype(float)
    sides = order[:, :pairs].ravel(), order[:, pairs:].ravel()
    return Played(Matches(*sides, np.sign(margins).astype(np.int8), np.ones(len(margins), np.int8)), margins, seconds)
