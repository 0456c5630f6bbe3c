"""The signal `group`: a set of accounts keeps acting on the same targets at about the same time."""

from shiftwatch.core.signals.group.detector import GroupDetector
from shiftwatch.core.signals.group.sentences import summary
from shiftwatch.core.signals.signal import DetectorSpec, Signal

SIGNAL = Signal(
    name="group",
    filters={"group": "Groups"},
    detectors=[DetectorSpec("group", ["directed"], GroupDetector)],
    summary=summary,
)
