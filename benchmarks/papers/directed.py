"""Wan, Wang, Davis and Resnick: the estimators of section 4, and table 6.1."""

from functools import partial
from math import sqrt

import numpy as np
from scipy.stats import skew

from benchmarks.papers import cell
from benchmarks.tables import table, trials
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.models.attachment.snapshot import snapshot_values
from shiftwatch.core.models.attachment.tail import degree_pairs, tail_values

RUNS = 1000
TRUTH = {"alpha": 0.3, "delta_in": 2.0, "delta_out": 1.0}
EFFICIENCY = (0.2026, 0.1922, 0.1693)
TAILS = {
    (0.3, 2.857, 2.857): (0.266, 2.837, 2.729),
    (0.3, 3.286, 3.286): (0.302, 3.258, 3.261),
    (0.3, 5.0, 5.0): (0.300, 4.486, 4.852),
    (0.3, 3.286, 4.143): (0.328, 3.365, 4.516),
    (0.1, 4.2, 2.778): (0.050, 4.304, 2.719),
    (0.4, 3.0, 3.667): (0.431, 3.021, 3.518),
}
"""True and published α, ι_in and ι_out, with β = 0.4."""


def both_fits(seed: int) -> list[list[float]]:
    edges = simulate_directed([DirectedPhase(100_000)], seed)
    fit = EdgeHistory(Network(directed=True).add(*edges)[1]).fit(0, 100_000).parameters
    covered = [fit[name].low <= value <= fit[name].high for name, value in TRUTH.items()]
    return [[fit[name].value for name in TRUTH], snapshot_values(*edges)[[0, 3, 4]].tolist(), covered]


def tail_fit(alpha: float, iota_in: float, iota_out: float, seed: int) -> list[float]:
    delta_in, delta_out = ((iota_in - 1) * (alpha + 0.4) - 1) / 0.6, ((iota_out - 1) * (1 - alpha) - 1) / 0.6
    edges = simulate_directed([DirectedPhase(10**6, alpha, 0.4, delta_in=delta_in, delta_out=delta_out)], seed)
    return tail_values(*degree_pairs(*edges))[[0, 5, 6]].tolist()


def reproduce(runs: int) -> None:
    full, snapshot, covered = np.array(trials("Estimators", both_fits, runs)).transpose(1, 2, 0)
    ratios = full.var(axis=1) / snapshot.var(axis=1)
    rows = [
        ["MLE: mean", *(cell(value, found, "neither", 4) for value, found in zip(TRUTH.values(), full, strict=True))],
        [
            "Snapshot: mean",
            *(cell(value, found, "neither", 4) for value, found in zip(TRUTH.values(), snapshot, strict=True)),
        ],
        [
            "Skewness of MLE and snapshot",
            *(f"{skew(a):.2f}, {skew(b):.2f}" for a, b in zip(full, snapshot, strict=True)),
        ],
        [
            "Snapshot: efficiency",
            *(cell(e, [r], "higher", 4, 2 * r / sqrt(runs)) for e, r in zip(EFFICIENCY, ratios, strict=True)),
        ],
        ["MLE intervals that cover", *(f"{share:.1%}" for share in covered.mean(axis=1))],
    ]
    table("Section 4: full-history and snapshot estimators", ["", *TRUTH], rows)

    # The paper has one network per row, so its figure is judged against the spread of ours.
    rows = []
    for truth, published in TAILS.items():
        found = np.array(trials("Table 6.1", partial(tail_fit, *truth), max(runs // 50, 5))).T
        cells = [
            cell(
                value,
                ours,
                "neither",
                3,
                ours.std(ddof=1) / sqrt(2) if abs(ours.mean() - true) > abs(value - true) else np.inf,
            )
            for true, value, ours in zip(truth, published, found, strict=True)
        ]
        rows.append([", ".join(map(str, truth)), *cells])
    table("Table 6.1: the tail estimator", ["Truth", "α", "ι in", "ι out"], rows)
