"""Li, Wang and Rinaldo: tables 1, 3, 4 and 5."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks.papers import cell, rate_cell
from benchmarks.tables import table, trials
from shiftwatch.core.models.bradley_terry import simulate
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.search.interface import Options
from shiftwatch.core.search.methods import METHODS

RUNS = 100
SETTINGS = ((10, 3, 500), (20, 3, 800), (100, 2, 1000), (100, 3, 2000))
"""Teams, changes, and the matches between changes."""
SECONDS = (49.7, 118.5, 167.4, 402.4)
PUBLISHED = {
    ("dplr", None): ((9.2, 100), (9.0, 100), (13.4, 100), (12.4, 100)),
    ("wbs-glr", None): ((15.2, 100), (240.5, 40), (111.9, 79), (412.3, 57)),
    ("wbs-mean", None): ((15.4, None), (5.8, None), (22.9, None), (17.9, None)),
    ("wbs-sst", None): ((16.2, None), (19.4, None), (np.inf, None), (1116.3, None)),
    ("dplr", 1.0): ((12.1, None), (23.9, None), (43.1, None), (28.3, None)),
}
"""By method and share of teams permuted: the mean Hausdorff distance, and the runs with the right count."""
PARTLY = {0.5: (362.8, 67), 0.75: (114.4, 91)}
Setting = tuple[int, int, int]


def eras_of(setting: Setting, permuted: float | None, seed: int) -> list[np.ndarray]:
    teams, changes, _ = setting
    generator = np.random.default_rng([seed, 1])
    eras = [simulate.random_strengths(teams, generator) if permuted else simulate.even_strengths(teams)]
    for change in (simulate.reverse, simulate.block_reverse, simulate.block_exchange)[:changes]:
        eras.append(simulate.permute(eras[-1], permuted, generator) if permuted else change(eras[0]))
    return eras


def matches(setting: Setting, permuted: float | None, seed: int, eras_seed: int | None = None) -> Matches:
    eras = eras_of(setting, permuted, seed if eras_seed is None else eras_seed)
    return simulate.simulate_matches([simulate.MatchPhase(setting[2], strengths) for strengths in eras], seed)


def all_knowing(seed: int) -> int:
    """The distance with 10 teams permuted at random, for one who knows every strength and the count of changes."""
    played, spacing = matches(SETTINGS[0], 1.0, seed), SETTINGS[0][2]
    gaps = (played.outcomes * (era[played.first] - era[played.second]) for era in eras_of(SETTINGS[0], 1.0, seed))
    fits, errors = [-np.logaddexp(0, -gap) for gap in gaps], []
    for k, (before, after) in enumerate(pairwise(fits)):
        walk = np.append(0, np.cumsum((before - after)[k * spacing : (k + 2) * spacing]))
        posterior = np.exp(walk - walk.max()).cumsum()
        errors.append(abs(int(np.searchsorted(posterior, posterior[-1] / 2)) - spacing))
    return max(errors)


def outcome(
    method: str,
    setting: Setting,
    permuted: float | None,
    seed: int,
    eras_seed: int | None = None,
    changes: int | None = None,
) -> tuple[float, bool, float]:
    """The Hausdorff distance, whether the count is right, and the seconds taken."""
    played, began = matches(setting, permuted, seed, eras_seed), time.perf_counter()
    cuts = [cut.index for cut in METHODS[method].search(MatchHistory(played), Options(changes)).cuts]
    gaps = np.abs(np.subtract.outer(cuts, setting[2] * np.arange(1, setting[1] + 1)))
    distance = max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) if cuts else np.inf
    return distance, len(cuts) == setting[1], time.perf_counter() - began


def _cell(method: str, setting: Setting, permuted: float | None, published: tuple, runs: int) -> str:
    distances, right, _ = np.array(trials(f"{method} {setting}", partial(outcome, method, setting, permuted), runs)).T
    found = distances[np.isfinite(distances)]
    if len(found) < 2:
        return f"{published[0]} / none found{' †' * bool(np.isfinite(published[0]))}".replace("inf", "none found")
    count = f"{right.mean():.2f}" if published[1] is None else rate_cell(published[1] / 100, right, "higher", 2)
    empty = f"; none in {runs - len(found)}" * (len(found) < runs)
    return f"{cell(published[0], found, 'lower', 1)} ({count}{empty})".replace("inf", "none found")


def _row(method: str, permuted: float | None, runs: int, note: str = "") -> list[str]:
    figures = zip(SETTINGS, PUBLISHED[method, permuted], strict=True)
    name = method + (", random permutations" if permuted else note)
    return [name, *(_cell(method, setting, permuted, published, runs) for setting, published in figures)]


def _rows(runs: int) -> Iterator[list[str]]:
    yield from (_row(method, permuted, runs) for method, permuted in PUBLISHED)
    # A mean of 100 distances is good to only about a twelfth of itself.
    yield _row("dplr", None, 10 * runs, f", {10 * runs:,} runs")


def experiments(runs: int) -> Iterator[list[str]]:
    """Why two cells stay behind."""

    def mean(method: str, setting: Setting, permuted: float | None, count: int, **more: int) -> float:
        return float(np.mean([outcome(method, setting, permuted, seed, **more)[0] for seed in range(count)]))

    yield [
        f"10 teams permuted anew, knowing all strengths, {10 * runs:,} runs",
        f"{np.mean([all_knowing(seed) for seed in range(10 * runs)]):.1f}",
    ]
    fixed = [mean("dplr", SETTINGS[0], 1.0, runs // 2, eras_seed=seed) for seed in range(20)]
    yield [
        "dplr, with one of 20 draws kept for all runs: least, median, most",
        ", ".join(f"{x:.1f}" for x in np.quantile(fixed, [0, 0.5, 1])),
    ]
    for changes in (3, 10):
        yield [
            f"wbs-sst on 100 teams, made to place {changes} cuts",
            f"{mean('wbs-sst', SETTINGS[3], None, runs // 5, changes=changes):.1f}",
        ]


def reproduce(runs: int) -> None:
    header = ["Teams, changes, spacing", *(", ".join(map(str, setting)) for setting in SETTINGS)]
    table("Mean Hausdorff distance (and the share of runs with the right count)", header, _rows(runs))
    rows = ([f"{share:.0%}", _cell("dplr", SETTINGS[1], share, figures, runs)] for share, figures in PARTLY.items())
    table("DPLR when only some of 20 teams are permuted", ["Permuted", "Distance (right count)"], rows)
    table("Experiments", ["Run", "Distance"], experiments(runs))
