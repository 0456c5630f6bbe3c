"""What an alert is about, and how large it is."""

from collections.abc import Mapping
from typing import Any
from zlib import crc32

from typing_extensions import TypedDict

from shiftwatch.connectors.wire.events import folded
from shiftwatch.core.results import MIN_VISIBLE_MOVE

_MIN_DRIVER_MOVE = 0.25
"""An alert of the whole stream is about an account only if its share of the edges moved by this much."""
_WHOLE_STREAM_KINDS = ("surge", "collapse", "shift")
_FALLING_KINDS = ("silence", "collapse", "fall")
_MAX_SAMPLED_MEMBERS = 50
"""The surest members of a group, by which it is recognised again."""


class Subject(TypedDict):
    """Enough of an alert to recognise another about the same thing. The field names are stored keys."""

    name: str | None
    role: str | None
    falling: bool
    members: list[int]
    """Checksums of some members' names."""


def subject_name(alert: Mapping[str, Any]) -> str | None:
    """The account or team that an alert is about. For a group, that is its main target."""
    if not alert.get("drivers"):
        return None
    driver = alert["drivers"][0]
    is_minor = driver["role"] == "team" or abs(driver["after"] - driver["before"]) < _MIN_DRIVER_MOVE
    return None if is_minor and (alert.get("kind") or "shift") in _WHOLE_STREAM_KINDS else str(driver["name"])


def subject_of(alert: Mapping[str, Any], most_members: int | None = _MAX_SAMPLED_MEMBERS) -> Subject:
    name = subject_name(alert)
    return Subject(
        name=name,
        role=alert["drivers"][0]["role"] if name else None,
        falling=alert.get("kind") in _FALLING_KINDS,
        members=[crc32(member.encode()) for member in alert.get("members", ())[:most_members]],
    )


def is_same_subject(earlier: Subject, later: Subject) -> bool:
    """Two groups are the same if the later one has most of the earlier one's members."""
    if earlier["members"] and later["members"]:
        return 2 * len(set(earlier["members"]) & set(later["members"])) > len(earlier["members"])
    return (earlier["name"], earlier["role"], earlier["falling"]) == (later["name"], later["role"], later["falling"])


def loose_name(name: str) -> str:
    """A name without its case, its spaces, and a leading @ or #."""
    return "".join(folded(name.strip()).split())


def importance(alert: Mapping[str, Any]) -> float:
    """The number of events by which an alert departs from the usual. Lists that lead with the largest go by this.

    A team's is its points above or below those expected. A shift is taken to move the least share that alerts mention.
    """
    size = alert.get("size") or {}
    drivers = alert.get("drivers")
    if size.get("expected") is not None:
        return float(abs(size["events"] - size["expected"]))
    of_team = alert.get("kind") in ("rise", "fall")
    move = abs(drivers[0]["after"] - drivers[0]["before"]) if of_team and drivers else MIN_VISIBLE_MOVE
    return float((size.get("events") or 0) * move)
