"""Filters for accounts that the models do not describe, prolific sources and broadcasters, and a measure of bursts."""

from typing import Annotated

import numpy as np

from shiftwatch.core.native.arrays import Flags, Ids, grown, kernel
from shiftwatch.core.native.state import ById, Stateful, WeakId


def within_out_degree(sources: Ids, limit: int) -> Flags:
    """Marks the edges whose source sent at most `limit` edges in all."""
    return np.asarray(np.bincount(sources)[sources] <= limit)


def without_broadcasters(sources: Ids, run: int) -> Flags:
    """Marks the edges whose source never sent `run` edges in a row: Wan, Wang, Davis and Resnick, section 5."""
    seen = BroadcastFilter(run)
    seen.keep(sources)
    return ~seen.broadcasters[sources]


class BroadcastFilter(Stateful):
    """`without_broadcasters` for a live stream: an account's edges are dropped from its `run`-th in a row on."""

    broadcasters: Annotated[Flags, ById()]
    sender: WeakId
    streak: int

    def __init__(self, run: int) -> None:
        self.run = run
        self.broadcasters = np.zeros(0, np.bool_)
        self.sender, self.streak = -1, 0

    def keep(self, sources: Ids) -> Flags:
        """Takes the sources of the next edges, and marks the edges to keep."""
        self.broadcasters = grown(self.broadcasters, int(sources.max(initial=-1)) + 1)
        kept = np.empty(len(sources), np.bool_)
        self.sender, self.streak = _keep(sources, self.run, self.broadcasters, self.sender, self.streak, kept)
        return kept


@kernel
def _keep(sources: Ids, run: int, broadcasters: Flags, sender: int, streak: int, kept: Flags) -> tuple[int, int]:
    for k, source in enumerate(sources):
        sender, streak = source, streak + 1 if source == sender else 1
        if streak >= run:
            broadcasters[source] = True
        kept[k] = not broadcasters[source]
    return sender, streak


def act_size(same_act: Flags) -> float:
    """The mean, over edges, of the size of the edge's act. `same_act` marks the edges that continue an act."""
    sizes = np.diff(np.flatnonzero(~same_act[1:]) + 1, prepend=0, append=len(same_act))
    return max(float((sizes**2).sum()), 1.0) / max(len(same_act), 1)
