"""The signal `volume`: a stream's traffic surges or collapses, or a live feed falls silent."""

from shiftwatch.core.event_kind import EDGES, MATCHES, RACES
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Finding
from shiftwatch.core.signals.signal import DetectorSpec, Signal
from shiftwatch.core.signals.volume.detector import VolumeDetector
from shiftwatch.core.signals.volume.sentences import kind, summary
from shiftwatch.core.signals.volume.silence import SilenceDetector

_MIN_SUBJECT_SHARE = 0.25
"""An account is the subject of a surge or a collapse only if its share of the edges moved by this much."""


def _subject(finding: Finding, names: NameTable) -> str | None:
    lead = finding.lead
    return names[lead.node] if lead and abs(lead.after - lead.before) >= _MIN_SUBJECT_SHARE else None


SIGNAL = Signal(
    name="volume",
    filters={"volume": "Volume"},
    detectors=[
        DetectorSpec("volume", EDGES.models, VolumeDetector),
        DetectorSpec("silence", (*EDGES.models, *MATCHES.models, *RACES.models), SilenceDetector, needs_warm_up=False),
    ],
    summary=summary,
    kind=kind,
    subject=_subject,
    covers_stream=True,
)
