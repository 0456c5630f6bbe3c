"""The event buffer of a stream of matches."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.event_kind import MATCHES
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.stream.event_buffer import ContestBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.zone import Zone

_BUFFERED_MATCHES = 50_000
"""Matches kept: more than any real league has played, and few enough to fit a model to quickly."""


class MatchBuffer(ContestBuffer):
    """The latest matches of a league.

    Its own columns are `outcomes`, `home`, `margins`, `contexts`, `competitions`, `seasons` and `lineups`. A row of
    `lineups` holds each side's members, padded with `NO_NAME`. `first` and `second` are each side's first.
    """

    _ID_COLUMNS = ("first", "second", "contexts", "lineups")

    def __init__(self, zone: Zone | None = None, lookback: int = _BUFFERED_MATCHES) -> None:
        super().__init__(lookback, watermark=Watermark(MATCHES, zone))

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        return super().add(completed(events))

    def matches(self, start: int, end: int) -> Matches:
        first, second, outcomes, home = (self.get(name, start, end) for name in ("first", "second", "outcomes", "home"))
        lineups = self.get("lineups", start, end)
        return Matches(first, second, outcomes, home, lineups if (lineups[:, :, 1:] != NO_NAME).any() else None)

    def matches_of(self, competitor: int, start: int, end: int) -> Ints:
        """The indices of a competitor's matches in a range."""
        lineups = self.get("lineups", start, end)
        return np.asarray(start + np.flatnonzero(lineups == competitor) // (2 * lineups.shape[2]))


def completed(events: Mapping[str, Array]) -> dict[str, Array]:
    """Adds the missing columns of matches that are between single competitors, and have no context, labels or id."""
    count = len(events["first"])
    plain = {
        "lineups": np.stack([events["first"], events["second"]], axis=1)[:, :, None],
        "contexts": np.full(count, NO_NAME, np.int32),
        "competitions": np.zeros(count, np.int32),
        "seasons": np.zeros(count, np.int32),
        "keys": np.zeros(count, np.uint64),
    }
    return plain | dict(events)
