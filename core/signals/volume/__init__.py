"""The signal `volume`: a stream's traffic surges or collapses, or a live feed falls silent."""

from shiftwatch.core.event_kind import EDGES, MATCHES, RACES
from shiftwatch.core.signals.signal import DetectorSpec, Signal
from shiftwatch.core.signals.volume.detector import VolumeDetector
from shiftwatch.core.signals.volume.sentences import summary
from shiftwatch.core.signals.volume.silence import SilenceDetector

SIGNAL = Signal(
    name="volume",
    filters={"volume": "Volume"},
    detectors=[
        DetectorSpec("volume", EDGES.models, VolumeDetector),
        DetectorSpec("silence", (*EDGES.models, *MATCHES.models, *RACES.models), SilenceDetector, needs_warm_up=False),
    ],
    summary=summary,
    covers_stream=True,
)
