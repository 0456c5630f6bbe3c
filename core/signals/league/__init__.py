"""The signal `model`, for matches and races: the order of the teams changes, or one team's form turns."""

from shiftwatch.core.event_kind import MATCHES, RACES
from shiftwatch.core.signals.league.detector import FormDetector
from shiftwatch.core.signals.league.match_scan import MatchScan
from shiftwatch.core.signals.league.race_detector import RaceDetector
from shiftwatch.core.signals.league.sentences import summary
from shiftwatch.core.signals.segments.detector import ModelChangeDetector
from shiftwatch.core.signals.signal import MODEL, DetectorSpec, Signal, StreamContext


def _match_detector(stream: StreamContext) -> ModelChangeDetector:
    options = stream.options
    scan = MatchScan(stream.buffer, stream.budget, options.min_effect, options.search)
    return ModelChangeDetector(stream.buffer, scan, stream.rarity, alerts_on=MODEL in options.signals)


def _form_detector(stream: StreamContext) -> FormDetector:
    return FormDetector(stream.buffer, stream.budget, stream.rarity, alerts_on=MODEL in stream.options.signals)


def _race_detector(stream: StreamContext) -> RaceDetector:
    options = stream.options
    return RaceDetector(
        stream.buffer, stream.budget, stream.rarity, search=options.search, alerts_on=MODEL in options.signals
    )


SIGNAL = Signal(
    name=MODEL,
    filters={"strengths": "A team's strength", "home_advantage": "Home advantage", "draw": "Draws"},
    detectors=[
        DetectorSpec(MODEL, MATCHES.models, _match_detector),
        DetectorSpec(MODEL, RACES.models, _race_detector),
        DetectorSpec("ratings", MATCHES.models, _form_detector, charts_model=True),
    ],
    summary=summary,
    alerts_end=False,
    runs_when_off=True,
)
