"""Who took part in an episode, and its share of the edges over time, from its start to its end.

Most episodes lie within the event buffer, and are counted only when they are published. The tally keeps a bounded
summary of the edges that are about to leave the buffer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes.evidence import CHART_POINTS, MIN_EDGES_BEFORE, bounds_around, means, times_at
from shiftwatch.core.models.attachment.drivers import DRIVER_WINDOW
from shiftwatch.core.native.arrays import (
    ID_COUNTS,
    Flags,
    Floats,
    Ids,
    Ints,
    Table,
    count_by_first_appearance,
    row_type,
    spaced,
)
from shiftwatch.core.native.state import IdColumns
from shiftwatch.core.stream.edge_buffer import COLUMNS, Role
from shiftwatch.core.stream.event_buffer import EventBuffer

Selection = Callable[[int, int], Flags]
"""Marks an episode's edges between two indices."""
SAMPLE = row_type(index=np.int64, time=np.int64, total=np.int64)
"""A point on the chart. `total` is the number of the subject's edges from the first sample up to it."""
_MAX_ACCOUNTS = 10_000
"""The most senders, and the most targets, that a tally keeps. Those with the fewest edges are dropped."""


@dataclass(frozen=True)
class Participants:
    """The accounts at one end of a subject's edges, with their counts before an episode and during it."""

    accounts: Annotated[Table, ID_COUNTS, IdColumns(("node",))] = field(default_factory=lambda: np.zeros(0, ID_COUNTS))
    edges_before: int = 0
    edges: int = 0
    is_complete: bool = True
    """Whether every account that took part is still listed."""

    @property
    def count(self) -> int | None:
        return int(np.count_nonzero(self.accounts["after"])) if self.is_complete else None

    def plus(self, ends: Ids, cut: int) -> "Participants":
        """Adds the accounts of further edges, of which the first `cut` came before the episode."""
        accounts = count_by_first_appearance(ends, cut)
        if len(self.accounts):
            both = np.concatenate([self.accounts, accounts])
            nodes, rows = np.unique(both["node"], return_inverse=True)
            accounts = np.zeros(len(nodes), ID_COUNTS)
            accounts["node"] = nodes
            for column in ("before", "after"):
                accounts[column] = np.bincount(rows, both[column])
        return Participants(accounts, self.edges_before + cut, self.edges + len(ends) - cut, self.is_complete)

    def bounded(self) -> "Participants":
        if len(self.accounts) <= _MAX_ACCOUNTS:
            return self
        order = np.argsort(-self.accounts["before"] - self.accounts["after"], kind="stable")
        is_complete = self.is_complete and not self.accounts["after"][order[_MAX_ACCOUNTS:]].any()
        return replace(self, accounts=self.accounts[order[:_MAX_ACCOUNTS]], is_complete=is_complete)


@dataclass
class Tally:
    """The summary of a subject's edges before the index `until`, for an episode that began at `start`."""

    start: int
    until: int
    sources: Participants = field(default_factory=Participants)
    targets: Participants = field(default_factory=Participants)
    samples: Annotated[Table, SAMPLE] = field(default_factory=lambda: np.zeros(0, SAMPLE))

    def keep_up(self, buffer: EventBuffer, select: Selection, now: int, with_participants: bool) -> None:
        """Summarises the oldest quarter of the buffer. Call it at least once in every eighth of the buffer.

        A group's detector counts its participants itself.
        """
        until = now - buffer.lookback * 3 // 4
        if until - self.until < buffer.lookback // 16:
            return
        if with_participants:
            self.sources = self.participants("source", buffer, select, until).bounded()
            self.targets = self.participants("target", buffer, select, until).bounded()
        samples = np.concatenate([self.samples[:-1], self._sampled(buffer, select, until, now)])
        self.samples = self._thinned(samples, 4 * CHART_POINTS)
        self.until = until

    def participants(self, role: Role, buffer: EventBuffer, select: Selection, end: int) -> Participants:
        """The accounts in this role, up to the index `end`."""
        kept = self.sources if role == "source" else self.targets
        first = max(self.until, self.start - DRIVER_WINDOW)
        if first >= end:
            return kept
        selected = select(first, end)
        cut = int(np.count_nonzero(selected[: max(self.start - first, 0)]))
        return kept.plus(buffer.get(COLUMNS[role][0], first, end)[selected], cut)

    def shares(self, buffer: EventBuffer, select: Selection, now: int) -> tuple[Ints, Ints, Floats]:
        """The boundaries of the chart's bins, their times, and the subject's share of the edges in each."""
        if self.start >= self.until:
            bounds = bounds_around(buffer, self.start, now, MIN_EDGES_BEFORE)
            return bounds, times_at(buffer, bounds, now), means(select(int(bounds[0]), now), bounds)
        samples = np.concatenate([self.samples[:-1], self._sampled(buffer, select, now, now)])
        samples = self._thinned(samples[samples["index"] >= self.start - 2 * (now - self.start)], CHART_POINTS)
        return samples["index"], samples["time"], np.diff(samples["total"]) / np.diff(samples["index"])

    def _sampled(self, buffer: EventBuffer, select: Selection, end: int, now: int) -> Table:
        """Samples from `until` to `end`, with one at the episode's start if that lies between."""
        start = min(max(self.start, self.until), end)
        indices = np.array(sorted({start, *spaced(self.until, end, CHART_POINTS).tolist()}))
        samples = np.zeros(len(indices), SAMPLE)
        samples["index"] = indices
        samples["time"] = times_at(buffer, indices, now)
        samples["total"] = self.samples["total"][-1] if len(self.samples) else 0
        samples["total"] += select(self.until, end).nonzero()[0].searchsorted(indices - self.until)
        return samples

    def _thinned(self, samples: Table, count: int) -> Table:
        """About `count` evenly spaced samples, with the first, the last, and the one at the episode's start."""
        indices = samples["index"]
        wanted = np.append(spaced(int(indices[0]), int(indices[-1]), count), min(self.start, indices[-1]))
        return samples[np.unique(indices.searchsorted(wanted))]
