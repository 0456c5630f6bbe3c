"""Several partitions as one sequence: by record timestamp, then partition and offset."""

import heapq
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

# How long a partition that has nothing to fetch is given to produce something older.
SETTLE_SECONDS = 0.4


class Merge:
    def __init__(self) -> None:
        self.waiting: dict[int, deque[Any]] = {}
        self._arrivals: deque[tuple[float, int]] = deque()
        self._settled = float("-inf")

    def add(self, records: Mapping[int, list[Any]], now: float) -> None:
        for partition, more in records.items():
            self.waiting.setdefault(partition, deque()).extend(more)
        if records:
            self._arrivals.append((now, max(record.timestamp for more in records.values() for record in more)))

    def take(self, partitions: Collection[int], unfinished: Collection[int], now: float) -> list[Any]:
        """The records whose turn is certain. `unfinished` partitions have more on the broker."""
        while self._arrivals and self._arrivals[0][0] <= now - SETTLE_SECONDS:
            self._settled = max(self._settled, self._arrivals.popleft()[1])
        if any(not self.waiting.get(partition) for partition in unfinished):
            return []
        heads = [(queue[0].timestamp, partition, queue) for partition, queue in self.waiting.items() if queue]
        heapq.heapify(heads)
        taken = []
        while heads and (len(heads) == len(partitions) or heads[0][0] <= self._settled):
            _, partition, queue = heads[0]
            taken.append(queue.popleft())
            if queue:
                heapq.heapreplace(heads, (queue[0].timestamp, partition, queue))
            elif partition in unfinished:
                break
            else:
                heapq.heappop(heads)
        return taken
