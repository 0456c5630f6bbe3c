"""The experiment of Li, Wang and Rinaldo's table 1, with races in place of matches. Nothing is published to compare."""

from functools import partial

import numpy as np

from benchmarks.papers.comparison import eras_of
from benchmarks.tables import table, trials
from shiftwatch.core.models.plackett_luce.history import RaceHistory
from shiftwatch.core.models.plackett_luce.simulate import RacePhase, simulate_races
from shiftwatch.core.search.interface import Options
from shiftwatch.core.search.methods import METHODS

RUNS = 40
SETTINGS = ((10, 3, 100, 5), (20, 3, 100, 8), (20, 3, 10, 8), (100, 2, 100, 10), (100, 3, 30, 10), (20, 0, 400, 8))
"""Competitors, changes, the races between changes, and the starters in a race."""


def outcome(setting: tuple[int, int, int, int], seed: int) -> tuple[bool, float]:
    """Whether DPLR finds the right number of changes, and the Hausdorff distance in races."""
    _, changes, spacing, starters = setting
    races = simulate_races([RacePhase(spacing, era, starters) for era in eras_of(setting[:3], None, seed)], seed)
    cuts = [cut.index for cut in METHODS["dplr"].search(RaceHistory(races), Options(traced=False)).cuts]
    gaps = np.abs(np.subtract.outer(cuts, spacing * np.arange(1, changes + 1)))
    return len(cuts) == changes, max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) if gaps.size else np.nan


def row(setting: tuple[int, int, int, int], runs: int) -> list[object]:
    right, distances = np.array(trials(f"races {setting}", partial(outcome, setting), runs)).T
    return [*setting, f"{right.mean():.0%}", f"{np.nanmean(distances):.1f}" if setting[1] else ""]


def reproduce(runs: int) -> None:
    header = ["Competitors", "Changes", "Races between", "Starters", "Right count", "Hausdorff distance"]
    table(f"DPLR on races, over {runs} runs", header, (row(setting, runs) for setting in SETTINGS))
