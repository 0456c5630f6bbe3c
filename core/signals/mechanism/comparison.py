"""Compares the edges before and after a change in the mixture: which shares moved, and which accounts moved them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shiftwatch.core.models.mixture.components import MECHANISMS
from shiftwatch.core.native.arrays import Floats, Ids
from shiftwatch.core.results import Driver, Estimate, proportion

_MAX_ACCOUNTS = 3
"""The most senders that an alert names, and the most accounts that count as a few."""
_MIN_SENDER_PART = 0.1
"""A sender is named if it made this part of the move. Otherwise the move is everybody's."""


@dataclass(frozen=True)
class Comparison:
    """Some consecutive edges, of which the first `cut` came before the change.

    `responsibilities` has a row for each edge, with the probability that each mechanism chose its target.
    `log_ratios` say how much likelier each edge is under the later weights.
    """

    sources: Ids
    targets: Ids
    responsibilities: Floats
    log_ratios: Floats
    cut: int

    @cached_property
    def before(self) -> Floats:
        return np.asarray(self.responsibilities[: self.cut].mean(axis=0))

    @cached_property
    def after(self) -> Floats:
        return np.asarray(self.responsibilities[self.cut :].mean(axis=0))

    @cached_property
    def moves(self) -> Floats:
        return self.after - self.before

    def is_due_to_few_accounts(self) -> bool:
        """Whether a few senders, or a few targets, give most of the evidence for the change.

        The shares cannot tell, since one account that trends also makes the others' edges look like trends.
        """
        effects = (self.log_ratios - np.median(self.log_ratios)) * self._contrast()
        for ends in (self.sources, self.targets):
            _, parts = _sums_by_account(ends, effects)
            if 2 * np.sort(parts)[-_MAX_ACCOUNTS:].sum() > effects.sum():
                return True
        return False

    def senders(self) -> tuple[Driver, ...]:
        """The senders who added most to the mechanism that rose most, and their shares of the edges in it."""
        own = self.responsibilities[:, self.moves.argmax()]
        accounts, parts = _sums_by_account(self.sources, own * self._contrast())
        drivers = []
        for row in np.argsort(-parts, kind="stable")[:_MAX_ACCOUNTS]:
            if parts[row] >= _MIN_SENDER_PART * parts.sum():
                before, after = np.split(own * (self.sources == accounts[row]), [self.cut])
                shares = float(before.mean()), float(after.mean())
                drivers.append(Driver(int(accounts[row]), "source", *shares, events=round(after.sum()), notable=False))
        return tuple(drivers)

    def _contrast(self) -> Floats:
        """The weights that turn a sum over the edges into the mean after the cut less the mean before."""
        later = len(self.sources) - self.cut
        return np.repeat([-1 / self.cut, 1 / later], [self.cut, later])


def as_estimates(shares: Floats, edges: int) -> Mapping[str, Estimate]:
    counts = np.clip(shares, 0, 1) * edges
    return {name: proportion(count, edges) for name, count in zip(MECHANISMS, counts.tolist(), strict=True)}


def _sums_by_account(ends: Ids, values: Floats) -> tuple[Ids, Floats]:
    accounts, rows = np.unique(ends, return_inverse=True)
    return accounts, np.asarray(np.bincount(rows, values), np.float64)
