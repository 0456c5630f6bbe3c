"""The mixture of a whole history, and the changes in it."""

from shiftwatch.core.models.attachment.network import Choices
from shiftwatch.core.models.mixture.online import COMPARED_EDGES, OnlineMixture, is_discovery
from shiftwatch.core.models.mixture.totals import SIDE_EDGES, Shares
from shiftwatch.core.native.arrays import Ids
from shiftwatch.core.results import Position

MIN_SEGMENT_EDGES = 2000
"""About the fewest edges in which the mixture shows a change. Changes that are closer than this are one."""


class MixtureHistory:
    """What a monitor would have found in these edges, but with the totals of every block."""

    def __init__(self, sources: Ids, targets: Ids, choices: Choices) -> None:
        mixture = OnlineMixture(thins=False)
        self.totals = mixture.totals
        self.shifts: list[Position] = []
        while True:
            now = mixture.now
            shift = mixture.add_until_shift(sources[now:], targets[now:], choices[now:], now)
            if not shift:
                break
            cut = shift.position.index
            start = max(cut - COMPARED_EDGES, 0)
            before, after = self.around(start, cut, mixture.now)
            rise = max(after[name].value - before[name].value for name in after)
            if not is_discovery(rise, start, cut, mixture.now):
                self.shifts.append(shift.position)

    def shift_near(self, cut: int) -> Position | None:
        near = (shift for shift in self.shifts if abs(shift.index - cut) < MIN_SEGMENT_EDGES)
        return min(near, key=lambda shift: abs(shift.index - cut), default=None)

    def around(self, start: int, cut: int, end: int) -> tuple[Shares, Shares]:
        """The shares just before a cut and just after it, within a range."""
        before = self.totals.shares(max(start, cut - SIDE_EDGES), cut)
        return before, self.totals.shares(cut, min(end, cut + SIDE_EDGES))
