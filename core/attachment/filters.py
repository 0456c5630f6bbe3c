"""Accounts that the models do not describe: prolific sources and broadcasters."""

import numpy as np

from shiftwatch.core.arrays import Flags, Ids, Ints, grown, kernel


def within_out_degree(sources: Ids, limit: int) -> Flags:
    """The edges whose source has at most `limit` of them."""
    return np.asarray(np.bincount(sources)[sources] <= limit)


def without_broadcasters(sources: Ids, run: int) -> Flags:
    """The edges whose source never sent `run` in a row: Wan, Wang, Davis and Resnick, section 5."""
    seen = BroadcastFilter(run)
    seen.keep(sources)
    return ~seen.broadcasters[sources]


class BroadcastFilter:
    """The same rule for a stream: an account is dropped from its `run`-th consecutive edge on."""

    STORED = ("broadcasters", "streak")

    def __init__(self, run: int) -> None:
        self.run = run
        self.broadcasters: Flags = np.zeros(0, np.bool_)
        self.streak = np.array([-1, 0])

    def keep(self, sources: Ids) -> Flags:
        self.broadcasters = grown(self.broadcasters, int(sources.max(initial=-1)) + 1)
        kept = np.empty(len(sources), np.bool_)
        _keep(sources, self.run, self.broadcasters, self.streak, kept)
        return kept


@kernel
def _keep(sources: Ids, run: int, broadcasters: Flags, streak: Ints, kept: Flags) -> None:
    for k, source in enumerate(sources):
        streak[1] = streak[1] + 1 if source == streak[0] else 1
        streak[0] = source
        if streak[1] >= run:
            broadcasters[source] = True
        kept[k] = not broadcasters[source]
