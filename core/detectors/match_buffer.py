"""The ledger of a stream of matches, and how its budget of false alarms is shared."""

from typing import NamedTuple

from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.units import YEAR_SECONDS

# More than any real league has played, and few enough to fit in a moment.
_LOOKBACK = 50_000
_WITHOUT_TIMES = 100_000
_SCAN_SHARE = 0.8


class MatchBuffer(EventBuffer):
    def __init__(self) -> None:
        super().__init__(_LOOKBACK)

    def matches(self, start: int, end: int) -> Matches:
        return Matches(*(self.get(name, start, end) for name in ("first", "second", "outcomes", "home")))


class Budgets(NamedTuple):
    """Matches per false alarm: of the paper's scan, and of the turns."""

    scan: int
    turns: float


def budgets(budget: FalseAlarmBudget) -> Budgets:
    """The scan's alarms close segments, which are eras. So a budget in time never makes it more eager than usual."""
    timed = None if budget.asked.events else budget.events_in(budget.asked.seconds or YEAR_SECONDS)
    whole = timed or budget.events_per_alarm(_WITHOUT_TIMES)
    scan = max(round(whole / _SCAN_SHARE), _WITHOUT_TIMES if timed else 0)
    return Budgets(scan, 1 / (1 / whole - 1 / scan))
