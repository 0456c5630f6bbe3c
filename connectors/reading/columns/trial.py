"""Tries a guess at a table's fields on its first rows, to see whether that gives sensible events."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.columns.aliases import name_key
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.layout import SIDES, Layout
from shiftwatch.connectors.reading.rows import Chunk, Rows
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.events import Reading

_MIN_ACCEPTED_SHARE = 0.8
_MAX_NAME_CHARS = 60
"""A column with longer cells holds text, and not names."""
_ID_WORDS = re.compile(r"id$|id\d|node|user|team|player|from|^to|src|dst")
_SCORE_WORDS = re.compile("score|goal|point|pts|runs|sets|games|^.{0,3}$|^unnamed|^column")
"""Matches a name that a column of scores may have. The shortest names say nothing against it."""


def is_sensible(fields: Mapping[str, str], profile: Profile, reading: Reading) -> bool:
    """Whether most rows give an event, whose parties look like names and whose scores look like scores."""
    if not profile.cells.keys() >= set(fields.values()):
        return False
    sides = next(sides for sides in SIDES if set(sides) <= fields.keys())
    parties, scores = [fields[side] for side in sides], [c for field, c in fields.items() if field.endswith("_score")]
    if not all(_holds_names(column, profile) for column in parties):
        return False
    if not all(_holds_scores(column, side, profile) for column, side in zip(scores, parties, strict=False)):
        return False
    count, layout = len(profile.cells[parties[0]]), Layout(sides, tuple(fields.items()), ())
    rows = Rows(layout, lambda name: pa.array(profile.cells[name], pa.string()), lambda _: b"", "", np.arange(count))
    batch = validate(Chunk([rows]), reading)
    return len(batch.events) > 0 and len(batch.rejects) <= (1 - _MIN_ACCEPTED_SHARE) * count


def _holds_names(column: str, profile: Profile) -> bool:
    """Words are names. Numbers are only if the column's name says so, since counts look the same."""
    if profile.numbers(column):
        return bool(_ID_WORDS.search(name_key(column))) or len(column) <= 2
    return profile.holds(column, lambda cell: len(cell) <= _MAX_NAME_CHARS and "\n" not in cell)


def _holds_scores(column: str, side: str, profile: Profile) -> bool:
    """A score varies from one of a team's matches to the next, unlike a height or a seed. Its name must suit too."""
    return bool(_SCORE_WORDS.search(name_key(column))) and not profile.goes_with(column, side)
