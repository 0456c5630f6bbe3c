"""A stream's memory of the accounts that it has alerted about, so that a repeat is reported as one."""

from typing import NamedTuple

from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.phrases import counted

_MAX_ACCOUNTS = 2000
"""Accounts remembered per stream. The one whose last alert is oldest is forgotten first."""


class Earlier(NamedTuple):
    """The earlier alerts about one account's doing one thing."""

    times: int
    largest: int
    """The most edges in one of them. For a silence, the most edges missed."""
    last: int
    """The date of the latest one's start."""

    def sentence(self, silent: bool) -> str:
        count = {1: "once", 2: "twice"}.get(self.times, f"{self.times:,} times")
        date = f", {'on' if self.times == 1 else 'last on'} {text[:10]}" if (text := format_time(self.last)) else ""
        size = "" if silent else f", with {'' if self.times == 1 else 'up to '}{counted(self.largest, 'edge')}"
        return f"It has done this {count} before{date}{size}."


def behaviour(name: str, role: str, silent: bool) -> str:
    """The key under which an account's alerts are remembered. A flood and a slow rise in sending are the same thing."""
    return f"{role} {'silent' if silent else 'rose'} {name}"


class Repeats(Stateful):
    """The earlier alerts by `behaviour`, with the most recent last."""

    _earlier: dict[str, Earlier]

    def __init__(self) -> None:
        self._earlier = {}

    def get(self, key: str) -> Earlier | None:
        return self._earlier.get(key)

    def note(self, key: str, size: int, start: int, is_new: bool) -> None:
        """Adds a new alert, or the size that an alert has grown to."""
        earlier = self._earlier.pop(key, Earlier(int(not is_new), 0, start))
        self._earlier[key] = Earlier(earlier.times + is_new, max(earlier.largest, size), start)
        if len(self._earlier) > _MAX_ACCOUNTS:
            del self._earlier[next(iter(self._earlier))]
