"""Cirkovic, Wang and Zhang: tables 1 to 5."""

from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks.papers import cell, rate_cell
from benchmarks.tables import table, trials
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import TreePhase, simulate_tree
from shiftwatch.core.search.binseg import tested_splits
from shiftwatch.core.search.degree_count import degree_count_estimator
from shiftwatch.core.search.interface import Options
from shiftwatch.core.search.likelihood_ratio import likelihood_ratio_test
from shiftwatch.core.search.null_distributions import bridge_quantile
from shiftwatch.core.search.window import tested_maxima, window_method

RUNS, EDGES = 500, 100_000
DELTAS = (-0.5, 0, 1, 2)
# The paper's simulations keep cuts a tenth of the history apart, and leave their p-values uncorrected.
AS_PUBLISHED = Options(window=10_000, min_segment=10_000, holm=False)


def history(phases: list[TreePhase], seed: int) -> EdgeHistory:
    return EdgeHistory(Network(directed=False).add(*simulate_tree(phases, seed))[1])


def rejects(delta: float, seed: int) -> bool:
    return bool(likelihood_ratio_test(history([TreePhase(50_000, delta)], seed), Options()).cuts)


def errors(before: TreePhase, after: TreePhase, seed: int) -> list[float]:
    """NaN where an estimator finds nothing. The paper's means leave those runs out."""
    tree = history([before, after], seed)
    found = (likelihood_ratio_test(tree, Options(changes=1)), degree_count_estimator(tree, Options()))
    return [abs((result.cuts[0].index if result.cuts else np.nan) - before.events) / EDGES for result in found]


def false_positives(delta: float, seed: int) -> list[list[bool]]:
    tree = history([TreePhase(EDGES, delta)], seed)
    tests = (tested_maxima(tree, AS_PUBLISHED)[0], tested_splits(tree, AS_PUBLISHED))
    return [[test.p_value <= 0.05 for test in method] for method in tests]


def rand_index(cuts: list[int], truth: list[int]) -> float:
    def pairs(bounds: list[int]) -> float:
        return sum((b - a) * (b - a - 1) / 2 for a, b in pairwise([0, *sorted(bounds), EDGES]))

    return 1 - (pairs(cuts) + pairs(truth) - 2 * pairs(cuts + truth)) / pairs([])


def two_changes(last: float, seed: int) -> list[tuple[bool, float]]:
    tree = history([TreePhase(20_000, 1), TreePhase(30_000, 1.5), TreePhase(50_000, last)], seed)
    # The paper holds every segment to one critical value: that of the whole history, less a tenth at either end.
    critical = bridge_quantile(0.05, 1, 0.1)
    splits = [split.index for split in tested_splits(tree, AS_PUBLISHED) if split.statistic > critical]
    found = [cut.index for cut in window_method(tree, AS_PUBLISHED).cuts], splits
    return [(len(cuts) == 2, rand_index(cuts, [20_000, 50_000])) for cuts in found]


def _error_table(title: str, name: str, changes: dict[float, tuple], published: list[list[float]], runs: int) -> None:
    found = np.array([trials(title, partial(errors, *phases), runs) for phases in changes.values()])
    rows = [
        [
            method,
            *(
                cell(value, found[k, np.isfinite(found[k, :, m]), m], "lower", 4)
                for k, value in enumerate(published[m])
            ),
        ]
        for m, method in enumerate(["Likelihood ratio", "Nonparametric"])
    ]
    table(title, [name, *map(str, changes)], rows)


def reproduce(runs: int) -> None:
    header = ["δ", *map(str, DELTAS)]
    sizes = zip(DELTAS, (0.050, 0.042, 0.046, 0.052), strict=True)
    row = [rate_cell(size, trials("Table 1", partial(rejects, delta), runs), "neither") for delta, size in sizes]
    table("Table 1: size of the likelihood-ratio test", header, [["Rejected", *row]])

    _error_table(
        "Table 2: mean absolute error when δ leaves 0",
        "New δ",
        {delta: (TreePhase(60_000), TreePhase(40_000, delta)) for delta in (0.1, 0.2, 0.3, 0.4, 0.5)},
        [[0.0281, 0.0070, 0.0030, 0.0018, 0.0013], [0.2574, 0.1518, 0.0930, 0.0710, 0.0560]],
        runs,
    )
    _error_table(
        "Table 3: mean absolute error when attachment turns sublinear",
        "Power",
        {power: (TreePhase(60_000, 1), TreePhase(40_000, 1, power)) for power in (0.5, 0.6, 0.7, 0.8, 0.9)},
        [[0.0004, 0.0005, 0.0009, 0.0019, 0.0079], [0.0343, 0.0440, 0.0607, 0.0969, 0.2320]],
        runs,
    )

    tests = [trials("Table 4", partial(false_positives, delta), runs) for delta in DELTAS]
    published = {
        "Window, per maximum": (0.0457, 0.0473, 0.0556, 0.0491),
        "Score, per segment": (0.0499, 0.0558, 0.0519, 0.0519),
    }
    rows = [
        [name, *(rate_cell(v, [p for run in tests[k] for p in run[m]], "neither", 4) for k, v in enumerate(values))]
        for m, (name, values) in enumerate(published.items())
    ]
    table("Table 4: false positives", header, rows)

    lasts = (1.0, 1.1, 1.2, 1.3, 1.4)
    found = np.array([trials("Table 5", partial(two_changes, last), runs) for last in lasts])
    counts = [(458, 414, 282, 141, 67), (370, 451, 479, 363, 108)]
    indices = [(0.963, 0.934, 0.851, 0.757, 0.713), (0.934, 0.948, 0.940, 0.858, 0.725)]
    rows = []
    for m, name in enumerate(["Window", "Score"]):
        rows.append(
            [f"{name}: two found", *(rate_cell(n / 500, found[k, :, m, 0], "higher") for k, n in enumerate(counts[m]))]
        )
        rows.append(
            [f"{name}: Rand index", *(cell(v, found[k, :, m, 1], "higher", 3) for k, v in enumerate(indices[m]))]
        )
    table("Table 5: two changes, δ from 1 to 1.5 and on", ["Last δ", *map(str, lasts)], rows)
