"""Keeps the tables of the crowd test, and runs it over the event buffer. `crowd_kernel` describes the method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.edge_buffer import EdgeBuffer
from shiftwatch.core.detectors.event_buffer import NEVER
from shiftwatch.core.detectors.group import crowd_kernel
from shiftwatch.core.detectors.group.crowd_kernel import (
    ACCOUNT,
    COUNTS,
    CROWD,
    FLAG,
    LINK,
    MARKS,
    MAX_ACCOUNT_SLOTS,
    MAX_ACCOUNTS,
    MAX_CROWDS,
    MAX_LINKS,
    MAX_TARGET_SLOTS,
    SPARE_ROWS,
    Edges,
    Tables,
)
from shiftwatch.core.detectors.group.shares import SenderShares
from shiftwatch.core.detectors.timing.resolution import STEPS
from shiftwatch.core.native.arrays import Array, Ints, State, columns_of, grown, table_of
from shiftwatch.core.units import NO_TIME

_SAVED = {"links": LINK, "accounts": ACCOUNT, "crowds": CROWD, "counts": COUNTS}
"""The row type of each saved table. The slots follow from these."""
_FLAGS_PER_CALL = 1024
"""The kernel returns after about this number of flags."""


class Act(NamedTuple):
    """An edge whose sender was predicted from the others in its burst. The field names are stored keys."""

    edge: int
    time: int
    sender: int
    target: int
    window: int
    """The longest gap within that burst."""


class CrowdTest:
    """One stream's crowd test. Its tables start empty, and grow with the stream up to their bounds."""

    def __init__(self, buffer: EdgeBuffer) -> None:
        self.buffer, self.shares = buffer, SenderShares(buffer)
        self.born: int | None = None
        """The index of the first edge with a timestamp that the test saw."""
        tables = {name: np.zeros(int(name == "counts"), row) for name, row in _SAVED.items()}
        slots: dict[str, Array] = {"target_slots": np.zeros(0, np.int64), "account_slots": np.zeros(0, np.int32)}
        self.tables = Tables(**tables, **slots, marks=np.full(MARKS, -1, np.int32))
        self._slots_end: int | None = None
        """The index up to which the slots are filled. None has them filled again."""

    def acts(self, start: int, end: int, threshold: float) -> Iterator[tuple[int, Act]]:
        """Tests the next edges. Yields each act, with the index of the edge at which its burst was flagged."""
        buffer = self.buffer
        if self.born is None:
            if not (dated := buffer.get("times", start, end) != NO_TIME).any():
                return
            self.born = start = start + int(dated.argmax())
        first, flags = max(start - MAX_LINKS, self.born), np.empty(_FLAGS_PER_CALL, FLAG)
        senders, targets, times = (buffer.get(name, first, end) for name in ("first", "second", "times"))
        # The later edges of one act, such as a post's other hashtags, are no further choices.
        left_out = (
            buffer.same_act(start, end) | buffer.get("replayed", start, end) | (times[start - first :] == NO_TIME)
        )
        steps = np.where(left_out, NEVER, STEPS[buffer.get("steps", start, end)])
        shares = self.shares.of(start, end, self.born)
        if self._slots_end != start:
            self._fill_slots(first, start)
        self._grow("links", end, MAX_LINKS)
        self._grow("target_slots", int(targets[start - first :].max()) + 1, MAX_TARGET_SLOTS)
        self._grow("account_slots", int(senders[start - first :].max()) + 1, MAX_ACCOUNT_SLOTS)
        index, self._slots_end = start, end
        while index < end:
            counts = self.tables.counts[0]
            self._grow("accounts", int(counts["accounts"]) + SPARE_ROWS, MAX_ACCOUNTS)
            self._grow("crowds", int(counts["crowds"]) + SPARE_ROWS, MAX_CROWDS)
            rest = steps[index - start :], shares[index - start :], buffer.get("degrees", index, end)
            edges = Edges(senders, targets, times, *rest, buffer.head_start, first, index)
            index, count = crowd_kernel.flag_bursts(self.tables, edges, threshold, flags)
            found = flags[:count]
            rows = found["edge"] - first
            columns = found["edge"], times[rows], senders[rows], targets[rows], found["window"]
            yield from zip(found["at"].tolist(), map(Act, *(column.tolist() for column in columns)), strict=True)

    def renumber(self, kept: Ints) -> None:
        nodes = self.tables.accounts["node"]
        nodes[:] = np.where(np.isin(nodes, kept), np.searchsorted(kept, nodes), -1)
        self.shares.counted = self._slots_end = None

    def save(self) -> State:
        counts = self.tables.counts[0]
        rows = {"links": self.buffer.end, "accounts": counts["accounts"], "crowds": counts["crowds"], "counts": 1}
        return {name: columns_of(getattr(self.tables, name)[: rows[name]]) for name in _SAVED} | {"born": self.born}

    def load(self, state: State) -> None:
        self.tables = self.tables._replace(**{name: table_of(row, state[name]) for name, row in _SAVED.items()})
        self.born = state["born"]

    def _grow(self, name: str, rows: int, most: int) -> None:
        table: Array = getattr(self.tables, name)
        if len(table) < min(rows, most):
            self.tables = self.tables._replace(**{name: grown(table, min(rows, most))[:most]})

    def _fill_slots(self, first: int, end: int) -> None:
        """Points each slot to the latest edge or row that belongs in it."""
        tables, taken = self.tables, int(self.tables.counts[0]["accounts"])
        indices = np.arange(first, end)
        indices = indices[tables.links["back"][indices % MAX_LINKS] >= 0]
        targets = self.buffer.get("second", first, end)[indices - first] % MAX_TARGET_SLOTS
        target_slots = np.zeros(int(targets.max(initial=0)) + 1, np.int64)
        np.maximum.at(target_slots, targets, indices + 1)
        turns = np.arange(max(taken - MAX_ACCOUNTS, 0), taken)
        turns = turns[tables.accounts["node"][turns % MAX_ACCOUNTS] >= 0]
        nodes = tables.accounts["node"][turns % MAX_ACCOUNTS] % MAX_ACCOUNT_SLOTS
        # A crowd's first two senders get their rows later, so every sender in reach needs a slot.
        senders = self.buffer.get("first", first, end) % MAX_ACCOUNT_SLOTS
        latest = np.full(max(int(nodes.max(initial=0)), int(senders.max(initial=0))) + 1, -1)
        np.maximum.at(latest, nodes, turns)
        account_slots = np.where(latest < 0, 0, latest % MAX_ACCOUNTS + 1).astype(np.int32)
        self.tables = tables._replace(target_slots=target_slots, account_slots=account_slots)
