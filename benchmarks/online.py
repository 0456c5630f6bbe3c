"""Running the online detectors on simulated arrays, for benchmarks and tests."""

import numpy as np

from shiftwatch.core.arrays import Ids
from shiftwatch.core.attachment import detector as edges
from shiftwatch.core.comparison import detector as league
from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.search.detector import DEFAULT_MIN_EFFECT
from shiftwatch.core.search.dynamic import dplr
from shiftwatch.core.search.tracker import Alert, Segment, Tracker

BATCH = 32_768
Events = Matches | tuple[Ids, Ids]
Said = list[Alert | Segment]


def watch(events: Events, directed: bool = False, budget: int | None = None, batch: int = BATCH) -> Said:
    """Everything that the tracker says about matches, or about a pair of source and target arrays."""
    if isinstance(events, Matches):
        count = len(events)
        detector = league.MatchDetector(budget or league.DEFAULT_BUDGET, DEFAULT_MIN_EFFECT)
    else:
        count = len(events[0])
        detector = edges.EdgeDetector(directed, budget or edges.DEFAULT_BUDGET, DEFAULT_MIN_EFFECT)
    tracker, said = Tracker(detector, dplr), []
    for start in range(0, count, batch):
        rows, times = slice(start, start + batch), np.arange(start, min(start + batch, count))
        if isinstance(events, Matches):
            detector.add(events[rows], times)
        else:
            detector.add(events[0][rows], events[1][rows], times)
        said += tracker.advance()
    return said


def alerts(said: Said, *verdicts: str) -> list[Alert]:
    return [item for item in said if isinstance(item, Alert) and item.verdict in (verdicts or ("new",))]
