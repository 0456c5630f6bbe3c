"""Keeps the monitor within its memory, by packing streams and then forgetting what has been idle longest.

Freed memory is reused rather than given back, so the process's size says when to begin, but not when to stop. The
streams' own estimate of their size says that: it is held to what it was when the process last grew too large.
"""

from collections import Counter
from collections.abc import Collection
from math import ceil, inf

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import RunError
from shiftwatch.core.eviction import Eviction
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.shard import Shard

_NEAR_SHARE = 0.6
"""The limit is near once this share of the memory that was free at the start is used. A snapshot needs the rest."""
_MIN_GROWTH_SHARE = 0.03
"""If the process grows by another such share of the limit, the streams' room is cut again."""
_ROOM_AFTER_CUT = 0.9
_MIN_ROOM_SHARE = 0.05
"""The streams always get this share of the limit. If they take less, they are not what fills the memory."""
_MIN_FORGOTTEN_NAMES = 0.1
"""The smallest share of a stream's names that is forgotten at once, since the rest are then renumbered."""


class MemoryGuard:
    """Holds some shards to a limit in bytes."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        at_start = memory.used()
        self._near = at_start + _NEAR_SHARE * (limit - at_start)
        self._room = inf
        self._used_at_cut = 0
        self._has_no_room = limit <= at_start
        """With such a limit, forgetting would only lose data."""
        self._is_stuck = self._has_no_room

    def make_room(self, shards: Collection[Shard]) -> Counter[str]:
        """Frees memory if the limit is near. Returns the numbers of "streams" and of "names" that were forgotten."""
        forgotten = Counter[str]()
        if (used := memory.used()) <= self._near or self._has_no_room:
            self._room = inf
            self._used_at_cut = 0
            return forgotten
        size = sum(shard.router.size for shard in shards)
        if used > min(self._used_at_cut + _MIN_GROWTH_SHARE * self.limit, self.limit):
            self._room = max(_ROOM_AFTER_CUT * min(self._room, size), _MIN_ROOM_SHARE * self.limit)
            self._used_at_cut = used
        for shard in shards if size > self._room else ():
            room = shard.router.size * self._room / size
            shard.router.active.pack_least_used(shard.router.size - room)
            if shard.router.size > room:
                forgotten += shard.evict(_eviction(shard.router, shard.router.size - room))
        self._is_stuck = sum(shard.router.size for shard in shards) >= size
        if used > self.limit:
            memory.give_back()
        return forgotten

    def check(self) -> None:
        """Raises if the limit is passed, and nothing more can be forgotten. Call it once the state is saved."""
        if self._is_stuck and memory.used() > self.limit:
            limit = self.limit / memory.MEGABYTE
            raise RunError(f"memory is past the limit of {limit:,.0f} MB (--max-memory); any state is saved")


def _eviction(router: Router, excess: float) -> Eviction:
    """What to forget to free `excess` bytes: whole streams or the names within them, whichever take more."""
    names_sizes = {name: stream.names_size for name, stream in router.active.unpacked.items()}
    names_size = sum(names_sizes.values())
    idle_size = router.table.size + router.active.packed_size
    if idle_size > names_size:
        return Eviction(streams=ceil(router.table.names.remembered * excess / idle_size), names={})
    share = max(excess / names_size, _MIN_FORGOTTEN_NAMES)
    # A small stream beside a large one keeps its names, since they would free nothing.
    large = [name for name, size in names_sizes.items() if size * len(names_sizes) >= names_size]
    counts = {name: ceil(share * router.active.unpacked[name].intake.names.remembered) for name in large}
    return Eviction(streams=0, names=counts)
