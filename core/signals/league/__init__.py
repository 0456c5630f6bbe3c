"""The signal `model`, for matches and races: the order of the teams changes, or one team's form turns."""

from shiftwatch.core.event_kind import MATCHES, RACES
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.core.signals.league.sentences import summary
from shiftwatch.core.signals.signal import MODEL, DetectorSpec, Signal

SIGNAL = Signal(
    name=MODEL,
    filters={"strengths": "A team's strength", "home_advantage": "Home advantage", "draw": "Draws"},
    detectors=[DetectorSpec(MODEL, MATCHES.models, MatchLeague), DetectorSpec(MODEL, RACES.models, RaceLeague)],
    summary=summary,
    alerts_end=False,
    runs_when_off=True,
)
