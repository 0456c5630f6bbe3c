"""Match results, and Davidson's model of them.

With advantage η = strength(first) − strength(second) + home_advantage, the first team wins, draws and loses
in the proportions exp(η/2) : ν : exp(−η/2). Without draws ν = 0, and this is Bradley-Terry.
"""

from dataclasses import dataclass

import numpy as np

from shiftwatch.core.native.arrays import Array, Ids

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

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: slice | Array) -> "Matches":
        return Matches(*(np.ascontiguousarray(column[rows]) for column in self.columns))

    @property
    def columns(self) -> tuple[Ids, Ids, Array, Array]:
        return self.first, self.second, self.outcomes, self.home

    @property
    def teams(self) -> int:
        """The largest team id plus one."""
        return int(max(self.first.max(initial=-1), self.second.max(initial=-1))) + 1

    def played(self, teams: int) -> Array:
        """The number of matches that each team played, by id."""
        return np.bincount(self.first, minlength=teams) + np.bincount(self.second, minlength=teams)
