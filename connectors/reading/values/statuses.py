"""The closed lists of words that say whether a row is a result, a starter or a new edge."""

import re

from shiftwatch.connectors.wire.events import ABSENT
from shiftwatch.core.status import FINAL, IN_PLAY, SCHEDULED, VOID

AWARDED = 4
"""A result that counts, but whose score says nothing of the play."""
_CLOCK = r"( \d+){0,3}"
_PERIOD = r"(half|quarter|qtr|period|set|inning|innings)"
_STATUSES = {
    FINAL: r"(final|finished|fin|f|ft|full ?time|complete|completed|ended|game over|over|closed|played|done|result"
    r"|official|provisional|post|post ?game|true|retired|ret|after)"
    r"( (after )?(\d*ot|so|\d+|a?et|ap|pens?|penalties|penalty|shoot ?out|extra ?time|over ?time|early|tied))*"
    r"|aet|aot|ap|pen",
    AWARDED: r"awarded|awd|technical loss",
    SCHEDULED: r"sched\w*|timed|ns|not ?started|upcoming|pending|fixture|preview|pre ?(game|match)?|tb[ad]|future|fut"
    r"|time to be defined|created|warm ?up|p|pp|p p|ppd|pst|postp\w*|delayed|false",
    IN_PLAY: r"live|in|in ?play|in ?progress|ongoing|running|started|playing|paused|break|bt|susp\w*|int|interrupted"
    rf"|half ?time|ht|half|et|extra ?time|penalty shootout|pen live|end( of)? (period|\w\w\w?( {_PERIOD})?)"
    rf"|([qphs]\d|\d[qph]|(first|second|third|fourth|\d+(st|nd|rd|th))( {_PERIOD})?|{_PERIOD} \d){_CLOCK}"
    r"|(top|bottom|bot|mid) \d+(st|nd|rd|th)?",
    VOID: r"void|voided|annulled|deleted|canc\w*|ab|abd|aban|a a|aband\w*|abort\w*|ff|forfeit\w*|w o|wo|walk ?over"
    r"|dq|disqualified|bye|no result|no contest|nr|no ?start|not played|unterminated",
}
"""The words for each status, in lower case and with spaces for punctuation."""
_PATTERNS = {status: re.compile(f"(status )?(match |game )?({words})") for status, words in _STATUSES.items()}
_MINUTE = re.compile(r"\d+(\+\d+)?['’]|\*")
"""Matches the minute of a match in play, and chess's mark for a game that goes on."""
_FINISHER = re.compile(r"finish|classified|running|ok|yes|1|lapped|\d+ laps?")
_NON_STARTER = re.compile(
    r"dns|dnq|dnpq|dna|dnp|nr|wd|wdn|scr|scratched|withdrew|withdrawn|non ?(starter|runner)"
    r"|did not (start|qualify|pre ?qualify|arrive|practi[cs]e)"
)
_DID_NOT_FINISH = re.compile(r"ret|retired|ab|abd|aband\w*|dq|dsq|dnf|disqualified|false|susp\w*|f|p|pp")
"""Of the words above, those that for a starter tell how its own race ended."""
_REMOVAL = re.compile(
    r"\b(un ?(follow|like|friend|block|subscribe|mute|star|watch|fav|repost|retweet|boost|reblog|vote|react)\w*"
    r"|undo|delete|deleted|deletion|remove|removed|destroy|retract\w*|revoke\w*|cancel\w*)\b"
)


def _words(text: str) -> str:
    return re.sub(r"[\W_]+", " ", text[:100].lower()).strip()


def known_status(text: str) -> int | None:
    """The status that a word stands for, or None if the word is unknown."""
    if _MINUTE.fullmatch(text.strip()):
        return IN_PLAY
    return next((status for status, pattern in _PATTERNS.items() if pattern.fullmatch(_words(text))), None)


def is_unplayed(text: str) -> bool:
    """Whether a word in place of a score or a result says that there is none. There, F is a forfeit."""
    return known_status(text) not in (FINAL, None) or _words(text) == "f"


def is_non_starter(text: str) -> bool:
    return bool(_NON_STARTER.fullmatch(_words(text)))


def starter_status(text: str) -> tuple[int, bool | None]:
    """The status of a starter's race, and whether the starter finished. That is None if the word is unknown."""
    words = _words(text)
    if text.strip().lower() in ABSENT or _FINISHER.fullmatch(words):
        return FINAL, True
    if _DID_NOT_FINISH.fullmatch(words) or _NON_STARTER.fullmatch(words):
        return FINAL, False
    status = known_status(text)
    return (FINAL, None) if status is None else (FINAL if status == AWARDED else status, True)


def operation(text: str, column_key: str) -> str:
    """Whether a row is to "create", "update" or "delete" an event. Only a column named for that has the short forms."""
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    if "deleted" in column_key:
        return "delete" if words in ("true", "1", "yes") else "create"
    if column_key in ("op", "operation") and words in ("d", "u", "update", "updated", "modify", "replace"):
        return "delete" if words == "d" else "update"
    return "delete" if _REMOVAL.search(words) else "create"
