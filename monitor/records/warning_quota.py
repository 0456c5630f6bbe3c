"""Limits the warnings of many streams to the rarest across them, so that people hear of a handful a day."""

from collections import deque
from typing import NamedTuple

from shiftwatch.core.native.state import Stateful
from shiftwatch.core.units import DAY, NO_TIME

MAX_FEW_STREAMS = 100
"""Up to this number of streams in a shard, each is judged alone, so its records do not depend on the partitions."""
_MAX_RANK = 3
"""Among more streams, a warning must be one of this number of the day's rarest so far. About twice as many pass."""
_MAX_REMEMBERED = 200
"""The number of past warnings that are kept, which is many days of them."""


class ManyStreams:
    """Marks the place in a shard's output from which it has more than `MAX_FEW_STREAMS`, and the quota applies."""


class _Warning(NamedTuple):
    incident: str
    time: int
    rarity: float
    """In seconds."""


class WarningQuota(Stateful):
    """The recent warnings of one shard's streams. It goes by event time, so a replay gives the same severities."""

    applies: bool
    _warnings: deque[_Warning]

    def __init__(self) -> None:
        self.shards = 1
        """The number of shards that share the quota, such as a topic's partitions. Each has that many days for it."""
        self.applies = False
        self._warnings = deque[_Warning](maxlen=_MAX_REMEMBERED)

    def admit(self, incident: str, time: int, rarity: float | None) -> bool:
        """Whether an alert that is rare in its own stream is a warning. If so, later ones must compete with it."""
        if time == NO_TIME or rarity is None:
            return True
        recent = [other for other in self._warnings if abs(time - other.time) < self.shards * DAY]
        rarer = {other.incident for other in recent if other.rarity >= rarity}
        if self.applies and len(rarer) >= _MAX_RANK and all(other.incident != incident for other in recent):
            return False
        self._warnings.append(_Warning(incident, time, rarity))
        return True

    def take(self, other: "WarningQuota") -> None:
        """Adds the warnings of another shard, whose streams this one takes."""
        self.applies |= other.applies
        self._warnings = deque(sorted([*self._warnings, *other._warnings], key=lambda w: w.time), _MAX_REMEMBERED)

    def after_load(self) -> None:
        self._warnings = deque(self._warnings, _MAX_REMEMBERED)
