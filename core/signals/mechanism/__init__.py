"""The signal `mechanism`: senders choose their targets in another way, such as at random or in reply."""

from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.signals.mechanism.detector import NAME, MechanismDetector
from shiftwatch.core.signals.mechanism.sentences import summary
from shiftwatch.core.signals.signal import DetectorSpec, Signal

SIGNAL = Signal(
    name=NAME,
    filters={NAME: "Where edges go"},
    detectors=[DetectorSpec(NAME, EDGES.models, MechanismDetector, needs_warm_up=False)],
    summary=summary,
    alerts_end=False,
    runs_when_off=True,
)
