"""Merges several partitions into one sequence, ordered by record timestamp, then partition, then offset."""

import heapq
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

MAX_WAIT_SECONDS = 0.4
"""How long a record waits for an older one to arrive on a partition that has nothing to fetch."""


class Merge:
    """A k-way merge of partitions, which holds each record back while an older one may still arrive."""

    def __init__(self) -> None:
        self.waiting: dict[int, deque[Any]] = {}
        self._arrivals: deque[tuple[float, int]] = deque()
        self._safe_timestamp = float("-inf")

    def add(self, records: Mapping[int, list[Any]], now: float) -> None:
        for partition, more in records.items():
            self.waiting.setdefault(partition, deque()).extend(more)
        if records:
            self._arrivals.append((now, max(record.timestamp for more in records.values() for record in more)))

    def take(self, partitions: Collection[int], unfinished: Collection[int], now: float) -> list[Any]:
        """Removes and returns the records that are ready, in order. `unfinished` partitions have more on the broker."""
        while self._arrivals and self._arrivals[0][0] <= now - MAX_WAIT_SECONDS:
            self._safe_timestamp = max(self._safe_timestamp, self._arrivals.popleft()[1])
        if any(not self.waiting.get(partition) for partition in unfinished):
            return []
        heads = [(queue[0].timestamp, partition, queue) for partition, queue in self.waiting.items() if queue]
        heapq.heapify(heads)
        taken = []
        while heads and (len(heads) == len(partitions) or heads[0][0] <= self._safe_timestamp):
            _, partition, queue = heads[0]
            taken.append(queue.popleft())
            if queue:
                heapq.heapreplace(heads, (queue[0].timestamp, partition, queue))
            elif partition in unfinished:
                break
            else:
                heapq.heappop(heads)
        return taken
