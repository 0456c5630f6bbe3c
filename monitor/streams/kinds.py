"""What differs between a stream of edges and one of matches: one value, chosen by the stream's first event."""

from dataclasses import dataclass
from typing import Literal

import pyarrow as pa

from shiftwatch.connectors.wire.batch import EDGE
from shiftwatch.connectors.wire.records import EVENTS
from shiftwatch.core.results import DAY, SECOND, ModelName
from shiftwatch.monitor.settings.options import InputSettings

_DAY = DAY * SECOND


@dataclass(frozen=True)
class Kind:
    events: Literal["edges", "matches"]
    foreign: str
    """An event of the other kind."""
    parties: Literal["nodes", "teams"]
    pair: tuple[str, str]
    """The fields that two bare columns stand for."""
    model: ModelName
    """Unless the user names one."""
    columns: tuple[tuple[str, str], ...]
    """What its ledger keeps besides the two parties, and the batch's column for each."""
    near: tuple[int, int]
    """In a slow stream a detector cannot tell changes an hour apart. Those within so many events also share an
    incident, unless more than so much time lies between them."""

    def name_limit(self, settings: InputSettings) -> int:
        return {"nodes": settings.max_nodes, "teams": settings.max_teams}[self.parties]


EDGES = Kind("edges", "a match", "nodes", ("source", "target"), "directed", (("times", "time"),), (10_000, _DAY))
MATCHES = Kind(
    "matches",
    "an edge",
    "teams",
    ("winner", "loser"),
    "bradley-terry",
    (("times", "time"), ("outcomes", "outcome"), ("home", "home"), ("margins", "margin")),
    (200, 30 * _DAY),
)


def kind_of(model: ModelName) -> Kind:
    return EDGES if EVENTS[model] == EDGES.events else MATCHES


def model_for(events: pa.RecordBatch, settings: InputSettings) -> ModelName:
    return settings.model or (EDGES if events["outcome"][0].as_py() == EDGE else MATCHES).model
