"""Makes the ticks of a topic's partitions from their end offsets.

The broker's answer shows that the worker is connected. Once a partition has been read up to that offset, it has no
backlog. The other partitions' offsets show whether the topic as a whole is silent, whichever worker reads them.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

from shiftwatch.connectors.ticker import Ticker
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import NO_TIME, SECOND

_RECENT = 30 * SECOND
"""A partition was in use until the topic stopped if it grew within this time of the last one to grow."""


class TopicTicks:
    """Gives each task at most one tick for each query of the end offsets."""

    def __init__(self) -> None:
        self._asked_at, self._ends, self._grew_at = NO_TIME, dict[int, int](), dict[int, int]()
        self._tickers, self._served = defaultdict[int, Ticker](Ticker), set[int]()

    def note_ends(self, ends: Mapping[int, int], asked_at: int) -> None:
        """Takes the end offsets of all the topic's partitions."""
        for partition, end in ends.items():
            grew = end != self._ends.get(partition, end)
            self._grew_at[partition] = asked_at if grew else self._grew_at.get(partition, NO_TIME)
        self._asked_at, self._ends, self._served = asked_at, dict(ends), set()

    def take(self, task: int, partitions: Collection[int], positions: Mapping[int, int]) -> Tick | None:
        """Returns the task's tick, if its partitions have been read to their ends. `positions` are next offsets."""
        if task in self._served or not all(
            p in self._ends and positions.get(p, -1) >= self._ends[p] for p in partitions
        ):
            return None
        self._served.add(task)
        others = max((at for p, at in self._grew_at.items() if p not in partitions), default=NO_TIME)
        last = max(self._grew_at.values())
        largest = max(sorted(p for p, at in self._grew_at.items() if at >= last - _RECENT), key=self._ends.__getitem__)
        return self._tickers[task].tick(self._asked_at)._replace(others_heard=others, speaks=largest in partitions)
