"""Asks a user where the fields are. It lists the columns, and proposes none."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.layout import (
    EDGE_SIDES,
    FIRST_SECOND,
    HOME_AWAY,
    SCORES,
    STARTER_FIELDS,
    TEAM_OPPONENT,
    WINNER_LOSER,
    kind_of_sides,
)
from shiftwatch.core.event_kind import EventKind

_MAX_LISTED = 60
"""The most columns that a message names."""
_MAX_EXAMPLE_CHARS = 20
_SCORED = (HOME_AWAY, FIRST_SECOND, TEAM_OPPONENT)
_SHAPES = {
    own: (*own, *SCORES[own]) if own in _SCORED else own for own in (EDGE_SIDES, *_SCORED, WINNER_LOSER, STARTER_FIELDS)
}
"""For each way of naming the parties, the fields that a message asks for."""
_USUAL_SIDES = (EDGE_SIDES, HOME_AWAY, WINNER_LOSER, STARTER_FIELDS)


def listed(columns: Sequence[str]) -> str:
    """Names the columns, for a message."""
    return f"the columns {with_examples(dict.fromkeys(columns, ''))}"


def with_examples(examples: Mapping[str, str]) -> str:
    """Lists fields, each with one of its values, for a message."""
    shown = [
        f"{name[:60]} ({value[:_MAX_EXAMPLE_CHARS]!r})" if value else name[:60] for name, value in examples.items()
    ]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return f"{', '.join(shown[:_MAX_LISTED]) or '(none)'}{more}"


def for_missing_fields(examples: Mapping[str, str], known: Collection[str], kind: EventKind | None) -> str:
    """The error for columns that give no layout. `known` holds the fields that do have a column."""
    described = f"the columns {with_examples(examples)}"
    suitable = [sides for sides in _SHAPES if kind in (None, kind_of_sides(sides))]
    nearest = max(suitable, key=lambda sides: sum(side in known for side in sides))
    if not any(side in known for side in nearest):
        usual = (sides for sides in _USUAL_SIDES if sides in suitable)
        choices = "; ".join(f"for {kind_of_sides(sides).plural}, {_blanks(_SHAPES[sides])}" for sides in usual)
        return f"found no events among {described}; say where they are: {choices}"
    missing = [field for field in _SHAPES[nearest] if field not in known]
    remedy = _blanks(missing)
    if nearest in _SCORED and set(missing) == set(SCORES[nearest]):
        remedy += f"; or with {_blanks(['score'])} for a score such as 2-1, or {_blanks(['result'])} for who won"
    return f"found no {' or '.join(missing)} among {described}; say where with {remedy}"


def _blanks(fields: Iterable[str]) -> str:
    return " ".join(shell_option("--map", f"{field}=COLUMN") for field in fields)
