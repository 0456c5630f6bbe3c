"""Layouts, which say which columns of a table hold the fields of its events."""

from dataclasses import dataclass
from typing import Any

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.events import Condition
from shiftwatch.core.event_kind import EDGES, MATCHES, RACES, EventKind

EDGE_SIDES: tuple[str, ...] = ("source", "target")
HOME_AWAY: tuple[str, ...] = ("home", "away")
WINNER_LOSER: tuple[str, ...] = ("winner", "loser")
FIRST_SECOND: tuple[str, ...] = ("first", "second")
TEAM_OPPONENT: tuple[str, ...] = ("team", "opponent")
"""The sides in a game log, which may have a row for each team of a game."""
MATCHUP: tuple[str, ...] = ("matchup",)
"""Both sides in one cell, such as "A vs. B" or "A @ B"."""
SIDES = (EDGE_SIDES, HOME_AWAY, WINNER_LOSER, FIRST_SECOND, TEAM_OPPONENT, MATCHUP)
"""Every set of fields that can name an event's two parties."""
STARTER_FIELDS: tuple[str, ...] = ("event", "competitor", "position")
RANKING: tuple[str, ...] = ("ranking",)
BY_ID: tuple[str, ...] = ("id",)
"""In place of sides, for JSON that has only an event's id, and can only take that event back."""
RACE_SIDES = (RANKING, STARTER_FIELDS)
"""The fields of a whole race, and those of a row for one starter."""
LINEUPS = tuple(side for sides in (HOME_AWAY, WINNER_LOSER, FIRST_SECOND, TEAM_OPPONENT) for side in sides)
"""The fields whose cells may hold a line-up."""
SCORES = {
    HOME_AWAY: ("home_score", "away_score"),
    FIRST_SECOND: ("first_score", "second_score"),
    WINNER_LOSER: ("winner_score", "loser_score"),
    TEAM_OPPONENT: ("team_score", "opponent_score"),
    MATCHUP: ("team_score", "opponent_score"),
}
"""The score fields that go with each way of naming a match's sides."""
WIN_FLAGS = ("first_won", "second_won")
LISTS = ("source", "target", "stream")
"""The fields whose cells may hold several names, each of which makes an event."""
PARTIES = {side for sides in (*SIDES, *RACE_SIDES) for side in sides} - {"event", "position"}
"""The fields that name who took part."""
PARTY_IDS = {party: f"{party}_id" for party in (*EDGE_SIDES, *LINEUPS, "competitor")}
"""The field that may hold each party's id, beside its name."""
EVENT_OPTIONALS = ("operation", "weight", "time", "date", "stream", "id")
"""The optional fields of any event."""
CONTEST_OPTIONALS = ("status", "finished", "unplayed", "context", "competition", "season", "round")
"""The further optional fields of a match or a race."""
MATCH_OPTIONALS = ("draw", "shootout", "neutral", "venue", "game")
FIELDS = (
    *dict.fromkeys(field for own in (*SIDES, *SCORES.values(), *RACE_SIDES) for field in own),
    *("score", "result", *WIN_FLAGS, *MATCH_OPTIONALS, *CONTEST_OPTIONALS, *EVENT_OPTIONALS, *PARTY_IDS.values()),
)
"""Every field of an event."""
MAX_COLUMNS = 16_384
"""The most columns in a table, which is also the most that Excel has."""


@dataclass(frozen=True)
class Layout:
    """How to read a table's rows as events.

    `sides` is one of `SIDES` or `RACE_SIDES`, `fields` pairs each field with its column, and `where` holds the row
    filters.
    """

    sides: tuple[str, ...]
    fields: tuple[tuple[str, str], ...]
    where: tuple[Condition, ...]
    declared: frozenset[str] = frozenset()
    """The fields that the user or a preset has placed. Their columns are taken at their word, and raise no question."""
    posts: bool = False
    """Whether the rows are posts, so that a row without a target is skipped rather than rejected."""
    kept: tuple[tuple[str, str], ...] = ()
    """Each name in --keep, with its column. With a preset, the name itself serves."""
    blank_is_home: bool = False
    """Whether away games are marked with @, so that a game without a mark is at home."""
    preset: Any = None
    """The `Preset` that gave the layout, if any. Its fields' columns then exist only once `with_preset` has run."""
    paths: tuple[tuple[str, str], ...] | None = None
    """For a preset and a table: each path that the table has, with its column."""
    question: str = ""
    """If the columns only serve for fixtures or for deletions: the message for any other row."""

    @property
    def columns(self) -> list[str]:
        """The columns that are read, for fields or for filters."""
        if self.paths is not None:
            return list(dict.fromkeys(column for _, column in self.paths))
        named = [column for _, column in (*self.fields, *self.kept)]
        return list(dict.fromkeys(named + [each.column for each in self.where]))

    @property
    def has_time(self) -> bool:
        return any(field in ("time", "date") for field, _ in self.fields)

    def __str__(self) -> str:
        fields = ", ".join(f"{field} = {column}" for field, column in self.fields)
        preset = f" by the preset {self.preset.name}" if self.preset else ""
        time = "" if self.has_time else "; no time was found"
        return f"{kind_of_sides(self.sides).plural}{preset}, with {fields}{time}"


def kind_of_sides(sides: tuple[str, ...]) -> EventKind:
    return EDGES if sides == EDGE_SIDES else RACES if sides in RACE_SIDES else MATCHES


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}")
