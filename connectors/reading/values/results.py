"""Parses match results as people write them. Each parser reads one cell, and its ValueError says what was expected."""

import re
from collections.abc import Mapping
from math import nan

from shiftwatch.connectors.reading.layout import HOME_AWAY, MATCHUP, TEAM_OPPONENT
from shiftwatch.connectors.reading.values.statuses import is_unplayed
from shiftwatch.connectors.wire.events import ABSENT

UNPLAYED = float("inf")
"""The score or result of a match that was not played to its end. An empty cell gives NaN instead."""

_RESULTS = {
    **dict.fromkeys(("h", "home", "home win", "home_team", "model_a", "left", "first", "white", "w", "win", "won"), 1),
    **dict.fromkeys(("team1", "player1", "team_a", "player_a", "victory", "1", "1.0"), 1),
    **dict.fromkeys(("d", "x", "t", "draw", "drawn", "drew", "tie", "tied", "tie (bothbad)", "both_bad", "both"), 0),
    **dict.fromkeys(("1/2-1/2", "½-½", "0.5-0.5", "½", "1/2", "0.5", "0,5", ".5"), 0),
    **dict.fromkeys(("a", "away", "away win", "away_team", "model_b", "right", "second", "black", "l", "loss"), -1),
    **dict.fromkeys(("team2", "player2", "team_b", "player_b", "lost", "lose", "defeat", "2", "2.0", "-1"), -1),
}
"""The usual words for a result, each with its outcome for the first side."""
_NUMBER = r"[+-]?\d{1,15}(?:\.\d*|,\d\d?)?(?:[eE][+-]?\d\d?)?"
_ASIDE = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\b(a\.?e\.?t\.?|\d?ot|so|et|pens?\.?)(?!\w)|\*", re.IGNORECASE)
"""Matches a note beside a score, such as a shoot-out or half-time score in brackets, or "aet"."""
_SCORELINE = re.compile(r"(?:([wldt])\b,? *)?(\d{1,4}(?:\.5)?) *[-–—−:] *(\d{1,4}(?:\.5)?)", re.IGNORECASE)
_PAIR = re.compile(r"\[(\d{1,4}), ?(\d{1,4})\]")
_MATCHUP = re.compile(r"(.*?)(?:^| )(@ ?|at |vs?\.? )(.+)", re.IGNORECASE)
HOME, NEUTRAL, AWAY = 1, 0, -1
"""The venues, from the first side's point of view."""
VENUES = {
    **dict.fromkeys(("home", "h", "vs", "vs."), HOME),
    **dict.fromkeys(("neutral", "n"), NEUTRAL),
    **dict.fromkeys(("away", "a", "@", "at", "road", "visitor"), AWAY),
}
_HOME_FLAGS = {**dict.fromkeys(("true", "1", "1.0", "yes"), HOME), **dict.fromkeys(("false", "0", "0.0", "no"), AWAY)}
_NO_SCORE = {*ABSENT, "v", "vs", "vs."}


def score(text: str) -> float:
    """Parses one side's score."""
    if text.strip().lower() in _NO_SCORE:
        return nan
    if re.fullmatch(_NUMBER, bare := _ASIDE.sub("", text[:100]).strip()):
        return float(bare.replace(",", "."))
    if is_unplayed(text) or bare.lower() in ("w", "l"):
        return UNPLAYED
    raise ValueError("expected a number")


def scoreline(text: str) -> float:
    """Parses a score such as "2-1" into the margin. A leading W or L decides the sign, whichever score is first."""
    if pair := _PAIR.fullmatch(text.strip()):
        return float(pair[1]) - float(pair[2])
    if found := _SCORELINE.fullmatch(_ASIDE.sub("", text[:100]).strip()):
        margin = float(found[2]) - float(found[3])
        return abs(margin) * _RESULTS[found[1].lower()] if found[1] else margin
    if text.strip().lower() in _NO_SCORE:
        return nan
    if is_unplayed(text):
        return UNPLAYED
    if _RESULTS.get(text.strip()) == 0:
        return 0.0
    raise ValueError("expected a score such as 2-1")


def unclear_codes(sides: tuple[str, ...]) -> re.Pattern[str]:
    """Matches the results that could mean either side: numbers, A unless it is away, and W unless there is a team."""
    letters = "" if sides == HOME_AWAY else "|a|b"
    words = "" if sides in (TEAM_OPPONENT, MATCHUP) else r"|(w|l|win|won|victory|loss|lost|lose|defeat)\b.*"
    return re.compile(rf"[-+\d.,: –]+|true|false{letters}{words}")


def result(text: str, words: Mapping[str, int | None]) -> float:
    """Returns 1, 0 or -1 for the first side, UNPLAYED, or NaN. The column's own `words` override the usual ones."""
    word = text.strip().lower()
    if (known := words.get(word, words.get(word.removesuffix(".0"), _RESULTS.get(word)))) is not None:
        return known
    if word in words:
        raise ValueError("it does not go with the codes of the earlier rows; say what each means with --results")
    try:
        margin = scoreline(text)
    except ValueError:
        expected = "H, D or A, W, D or L, a score, or the winner's name"
        raise ValueError(f"expected {expected}; --results names others") from None
    return margin if margin in (0, UNPLAYED) or margin != margin else margin / abs(margin)


def venue(text: str, flags_too: bool = True) -> float:
    """Returns the first side's venue, or NaN for an empty cell."""
    word = text.strip().lower()
    known = VENUES | _HOME_FLAGS if flags_too else VENUES
    if word not in known and word not in ABSENT:
        raise ValueError("expected home, away or neutral")
    return known.get(word, nan)


def matchup(text: str) -> tuple[str, str, float]:
    """Parses "A vs. B" or "A @ B" into the two sides and the first side's venue.

    The first side may be missing. Without "vs." or "@", the whole text is the second side and the venue is NaN.
    """
    if found := _MATCHUP.fullmatch(text.strip()[:2100]):
        return found[1].strip(), found[3].strip(), AWAY if found[2].strip().lower() in ("@", "at") else HOME
    return "", text, nan
