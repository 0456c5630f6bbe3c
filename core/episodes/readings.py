"""What a signal reports. It measures a subject, and knows nothing of alerts.

A `Reading` is about something that passes, such as a take-off or a surge. A `Change` is about something that lasts,
such as a new value of a parameter.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import numpy as np

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.native.arrays import Table, row_type
from shiftwatch.core.native.state import Id, IdColumns
from shiftwatch.core.results import Driver, Finding, Fit, Position
from shiftwatch.core.stream.edge_buffer import Role
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import HOUR

EDGE = row_type(time=np.int64, source=np.int32, target=np.int32)
MAX_LISTED_TARGETS = 20
"""The most targets that the alert of a set of accounts lists."""
TRIAL_EVENTS = 4000
"""A `Change` that is undone within this number of events of its report was a spike. Others may close a segment."""
Outcome = Literal["settled", "overtaken"]
"""Why a subject is no longer unusual though it has not gone back: it is the new normal, or part of something larger."""


@dataclass(frozen=True)
class Account:
    node: Id
    role: Role


class Pause(NamedTuple):
    """The longest lull that is ordinary within an episode, on each of a stream's two clocks. Either may be `NEVER`."""

    events: int = 1000
    time: int = 2 * HOUR


@dataclass(frozen=True)
class Counts:
    """An episode's size, from its start up to `end`: the last moment at which it was unusual."""

    events: int
    usual: float
    """The number of events that would have been usual."""
    end: Moment
    peak: float | None = None
    """The largest share of the edges, or the most edges in an hour."""


@dataclass(frozen=True)
class Membership:
    """A set of accounts, and what they have done together."""

    members: tuple[Id, ...]
    """Surest first."""
    edges: tuple[int, ...]
    """The number of edges that each member sent."""
    targets: tuple[Driver, ...]
    latest: Annotated[Table, EDGE, IdColumns(("source", "target"))]
    """The members' latest edges."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A subject is unusual: since when, and by how much. Readings with one `name` and `account` are one episode.

    Give `usual_share` if the subject is a share of the edges. One reading is then enough, since the tracker follows
    the edges that `Detector.select` marks. Otherwise give `counts`, and give them again before the pause has passed.
    """

    now: int
    """The event count at which it was measured."""
    kind: AlertKind
    start: Position
    time: int | None = None
    """The date of the start, if that is not the date of a buffered event."""
    time_error: int = 0
    """How much later than `time` it may have begun, where the timestamps are coarse."""
    name: str = ""
    account: Account | None = None
    membership: Membership | None = None
    usual_share: float | None = None
    counts: Counts | None = None
    pause: Pause = field(default_factory=Pause)
    outcome: Outcome | None = None
    period: float | None = None
    """Its return period among the detector's own peaks, in histories. Without one, the tracker ranks it by size."""
    history_from: int = 0
    """The index of the first event that the detector saw."""
    warns: bool | None = None
    """Whether it is for people, where rarity cannot tell. True yields to a threshold that the user has set."""
    is_outage: bool = False
    """Whether the feed itself has stopped. That has no rarity, and no events to show."""
    details: dict[str, float] = field(default_factory=dict)
    """Further figures, for the signal's own summary."""

    @property
    def is_fall(self) -> bool:
        """Whether the subject has fewer events than usual."""
        return self.kind in ("silence", "collapse", "fall")


class Peak(NamedTuple):
    """An account that may have an open episode has reached this return period. It opens none."""

    now: int
    account: Account
    period: float


@dataclass(frozen=True, kw_only=True)
class Change:
    """A lasting change. A later one with the same `key` is the same change, measured with more events."""

    now: int
    key: str
    finding: Finding
    time: int
    period: float = 0.0
    """As in `Reading`, and so is `history_from`. Without one the change is no news, but may still close a segment."""
    history_from: int = 0
    before: Fit = field(default_factory=Fit)
    after: Fit = field(default_factory=Fit)
    moves: dict[str, float] = field(default_factory=dict)
    """By name, how far each share of the events has moved. With these, the tracker sees when a change is undone."""
    end: Moment | None = None
    """Where it was undone, if it has proved to be temporary."""
    supersedes: bool = False
    """Whether it says more than another detector can. It then takes over that one's alert, and is not absorbed."""
    is_refuted: bool = False
    """Whether later events show that it was chance."""
