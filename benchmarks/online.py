"""Running the online detectors on simulated arrays, for benchmarks and tests."""

from collections.abc import Collection

import numpy as np

from shiftwatch.core.episodes.outputs import Alert, Segment
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Floats, Ids
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.registry import SIGNAL_NAMES
from shiftwatch.core.signals.signal import DetectorOptions
from shiftwatch.core.span import Span
from shiftwatch.core.units import NO_TIME, SECOND

BATCH = 32_768
Events = Matches | tuple[Ids, Ids]
DetectorOutput = list[Alert | Segment]


def watch(
    events: Events,
    directed: bool = False,
    budget: int | Span | None = None,
    batch: int = BATCH,
    seconds: Floats | None = None,
    margins: Floats | None = None,
    signals: Collection[str] = SIGNAL_NAMES,
) -> DetectorOutput:
    """The detectors' output for matches, or for a pair of source and target arrays."""
    if isinstance(events, Matches):
        model, columns = "bradley-terry", {name: own for name, own in vars(events).items() if own is not None}
        columns["margins"] = np.full(len(events), np.nan, np.float32) if margins is None else margins.astype(np.float32)
    else:
        model, columns = "directed" if directed else "tree", {"first": events[0], "second": events[1]}
    columns["times"] = (
        np.full(len(columns["first"]), NO_TIME) if seconds is None else (seconds * SECOND).astype(np.int64)
    )
    options = DetectorOptions(budget if isinstance(budget, Span) else Span(budget), signals=signals)
    detectors, said = DetectorSet(model, options), []
    for start in range(0, len(columns["first"]), batch):
        detectors.buffer.add({name: column[start : start + batch] for name, column in columns.items()})
        said += detectors.advance()
    return said


def alerts(said: DetectorOutput, *verdicts: str) -> list[Alert]:
    return [item for item in said if isinstance(item, Alert) and item.verdict in (verdicts or ("new",))]
