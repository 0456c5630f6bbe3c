"""The results of races."""

from dataclasses import dataclass

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Floats, Ids, Ints


@dataclass(frozen=True)
class Races:
    """Races as columns with a row for each starter. Race `k` has the rows from `bounds[k]` to `bounds[k + 1]`.

    A race's rows are in finishing order. Those who tie share the mean of their `places`, which count from 1.
    """

    bounds: Ints
    competitors: Ids
    places: Floats

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, races: slice) -> "Races":
        starts, sizes = self.bounds[:-1][races], self.sizes[races]
        bounds = np.append(0, np.cumsum(sizes))
        rows = np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])
        return Races(bounds, self.competitors[rows], self.places[rows])

    @property
    def sizes(self) -> Ints:
        return np.diff(self.bounds)

    @property
    def teams(self) -> int:
        """The largest competitor's id plus one."""
        return int(self.competitors.max(initial=-1)) + 1

    def played(self, teams: int) -> Ints:
        """The number of races that each competitor started, by id."""
        return np.bincount(self.competitors, minlength=teams)


def ranked(races: Ints, positions: Array, finished: Flags) -> tuple[Ints, Floats]:
    """Sorts starters by race and result. Returns their order, and their places in that order.

    `races` numbers each starter's race. Those who did not finish come after those who did, and then those without a
    position, who tie.
    """
    positions = np.nan_to_num(positions.astype(np.float64), nan=np.inf)
    order = np.lexsort((positions, ~finished, races))
    races, finished, positions = races[order], finished[order], positions[order]
    differs = (races[1:] != races[:-1]) | (finished[1:] != finished[:-1]) | (positions[1:] != positions[:-1])
    bounds = np.concatenate([[0], 1 + np.flatnonzero(differs), [len(order)]])
    middles = np.repeat((bounds[:-1] + bounds[1:] + 1) / 2, np.diff(bounds))
    return order, middles - np.searchsorted(races, races)
