"""The signal `volume`: a stream's traffic surges or collapses, or a live feed falls silent."""

from shiftwatch.core.detectors.signal import DetectorSpec, Signal
from shiftwatch.core.detectors.volume.detector import VolumeDetector
from shiftwatch.core.detectors.volume.sentences import summary
from shiftwatch.core.detectors.volume.silence import SilenceDetector
from shiftwatch.core.event_kind import EDGES, MATCHES

SIGNAL = Signal(
    name="volume",
    filters={"volume": "Volume"},
    detectors=[
        DetectorSpec("volume", EDGES.models, VolumeDetector),
        DetectorSpec("silence", (*EDGES.models, *MATCHES.models), SilenceDetector, needs_warm_up=False),
    ],
    summary=summary,
    covers_stream=True,
)
