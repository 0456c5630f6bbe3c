"""The kinds of event, edges and matches, and the models that suit each."""

from dataclasses import dataclass
from typing import Literal

from shiftwatch.core.units import DAY

ModelName = Literal["tree", "directed", "bradley-terry"]


@dataclass(frozen=True)
class EventKind:
    """What differs between a stream of edges and a stream of matches. A stream has the kind of its first event."""

    code: int
    """Its place in `KINDS`, which stands for it in arrays."""
    singular: str
    plural: str
    parties: str
    """What its two names are, as in the option that limits their number."""
    pair: tuple[str, str]
    """The fields that two unnamed columns stand for."""
    models: tuple[ModelName, ...]
    """The default comes first."""
    columns: tuple[tuple[str, str], ...]
    """The event buffer's columns besides the two names, each with the batch's column that fills it."""
    near_events: int
    """Changes at most this many events apart share an incident, since a slow stream cannot place them better."""
    near_time: int
    """Changes further apart than this never share an incident by `near_events`."""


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
)
KINDS = (EDGES, MATCHES)


def kind_of(model: ModelName) -> EventKind:
    return next(kind for kind in KINDS if model in kind.models)
