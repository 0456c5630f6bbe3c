"""What the tracker remembers of each episode or lasting change, even after it has ended."""

from dataclasses import dataclass, field

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.results import Driver, Position


@dataclass(kw_only=True)
class Entry:
    """One episode or lasting change. Later ones are compared with it, and it may inhibit them."""

    key: str
    """Its alert's key. That is another entry's if it has taken that one's alert over."""
    detector: str
    name: str = ""
    """The `name` of its readings."""
    kind: AlertKind
    is_lasting: bool
    subject: Driver | None
    start: Position
    time: int
    raised: int
    """The event count at which it was first reported."""
    raised_time: int
    end: int | None = None
    """The index at which it ended."""
    is_inhibited: bool = False
    excess: float | None = None
    """The events by which it has departed from the usual. None if its severity does not go by its size."""
    intensity: float = 0.0
    """That excess, for each event of the stream while it lasted."""
    moves: dict[str, float] = field(default_factory=dict)
    """As in `Change`."""
    undoes: int | None = None
    """For a change that takes an earlier one back: the index of that."""
    is_rare_alone: bool = False
    """Whether its rarity is enough for people."""
    rare: bool = False
    """Whether it is for people, once it has been compared with others of its kind."""
