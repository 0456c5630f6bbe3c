"""The signal `model`: the parameters of the stream's model change, or in a league a team's form turns."""

from shiftwatch.core.event_kind import EDGES, MATCHES, RACES
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Finding
from shiftwatch.core.signals.league.detector import FormDetector
from shiftwatch.core.signals.league.match_scan import MatchScan
from shiftwatch.core.signals.league.race_detector import RaceDetector
from shiftwatch.core.signals.model.edge_scan import EdgeScan
from shiftwatch.core.signals.model.sentences import kind, summary
from shiftwatch.core.signals.registry import signals
from shiftwatch.core.signals.segments.detector import ModelChangeDetector
from shiftwatch.core.signals.segments.scan import Scan
from shiftwatch.core.signals.signal import DetectorSpec, Signal, StreamContext
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer


def _model_detector(stream: StreamContext) -> ModelChangeDetector | RaceDetector:
    buffer, budget, options = stream.buffer, stream.budget, stream.options
    if isinstance(buffer, RaceBuffer):
        return RaceDetector(buffer, budget, stream.rarity, options.search, alerts_on=SIGNAL.name in options.signals)
    scan: Scan
    if isinstance(buffer, EdgeBuffer):
        followed = any(signals()[name].follows_accounts for name in options.signals)
        scan = EdgeScan(buffer, budget, options.min_effect, options.search, followed)
    else:
        scan = MatchScan(buffer, budget, options.min_effect, options.search)
    return ModelChangeDetector(buffer, scan, stream.rarity, alerts_on=SIGNAL.name in options.signals)


def _form_detector(stream: StreamContext) -> FormDetector:
    return FormDetector(stream.buffer, stream.budget, stream.rarity, alerts_on=SIGNAL.name in stream.options.signals)


def _subject(finding: Finding, names: NameTable) -> str | None:
    """An alert's subject: an account, a team or a league's parameter. A change in many teams has none."""
    if finding.results and "strengths" not in finding.signals:
        return f"({finding.signals[0]})"
    return names[driver.node] if (driver := finding.sole_driver) else None


MODEL_DETECTOR = DetectorSpec("model", (*EDGES.models, *MATCHES.models, *RACES.models), _model_detector)
FORM_DETECTOR = DetectorSpec("ratings", MATCHES.models, _form_detector)
SIGNAL: Signal = Signal(
    name="model",
    filters={
        "strengths": "A team's strength",
        "home_advantage": "Home advantage",
        "draw": "Draws",
        "mix": "Newcomers",
        "model": "Any of the model's",
    },
    detectors=[MODEL_DETECTOR, FORM_DETECTOR],
    summary=summary,
    kind=kind,
    subject=_subject,
    alerts_end=False,
    runs_when_off=True,
)
