"""The one rule for when an episode has ended, and the one for when it is worth a revision."""

from dataclasses import dataclass
from math import floor, sqrt

from shiftwatch.core.native.arrays import inline
from shiftwatch.core.native.state import Id

_SIZE_GROWTH = 2
"""A record is out of date once the episode has this multiple of its events."""
_MEMBER_GROWTH = 1.1
"""The same for its members, whom people act on one by one."""
_MIN_NEW_MEMBERS = 3
"""Fewer new members are no news, however small the set is."""


@inline
def wait(pause: float, length: float) -> float:
    """An episode has ended once it has not been unusual for this long, in events or in time.

    That is a whole number of its subject's ordinary pauses. A long episode has had more chances of a long lull, so
    the number grows with the square root of its length.
    """
    return pause * max(floor(sqrt(length / pause) / 2), 1) if pause else 0.0


@dataclass(frozen=True)
class Claim:
    """What a record says of an episode."""

    events: int
    members: int
    rare: bool
    names: tuple[Id, ...] = ()
    """The accounts whose own alerts it has absorbed, or that it lists anyway."""


def is_worth_revision(published: Claim, current: Claim) -> bool:
    """Whether the last record would now mislead: about who should hear of it, how large it is, or who is in it."""
    enough_members = max(_MEMBER_GROWTH * published.members, published.members + _MIN_NEW_MEMBERS)
    return (
        (current.rare and not published.rare)
        or current.events >= max(_SIZE_GROWTH * published.events, 1)
        or current.members >= enough_members
        or not set(current.names) <= set(published.names)
    )
