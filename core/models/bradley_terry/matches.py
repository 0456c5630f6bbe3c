"""Match results, and Davidson's model of them.

With advantage η = strength(first) − strength(second) + home_advantage, the first team wins, draws and loses
in the proportions exp(η/2) : ν : exp(−η/2). Without draws ν = 0, and this is Bradley-Terry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shiftwatch.core.native.arrays import Array, Ids, Ints
from shiftwatch.core.native.name_table import NO_NAME

WIN, DRAW, LOSS = 1, 0, -1
"""The values of an outcome, for the first team."""


@dataclass(frozen=True)
class Matches:
    """Match results as columns. `first` and `second` are team ids."""

    first: Ids
    second: Ids
    outcomes: Array
    """`WIN`, `DRAW` or `LOSS` for the first team, as int8."""
    home: Array
    """1 where the first team played at home, as int8."""
    lineups: Ids | None = None
    """If any side has several members: each side's ids, padded with `NO_NAME`. `first` and `second` are their first."""

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: slice | Array) -> "Matches":
        first, second, outcomes, home = (np.ascontiguousarray(column[rows]) for column in self.columns)
        return Matches(first, second, outcomes, home, None if self.lineups is None else self.lineups[rows])

    @property
    def columns(self) -> tuple[Ids, Ids, Array, Array]:
        return self.first, self.second, self.outcomes, self.home

    @cached_property
    def members(self) -> Ids:
        """The id of each competitor in each match, in order."""
        if self.lineups is None:
            return np.stack([self.first, self.second], axis=1).ravel()
        return np.asarray(self.lineups[self.lineups != NO_NAME])

    @cached_property
    def appearances(self) -> tuple[Ints, Ints, Ids]:
        """For each of the `members`: its match, 1 on the first side or -1 on the second, and its id."""
        if self.lineups is None:
            sides = np.arange(2 * len(self))
        else:
            sides = np.flatnonzero(self.lineups != NO_NAME) // self.lineups.shape[2]
        return sides >> 1, 1 - 2 * (sides & 1), self.members

    @property
    def teams(self) -> int:
        """The largest team id plus one."""
        return int(self.members.max(initial=-1)) + 1

    def played(self, teams: int) -> Array:
        """The number of matches that each team played, by id."""
        return np.bincount(self.members, minlength=teams)
