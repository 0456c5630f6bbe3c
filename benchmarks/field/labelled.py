"""Scores the warnings against windows that other people marked in real series of tweet counts."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
from pyarrow import compute, csv
from scipy.ndimage import maximum_filter1d

from benchmarks.field.running import first_warnings, watched

HEADER = ["Series", "Windows", "Hit", "Outside", "Baseline hit", "Baseline outside"]
_UNSCORED_SHARE = 0.05
"""The start of each series, in which any detector is still learning."""
_BASELINE_BINS = 8640
"""The bins that a new high must beat: 30 days of five minutes."""
_HOLD_OFF_BINS = 36
"""The baseline says nothing more for this number of bins after an alert."""
_RECENT_BINS = 12
"""The baseline does not compare with the latest bins, which may belong to the same rise."""


def warning_times(starts: np.ndarray, width: float, counts: np.ndarray) -> np.ndarray:
    """When Shiftwatch first warned of each incident. The counts become edges between random accounts."""
    rng = np.random.default_rng(0)
    times = np.sort(np.repeat(starts, counts) + width * rng.random(counts.sum())).round(2)
    edges = {"source": rng.integers(0, 10**6, len(times)), "target": rng.integers(10**6, 2 * 10**6, len(times))}
    warnings = first_warnings(watched(edges | {"time": times}))
    return np.array([datetime.fromisoformat(alert["detected_time"]).timestamp() for alert in warnings])


def new_high_times(starts: np.ndarray, width: float, counts: np.ndarray) -> np.ndarray:
    """When the count of one bin, or of six, beat those of the last 30 days."""
    high = np.zeros(len(counts), bool)
    for bins in (1, 6):
        sums, lag = np.convolve(counts, np.ones(bins))[: len(counts)], bins + _RECENT_BINS
        records = maximum_filter1d(sums, _BASELINE_BINS, mode="constant", origin=(_BASELINE_BINS - 1) // 2)
        high[lag + bins - 1 :] |= sums[lag + bins - 1 :] > records[bins - 1 : -lag]
    alerts = [-_HOLD_OFF_BINS - 1]
    for at in np.flatnonzero(high):
        alerts += [at] * bool(at > alerts[-1] + _HOLD_OFF_BINS)
    return starts[alerts[1:]] + width


def table_rows(folder: Path) -> Iterator[list[object]]:
    series, windows, total = csv.read_csv(folder / "counts.csv.gz"), csv.read_csv(folder / "windows.csv"), 0
    for name in sorted(set(series["stream"].to_pylist())):
        own, marked = (table.filter(compute.equal(table["stream"], name)) for table in (series, windows))
        starts, width, counts = own["time"].to_numpy(), own["seconds"][0].as_py(), own["count"].to_numpy()
        scores = [len(marked)]
        for detector in (warning_times, new_high_times):
            times = detector(starts, width, counts)
            times = times[times >= np.quantile(starts, _UNSCORED_SHARE), None]
            inside = (marked["start"].to_numpy() <= times) & (times <= marked["end"].to_numpy())
            scores += [int(inside.any(axis=0).sum()), int((~inside.any(axis=1)).sum())]
        total = total + np.array(scores)
        yield [name, *scores]
    yield ["All", *total]
