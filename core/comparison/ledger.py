"""The ledger of a stream of matches."""

from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.live.ledger import Ledger

# More than any real league has played, and few enough to fit in a moment.
_REACH = 50_000
DEFAULT_BUDGET = 100_000


class MatchLedger(Ledger):
    def __init__(self) -> None:
        super().__init__(_REACH)

    def matches(self, start: int, end: int) -> Matches:
        return Matches(*(self.get(name, start, end) for name in ("first", "second", "outcomes", "home")))
