"""The ledger of a stream of matches, and how its budget of false alarms is shared."""

from typing import NamedTuple

from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.live.allowance import Allowance
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.results import YEAR

# More than any real league has played, and few enough to fit in a moment.
_REACH = 50_000
_WITHOUT_TIMES = 100_000
_SCAN_SHARE = 0.8


class MatchLedger(Ledger):
    def __init__(self) -> None:
        super().__init__(_REACH)

    def matches(self, start: int, end: int) -> Matches:
        return Matches(*(self.get(name, start, end) for name in ("first", "second", "outcomes", "home")))


class Budgets(NamedTuple):
    """Matches per false alarm: of the paper's scan, and of the turns."""

    scan: int
    turns: float


def budgets(allowance: Allowance) -> Budgets:
    """The scan's alarms close segments, which are eras. So a budget in time never makes it more eager than usual."""
    timed = None if allowance.asked.events else allowance.events_in(allowance.asked.seconds or YEAR)
    whole = timed or allowance.budget(_WITHOUT_TIMES)
    scan = max(round(whole / _SCAN_SHARE), _WITHOUT_TIMES if timed else 0)
    return Budgets(scan, 1 / (1 / whole - 1 / scan))
