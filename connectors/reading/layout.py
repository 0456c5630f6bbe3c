"""A layout: which columns of a table hold the fields of its events."""

from dataclasses import dataclass

from shiftwatch.connectors.wire.events import Condition
from shiftwatch.core.event_kind import EDGES, MATCHES, EventKind

SIDES = (
    ("source", "target"),
    ("home", "away"),
    ("winner", "loser"),
    ("first", "second"),
    ("team", "opponent"),
    ("matchup",),
)
SCORES = {
    ("home", "away"): ("home_score", "away_score"),
    ("first", "second"): ("first_score", "second_score"),
    ("winner", "loser"): ("winner_score", "loser_score"),
    ("team", "opponent"): ("team_score", "opponent_score"),
    ("matchup",): ("team_score", "opponent_score"),
}
LISTS = ("source", "target", "stream")
"""The fields whose cells may name several."""
EDGE_SIDES, HOSTED, DECIDED, PAIRED, LOGGED, MATCHUP = SIDES


@dataclass(frozen=True)
class Layout:
    """`sides` are the fields that name the two parties."""

    sides: tuple[str, ...]
    fields: tuple[tuple[str, str], ...]
    where: tuple[Condition, ...]
    guessed: frozenset[str] = frozenset()
    """Fields that neither the user nor a usual name gave. A value that makes no sense there is passed over."""
    posts: bool = False
    """A row without a target is a post that is no edge."""
    blank_is_home: bool = False
    doubts: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([column for _, column in self.fields] + [each.column for each in self.where]))

    def __str__(self) -> str:
        fields = ", ".join(f"{field} = {column}" for field, column in self.fields)
        return f"{kind_of_sides(self.sides).plural}, with {fields}" + (
            "" if {"time", "date"} & dict(self.fields).keys() else "; no time was found"
        )


def kind_of_sides(sides: tuple[str, ...]) -> EventKind:
    return EDGES if sides == EDGE_SIDES else MATCHES
