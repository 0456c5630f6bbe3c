"""Running seeded trials on every core, and printing Markdown tables."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Result = TypeVar("Result")


def trials(label: str, trial: Callable[[int], Result], runs: int, first_seed: int = 0) -> list[Result]:
    """`trial` of each seed. The first runs here, so that the workers inherit compiled kernels."""
    first, seeds = trial(first_seed), range(first_seed + 1, first_seed + runs)
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        rest = pool.map(trial, seeds, chunksize=max(runs // 50, 1))
        shown = track(
            rest, label, len(seeds), console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        )
        return [first, *shown]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
        sys.stdout.flush()
