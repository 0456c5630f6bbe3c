"""The signal `volume`: a stream's traffic surges or collapses."""

from shiftwatch.core.detectors.signal import DetectorSpec, Signal
from shiftwatch.core.detectors.volume.detector import VolumeDetector
from shiftwatch.core.detectors.volume.sentences import summary
from shiftwatch.core.event_kind import EDGES

SIGNAL = Signal(
    name="volume",
    filters={"volume": "Volume"},
    detectors=[DetectorSpec("volume", EDGES.models, VolumeDetector)],
    summary=summary,
    covers_stream=True,
)
