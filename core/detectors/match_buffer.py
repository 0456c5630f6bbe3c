"""The event buffer of a stream of matches, and how its false-alarm budget is divided."""

from typing import NamedTuple

from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.timing.watermark import Watermark
from shiftwatch.core.event_kind import MATCHES
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.units import YEAR_SECONDS
from shiftwatch.core.zone import Zone

_BUFFERED_MATCHES = 50_000
"""Matches kept: more than any real league has played, and few enough to fit a model to quickly."""
_DEFAULT_BUDGET_MATCHES = 100_000
"""Matches per false alarm in a stream without times. With times, the default is one year."""
_SCAN_BUDGET_SHARE = 0.8
"""The fraction of the false alarms that the model's scan may raise. The form detector gets the rest."""


class MatchBuffer(EventBuffer):
    """The latest matches of a league. Its own columns are `outcomes`, `home` and `margins`."""

    def __init__(self, zone: Zone | None = None) -> None:
        super().__init__(_BUFFERED_MATCHES, watermark=Watermark(MATCHES, zone))

    def matches(self, start: int, end: int) -> Matches:
        return Matches(*(self.get(name, start, end) for name in ("first", "second", "outcomes", "home")))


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
