"""The competitions of a stream, such as its divisions. Ratings are shared, and each competition has a level.

A filter keeps no covariances, so by itself it would never learn that a whole division is stronger than another. Each
competitor therefore follows one competition. A match between competitors who follow different ones, such as a cup tie
or a promoted club's first matches, shifts those competitions, and with them everyone who follows them.
"""

import numpy as np

from shiftwatch.core.models.ratings import kalman
from shiftwatch.core.native.arrays import Row, Table, inline, row_type
from shiftwatch.core.units import DAY

COMPETITION = row_type(
    shift=np.float64, information=np.float64, mean=np.float64, appearances=np.float64, share=np.float64
)
"""One competition. Row 0 stands for none.

- `shift`, `information`: how far its followers have been moved in all, and the Fisher information behind that.
- `mean`, `appearances`: the mean level of those who follow it, and their number of matches.
- `share`: its regulars' share of the active competitors.
"""
SETTLING_MATCHES = 20
"""After this lead in matches, a competitor is a regular of a competition, and follows it. No cup lasts so long."""
_MAX_LOYALTY = 3
"""A competitor plays in another competition once that has had this number of matches more than its own, lately."""
_OFF_SEASON = 45 * DAY
"""After such a rest, a competitor plays in the competition of its next match."""
_PRIOR_INFORMATION = 4.0
_MAX_INFORMATION = 200.0
_MEAN_APPEARANCES = 500.0
"""The number of appearances over which a competition's mean is averaged."""


@inline
def take_shift(team: Row, competitions: Table) -> float:
    """Moves a competitor as far as its competition has been shifted since it last was. Returns how far."""
    shift = competitions[team["follows"]]["shift"] - team["shifted"]
    if shift:
        team["shifted"] += shift
        for bank in range(kalman.BANKS):
            team["anchors"][bank] += shift
            for g in range(kalman.FILTERS):
                team["means"][bank, g] += shift
    return float(shift)


@inline
def enter(team: Row, competition: int, competitions: Table, time: int) -> float:
    """Notes that a competitor is about to play in a competition. Returns the result of `take_shift`."""
    if not team["played"] or (competition and not team["follows"]):
        team["follows"] = team["plays_in"] = competition
        team["shifted"] = competitions[competition]["shift"]
    shift = take_shift(team, competitions)
    if competition == team["plays_in"]:
        team["loyalty"] = min(team["loyalty"] + 1, _MAX_LOYALTY)
        team["stay"] += 1
    elif competition:
        team["loyalty"] = -1 if kalman.idle_time(team, time) >= _OFF_SEASON else team["loyalty"] - 1
        if team["loyalty"] < 0:
            team["plays_in"] = competition
            team["loyalty"] = team["stay"] = 0
    if team["stay"] == SETTLING_MATCHES:
        team["follows"] = team["plays_in"]
        team["is_regular"] = team["follows"] > 0
    team["shifted"] = competitions[team["follows"]]["shift"]
    return shift


@inline
def is_moving(team: Row) -> bool:
    """Whether a regular of one competition has begun to play in another."""
    return bool(team["is_regular"] and team["plays_in"] != team["follows"])


@inline
def learn(competition: Row, score: float, information: float) -> None:
    """Shifts a competition by the surprise in a match between its follower and another's."""
    competition["information"] = min(competition["information"] + information, _MAX_INFORMATION)
    competition["shift"] += score / (_PRIOR_INFORMATION + competition["information"])


@inline
def note_level(competition: Row, level: float) -> None:
    """Adds a follower's level to the mean. That is kept less the shift, so that it moves with the followers."""
    competition["appearances"] = min(competition["appearances"] + 1, _MEAN_APPEARANCES)
    competition["mean"] += (level - competition["shift"] - competition["mean"]) / competition["appearances"]


@inline
def level_of(competition: Row) -> float:
    """The mean level of a competition's followers, above the stream's centre."""
    return float(competition["mean"] + competition["shift"])
