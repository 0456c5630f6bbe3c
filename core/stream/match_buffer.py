"""The event buffer of a stream of matches, and how its false-alarm budget is divided."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shiftwatch.core.event_kind import MATCHES
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.native.arrays import Array, Flags
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.event_buffer import NEVER, EventBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import YEAR_SECONDS
from shiftwatch.core.zone import Zone

_BUFFERED_MATCHES = 50_000
"""Matches kept: more than any real league has played, and few enough to fit a model to quickly."""
_DEFAULT_BUDGET_MATCHES = 100_000
"""Matches per false alarm in a stream without times. With times, the default is one year."""
_SCAN_BUDGET_SHARE = 0.8
"""The fraction of the false alarms that the model's scan may raise. The form detector gets the rest."""


class MatchBuffer(EventBuffer):
    """The latest matches of a league. Its own columns are `outcomes`, `home`, `margins`, `contexts` and `lineups`.

    A row of `lineups` holds each side's members, padded with `NO_NAME`. `first` and `second` are each side's first.
    """

    lineups_from: int
    """The index of the first match with more than one competitor on a side."""

    _ID_COLUMNS = ("first", "second", "contexts", "lineups")

    def __init__(self, zone: Zone | None = None) -> None:
        super().__init__(_BUFFERED_MATCHES, watermark=Watermark(MATCHES, zone))
        self.lineups_from = NEVER

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        """Without `lineups` and `contexts`, the matches are between single competitors and have no context."""
        plain = {"lineups": np.stack([events["first"], events["second"]], axis=1)[:, :, None]}
        events = plain | {"contexts": np.full(len(events["first"]), NO_NAME, np.int32)} | dict(events)
        if (several := (events["lineups"][:, :, 1:] != NO_NAME).any(axis=(1, 2))).any():
            self.lineups_from = min(self.lineups_from, self.end + int(several.argmax()))
        return super().add(events)

    def matches(self, start: int, end: int) -> Matches:
        first, second, outcomes, home = (self.get(name, start, end) for name in ("first", "second", "outcomes", "home"))
        return Matches(
            first, second, outcomes, home, self.get("lineups", start, end) if end > self.lineups_from else None
        )


class Budgets(NamedTuple):
    """Matches per false alarm, for the model's scan and for the form detector's turns."""

    scan: int
    turns: float


def budgets(budget: FalseAlarmBudget) -> Budgets:
    """Divides a league's budget between the scan and the form detector.

    The scan's alerts close segments, which users read as eras. So a budget in time never gives the scan more than one
    false alarm in `_DEFAULT_BUDGET_MATCHES`.
    """
    timed = None if budget.requested.events else budget.events_in(budget.requested.seconds or YEAR_SECONDS)
    whole = timed or budget.events_per_alarm(_DEFAULT_BUDGET_MATCHES)
    scan = max(round(whole / _SCAN_BUDGET_SHARE), _DEFAULT_BUDGET_MATCHES if timed else 0)
    return Budgets(scan, 1 / (1 / whole - 1 / scan))
