"""Detects partitions whose reading has stalled. It uses offsets alone, so it shows a stall whatever the cause."""

from collections.abc import Mapping

STALL_SECONDS = 30.0
"""A partition is stalled once it has had unread records for this long without its position advancing."""


class StallDetector:
    """Remembers, for each partition that is behind, its furthest position and when it got there."""

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[int, float]] = {}

    def stalled(self, positions: Mapping[int, int | None], ends: Mapping[int, int], now: float) -> list[int]:
        """Notes the current positions, and returns the partitions that are stalled."""
        behind = {p: at or 0 for p, at in positions.items() if at is None or at < ends[p]}
        kept = {p: entry for p, entry in self._waiting.items() if p in behind and entry[0] >= behind[p]}
        self._waiting = {p: kept.get(p, (at, now)) for p, at in behind.items()}
        return sorted(p for p, (_, since) in self._waiting.items() if now - since > STALL_SECONDS)
