"""The signal `model`, for edges: the parameters of the papers' attachment model change."""

from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.signals.model.detector import ModelChangeDetector
from shiftwatch.core.signals.model.edge_scan import EdgeScan
from shiftwatch.core.signals.model.sentences import summary
from shiftwatch.core.signals.signal import MODEL, DetectorSpec, Signal, StreamContext


def _detector(stream: StreamContext) -> ModelChangeDetector:
    options = stream.options
    scan = EdgeScan(
        stream.buffer,
        stream.budget,
        min_effect=options.min_effect,
        search=options.search,
        accounts_followed=stream.accounts_followed,
    )
    return ModelChangeDetector(stream.buffer, scan, stream.rarity, alerts_on=MODEL in options.signals)


SIGNAL = Signal(
    name=MODEL,
    filters={"mix": "Newcomers", "model": "Any of the model's"},
    detectors=[DetectorSpec(MODEL, EDGES.models, _detector)],
    summary=summary,
    alerts_end=False,
    runs_when_off=True,
)
