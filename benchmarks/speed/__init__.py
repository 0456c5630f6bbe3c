"""The rows of the speed benchmark. Each module's `rows` takes a number of events and a scratch folder."""

import time
from collections.abc import Callable

Row = list[str]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median."""
    taken = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        taken.append(time.perf_counter() - began)
    return sorted(taken)[repeats // 2]


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2f}×"


def rates(work: str, ours: float, baseline: str, theirs: float) -> Row:
    return [
        work,
        f"{float(f'{ours:.3g}'):,.0f}/s",
        f"{baseline}: {float(f'{theirs:.3g}'):,.0f}/s",
        times(ours / theirs),
    ]


def durations(work: str, ours: float, baseline: str, theirs: float) -> Row:
    return [work, f"{ours:.2g} s", f"{baseline}: {float(f'{theirs:.3g}'):g} s", times(theirs / ours)]
