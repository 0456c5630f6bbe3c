"""The kinds of event, edges, matches and races, and the models that suit each."""

from dataclasses import dataclass
from typing import Literal

from shiftwatch.core.units import DAY, HOUR, MINUTE

ModelName = Literal["tree", "directed", "bradley-terry", "plackett-luce"]
MAX_LINEUP = 50
"""The most competitors on one side of a match."""
MAX_STARTERS = 100_000
"""The most starters in one race."""
MIN_RACE_GAP = HOUR
"""A starter that comes sooner than this after the last of its `event` is in the same race."""
MAX_STARTER_GAP = 60 * DAY
"""One that comes at least this long after is in another race. Yachts may finish weeks apart."""


@dataclass(frozen=True)
class EventKind:
    """The properties that differ between edges, matches and races. A stream has the kind of its first event."""

    code: int
    """The kind's index in `KINDS`, which stands for the kind in arrays."""
    singular: str
    plural: str
    parties: str
    """The word for the things that an event names, as in the options `max_nodes` and `max_teams`."""
    pair: tuple[str, str]
    """The fields that two unnamed columns stand for."""
    models: tuple[ModelName, ...]
    """The models that suit this kind. The default comes first."""
    columns: tuple[tuple[str, str], ...]
    """The event buffer's columns besides the names, each with the batch's column that fills it."""
    near_events: int
    """The largest gap in events at which changes share an incident, since a slow stream cannot place them better."""
    near_time: int
    """In microseconds. Changes further apart than this never share an incident through `near_events`."""
    min_tolerance: int
    """In microseconds. A timestamp this near the watermark is never a stray. For matches it spans an off-season."""
    sweep_events: int
    """The events between two sweeps for expired names in a sparse stream, which bounds their cost per event."""
    rare_events: int
    """By default, an alert that is no new high must be rarer than this number of events to notify people."""


EDGES = EventKind(
    code=0,
    singular="an edge",
    plural="edges",
    parties="nodes",
    pair=("source", "target"),
    models=("directed", "tree"),
    columns=(("times", "time"),),
    near_events=10_000,
    near_time=DAY,
    min_tolerance=MINUTE,
    sweep_events=2000,
    rare_events=100_000,
)
MATCHES = EventKind(
    code=1,
    singular="a match",
    plural="matches",
    parties="teams",
    pair=("winner", "loser"),
    models=("bradley-terry",),
    columns=(("times", "time"), ("outcomes", "outcome"), ("home", "home"), ("margins", "margin")),
    near_events=200,
    near_time=30 * DAY,
    min_tolerance=300 * DAY,
    sweep_events=50,
    rare_events=100,
)
RACES = EventKind(
    code=2,
    singular="a race",
    plural="races",
    parties="teams",
    pair=("winner", "loser"),
    models=("plackett-luce",),
    columns=(("times", "time"), ("positions", "margin"), ("finished", "home")),
    near_events=3,
    near_time=30 * DAY,
    min_tolerance=800 * DAY,
    sweep_events=500,
    rare_events=3,
)
KINDS = (EDGES, MATCHES, RACES)


def kind_of(model: ModelName) -> EventKind:
    return next(kind for kind in KINDS if model in kind.models)
