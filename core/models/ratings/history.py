"""A bounded history of a league's table, which reaches back beyond the event buffer."""

from typing import Annotated

import numpy as np

from shiftwatch.core.native.arrays import Floats, Ints, Table, largest, row_type, table_of
from shiftwatch.core.native.state import IdColumns, Stateful

CENTRE = row_type(index=np.int64, time=np.int64, centre=np.float64)
"""The mean rating in the table, after `index` events. That is the table's zero."""
PAST_RATING = row_type(index=np.int64, competitor=np.int32, rating=np.float32)
"""A rating above that centre."""
_MAX_TABLES = 256
_MAX_ROWS = 100_000
_MAX_PER_TABLE = 1000
"""Only the best ratings in a table are kept."""


class RatingHistory(Stateful):
    """The table at every multiple of `spacing` events. The spacing doubles whenever the history is full."""

    spacing: int
    centres: Annotated[Table, CENTRE]
    ratings: Annotated[Table, PAST_RATING, IdColumns(("competitor",), weak=True)]

    def __init__(self, spacing: int) -> None:
        self.spacing = spacing
        self.centres = np.zeros(0, CENTRE)
        self.ratings = np.zeros(0, PAST_RATING)

    def due(self, now: int) -> int:
        return (now // self.spacing + 1) * self.spacing

    def add(self, now: int, time: int, competitors: Ints, ratings: Floats) -> None:
        centre = ratings.sum() / max(len(ratings), 1)
        best = largest(ratings, _MAX_PER_TABLE, least=-np.inf)
        columns = {"index": np.full(len(best), now), "competitor": competitors[best], "rating": ratings[best] - centre}
        self.centres = np.append(self.centres, np.array((now, time, centre), CENTRE))
        self.ratings = _joined(self.ratings, table_of(PAST_RATING, columns))
        if len(self.centres) > _MAX_TABLES or len(self.ratings) > _MAX_ROWS:
            self.spacing *= 2
            self.centres = self.centres[self.centres["index"] % self.spacing == 0]
            self.ratings = self.ratings[self.ratings["index"] % self.spacing == 0]

    def drop_after(self, now: int) -> None:
        self.centres = self.centres[self.centres["index"] <= now]
        self.ratings = self.ratings[self.ratings["index"] <= now]


def _joined(first: Table, second: Table) -> Table:
    """Concatenates two tables as bytes, since NumPy would copy their rows field by field."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)
