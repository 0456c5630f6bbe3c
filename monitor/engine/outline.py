"""What is known of an active stream without its detectors: enough to list it, and to tell when it needs a tick."""

from collections.abc import Sequence
from typing import NamedTuple

from shiftwatch.core.event_kind import ModelName


class TickSchedule(NamedTuple):
    """When a tick could next make a stream raise or end an alert. Times are by the ticks' clock."""

    due: float
    last_live_tick: float
    """A tick that begins after this is not needed even if it is due, since the stream's events are only history."""
    heard: int
    """When the stream's last event came."""
    silence: float
    """The time for which others must go on without this stream, for it to report that it is silent."""


class LastChange(NamedTuple):
    """A stream's latest changepoint."""

    id: str
    place: int
    time: int
    summary: str


class Outline(NamedTuple):
    model: ModelName
    events: int
    """The number of events, with any race that is still open."""
    arrivals: int = 0
    """The number of rows that the stream has been given. It changes with each starter of an open race."""
    names: int = 0
    """The number of accounts or competitors that it remembers."""
    changepoints: int = 0
    last_change: LastChange | None = None
    open_incidents: Sequence[str] = ()
    """The incidents that have an alert which awaits its end."""
