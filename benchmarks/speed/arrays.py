"""On arrays."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import choix
import numpy as np
from changepoint_online import Focus, Gaussian

from benchmarks.calibrate import league, simulate
from benchmarks.online import watch
from benchmarks.papers import comparison
from benchmarks.speed import Row, durations, rates, seconds
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase
from shiftwatch.core.models.bradley_terry.estimates import SLIGHT_RIDGE, fit_matches
from shiftwatch.core.search.interface import Options
from shiftwatch.core.search.methods import METHODS, segment


def focus_rate() -> float:
    values = np.random.default_rng(0).standard_normal(100_000).tolist()

    def work() -> None:
        detector = Focus(Gaussian())
        for value in values:
            detector.update(value)
            detector.statistic()

    return len(values) / seconds(work)


def watch_rate(phase: TreePhase | DirectedPhase, repeats: int = 3) -> float:
    events = simulate([phase], 0)
    return phase.events / seconds(partial(watch, events, isinstance(phase, DirectedPhase)), repeats)


def detect_rate(events: int) -> float:
    edges = simulate([DirectedPhase(events // 2), DirectedPhase(events // 2, delta_in=1)], 0)
    return events / seconds(lambda: segment(EdgeHistory(Network(True).add(*edges)[1]), METHODS["dplr"], Options()))


def rows(events: int, folder: Path) -> Iterator[Row]:
    focus, directed = focus_rate(), watch_rate(DirectedPhase(events))
    yield rates("Edges, tree", watch_rate(TreePhase(events)), "FOCuS", focus)
    yield rates("Edges, directed", directed, "FOCuS", focus)
    yield rates(
        f"The same, {10 * events:,} edges", watch_rate(DirectedPhase(10 * events), 1), f"at {events:,}", directed
    )
    yield rates(f"`detect`, {events:,} edges", detect_rate(events), "at a tenth", detect_rate(events // 10))
    small = watch_rate(league(events // 10, 20))
    yield rates("Matches, 20 teams", small, "FOCuS", focus)
    yield rates("Matches, 5,000 players", watch_rate(league(events // 10, 5000)), "20 teams", small)
    for setting, published in zip(comparison.SETTINGS, comparison.SECONDS, strict=True):
        taken = np.median([comparison.outcome("dplr", setting, None, seed)[2] for seed in range(11)])
        yield durations(f"DPLR, {setting[0]} teams, {setting[1]} changes", taken, "published", published)
    for teams, count in ((20, 800), (100, 2000)):
        played = simulate([league(count, teams)], 0)
        pairs = [(i, j) if outcome > 0 else (j, i) for i, j, outcome, _ in np.stack(played.columns, axis=1).tolist()]
        solvers = (choix.ilsr_pairwise, choix.opt_pairwise, choix.mm_pairwise)
        theirs = min(seconds(partial(solver, teams, pairs, alpha=SLIGHT_RIDGE)) for solver in solvers)
        ours = seconds(partial(fit_matches, played, SLIGHT_RIDGE), 51)
        yield durations(
            f"One fit with intervals, {teams} teams", ours, "choix's fastest, without", float(f"{theirs:.2g}")
        )
    taken = seconds(partial(simulate, [DirectedPhase(2 * events)], 0))
    yield durations(f"Simulating {events:,} nodes", taken, "published", 5 * events / 10**7)
