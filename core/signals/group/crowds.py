"""Keeps the tables of the crowd test, and runs it over the event buffer. `crowd_kernel` describes the method."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array, Table, grown
from shiftwatch.core.native.state import Id, IdColumns, Renumbering, Stateful
from shiftwatch.core.signals.group import crowd_kernel
from shiftwatch.core.signals.group.crowd_kernel import (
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
from shiftwatch.core.signals.group.shares import SenderShares
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import NO_TIME

_FLAGS_PER_CALL = 1024
"""The kernel returns after about this number of flags."""


class Act(NamedTuple):
    """An edge whose sender was predicted from the others in its burst."""

    edge: int
    time: int
    sender: Id
    target: Id
    window: int
    """The longest gap within that burst."""


class CrowdTest(Stateful):
    """One stream's crowd test. Its tables start empty, and grow with the stream up to their bounds."""

    first_index: int | None
    """The index of the first edge with a timestamp that the test saw."""
    links: Annotated[Table, LINK]
    accounts: Annotated[Table, ACCOUNT, IdColumns(("node",), weak=True)]
    crowds: Annotated[Table, CROWD]
    counts: Annotated[Table, COUNTS]

    def __init__(self, buffer: EdgeBuffer) -> None:
        self.buffer = buffer
        self.shares = SenderShares(buffer)
        self.first_index = None
        self.links = np.zeros(0, LINK)
        self.accounts = np.zeros(0, ACCOUNT)
        self.crowds = np.zeros(0, CROWD)
        self.counts = np.zeros(1, COUNTS)
        self.target_slots: Array = np.zeros(0, np.int64)
        self.account_slots: Array = np.zeros(0, np.int32)
        self.marks = np.full(MARKS, -1, np.int32)
        self._slots_end: int | None = None
        """The index up to which the slots are filled. None has them filled again."""

    @property
    def tables(self) -> Tables:
        return Tables._make(getattr(self, name) for name in Tables._fields)

    def acts(self, start: int, end: int, threshold: float) -> Iterator[tuple[int, Act]]:
        """Tests the next edges. Yields each act, with the index of the edge at which its burst was flagged."""
        buffer = self.buffer
        if self.first_index is None:
            if not (dated := buffer.get("times", start, end) != NO_TIME).any():
                return
            self.first_index = start = start + int(dated.argmax())
        first = max(start - MAX_LINKS, self.first_index)
        flags = np.empty(_FLAGS_PER_CALL, FLAG)
        senders, targets, times = (buffer.get(name, first, end) for name in ("first", "second", "times"))
        # The later edges of one act, such as a post's other hashtags, are no further choices.
        left_out = (
            buffer.same_act(start, end) | buffer.get("replayed", start, end) | (times[start - first :] == NO_TIME)
        )
        steps = np.where(left_out, NEVER, STEPS[buffer.get("steps", start, end)])
        shares = self.shares.of(start, end, self.first_index)
        if self._slots_end != start:
            self._fill_slots(first, start)
        self._grow("links", end, MAX_LINKS)
        self._grow("target_slots", int(targets[start - first :].max()) + 1, MAX_TARGET_SLOTS)
        self._grow("account_slots", int(senders[start - first :].max()) + 1, MAX_ACCOUNT_SLOTS)
        index = start
        self._slots_end = end
        while index < end:
            counts = self.counts[0]
            self._grow("accounts", int(counts["accounts"]) + SPARE_ROWS, MAX_ACCOUNTS)
            self._grow("crowds", int(counts["crowds"]) + SPARE_ROWS, MAX_CROWDS)
            rest = steps[index - start :], shares[index - start :], buffer.get("degrees", index, end)
            edges = Edges(senders, targets, times, *rest, buffer.head_start, first, index)
            index, count = crowd_kernel.flag_bursts(self.tables, edges, threshold, flags)
            found = flags[:count]
            rows = found["edge"] - first
            columns = found["edge"], times[rows], senders[rows], targets[rows], found["window"]
            yield from zip(found["at"].tolist(), map(Act, *(column.tolist() for column in columns)), strict=True)

    def renumber(self, renumbering: Renumbering) -> None:
        super().renumber(renumbering)
        self.shares.counted = self._slots_end = None

    def values_to_save(self) -> dict[str, Any]:
        return {
            "links": self.links[: self.buffer.end],
            "accounts": self.accounts[: self.counts[0]["accounts"]],
            "crowds": self.crowds[: self.counts[0]["crowds"]],
        }

    def _grow(self, name: str, rows: int, most: int) -> None:
        table: Array = getattr(self, name)
        if len(table) < min(rows, most):
            setattr(self, name, grown(table, min(rows, most))[:most])

    def _fill_slots(self, first: int, end: int) -> None:
        """Points each slot to the latest edge or row that belongs in it."""
        taken = int(self.counts[0]["accounts"])
        indices = np.arange(first, end)
        indices = indices[self.links["back"][indices % MAX_LINKS] >= 0]
        targets = self.buffer.get("second", first, end)[indices - first] % MAX_TARGET_SLOTS
        self.target_slots = np.zeros(int(targets.max(initial=0)) + 1, np.int64)
        np.maximum.at(self.target_slots, targets, indices + 1)
        turns = np.arange(max(taken - MAX_ACCOUNTS, 0), taken)
        turns = turns[self.accounts["node"][turns % MAX_ACCOUNTS] >= 0]
        nodes = self.accounts["node"][turns % MAX_ACCOUNTS] % MAX_ACCOUNT_SLOTS
        # A crowd's first two senders get their rows later, so every sender in reach needs a slot.
        senders = self.buffer.get("first", first, end) % MAX_ACCOUNT_SLOTS
        latest = np.full(max(int(nodes.max(initial=0)), int(senders.max(initial=0))) + 1, -1)
        np.maximum.at(latest, nodes, turns)
        self.account_slots = np.where(latest < 0, 0, latest % MAX_ACCOUNTS + 1).astype(np.int32)
