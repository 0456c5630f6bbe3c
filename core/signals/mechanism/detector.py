"""The detector of changes in the mixture of mechanisms. It also gives every segment its shares."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import evidence, peaks
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.models.mixture.components import MECHANISMS
from shiftwatch.core.models.mixture.goodness import is_beyond_papers, with_mechanisms
from shiftwatch.core.models.mixture.online import (
    COMPARED_EDGES,
    KEPT_EDGES,
    WARM_UP_EDGES,
    OnlineMixture,
    Shift,
    is_discovery,
)
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.models.mixture.weights import BLOCK
from shiftwatch.core.native.arrays import Table, most_common
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Finding
from shiftwatch.core.search.review import clarity
from shiftwatch.core.signals.mechanism.comparison import Comparison, as_estimates
from shiftwatch.core.signals.mechanism.sentences import DESTINATIONS, moved_most
from shiftwatch.core.signals.signal import MODEL, StreamContext
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER

NAME = "mechanism"
_RARE_MOVE = 0.1
"""A stream with no earlier change is taken to have had one that moved this share of the edges."""


class MechanismDetector(Detector):
    """Reports each shift in the mixture that is large enough to see."""

    mixture: OnlineMixture
    """It is empty until its first test is due, since it is large, and most streams never get so far."""
    first_index: int | None
    """The index of the mixture's first edge."""
    peaks: Annotated[Table, peaks.PEAKS]

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.scale = stream.rarity
        self.alerts_on = NAME in stream.options.signals
        self.model_on = MODEL in stream.options.signals
        self.accounts_followed = stream.accounts_followed
        self.mixture = OnlineMixture()
        self.first_index = None
        self.peaks = np.zeros((), peaks.PEAKS)

    @property
    def due_time(self) -> int:
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Change]:
        if self.first_index is None:
            self.first_index = start + -start % BLOCK
        while self._now + (BLOCK if self.mixture.now else WARM_UP_EDGES) <= end:
            shift = self._read(self.mixture, end)
            change = shift and self.alerts_on and self._change(shift)
            if change:
                yield change

    def totals(self, now: int) -> Totals:
        """The totals after `now` events. A young stream keeps no mixture, so its edges are fitted on demand."""
        if self.mixture.now:
            return self.mixture.totals
        young = OnlineMixture()
        self._read(young, max(now, self.origin))
        return young.totals

    def annotate_segment(self, segment: Segment) -> Segment:
        if not segment.fit.parameters:
            return segment
        totals = self.totals(segment.now.index)
        shares = totals.shares(segment.start.index - self.origin, segment.end.index - self.origin)
        recent = segment.recent and with_mechanisms(segment.recent, shares)
        return replace(segment, fit=with_mechanisms(segment.fit, shares), recent=recent)

    def chart(self, alert: Alert) -> Evidence | None:
        """Charts the share of the mechanism that rose most."""
        name = moved_most(alert.before.mechanisms, alert.after.mechanisms)[0]
        now = alert.now.index
        cut = alert.finding.position.index
        column = MECHANISMS.index(name)
        bounds = self.origin + self.mixture.totals.blocks * BLOCK
        bounds = bounds[bounds > cut - COMPARED_EDGES - BLOCK]
        first = max(cut, now - KEPT_EDGES)
        end = max(cut + alert.facts.events, first + 1) if alert.facts else now
        own = self.mixture.responsibilities(first - self.origin, end - self.origin, self.mixture.counts)[:, column]
        likeliest = first + np.flatnonzero(own >= own.max() / 2)
        chart = Evidence(
            "mechanism",
            f"Share of edges that went {DESTINATIONS[name]}",
            indices=bounds,
            times=evidence.times_at(self.buffer, bounds, now),
            values=self.mixture.totals.series(bounds - self.origin)[:, column],
            parties_title="Sent most of them",
            parties=most_common(self.buffer.get("first", cut, now)[likeliest - cut], evidence.MAX_PARTIES),
        )
        return evidence.with_edges(chart, self.buffer, likeliest, now)

    @property
    def origin(self) -> int:
        return self.first_index or 0

    @property
    def _now(self) -> int:
        return self.origin + self.mixture.now

    def _read(self, mixture: OnlineMixture, end: int) -> Shift | None:
        start = self.origin + mixture.now
        sources, targets = (self.buffer.get(column, start, end) for column in ("first", "second"))
        return mixture.add_until_shift(
            sources, targets, self.buffer.choices(start, end), self.buffer.head_start + start
        )

    def _change(self, shift: Shift) -> Change | None:
        """The change behind a shift, unless it is too small to see, or only shows how the stream was read."""
        now = self._now
        position = shift.position.shifted(self.origin)
        cut = position.index
        start = max(cut - COMPARED_EDGES, now - KEPT_EDGES, self.origin)
        comparison = self._compare(shift, start)
        moves = comparison.moves
        # Replayed edges are all repeats, so even a small share of them moves the mixture.
        replayed = (self.buffer.get("replayed", *span).mean() for span in ((start, cut), (cut, now)))
        largest = np.abs(moves).max()
        if max(replayed) >= MIN_VISIBLE_MOVE or self.buffer.steady_from > start or largest < MIN_VISIBLE_MOVE:
            return None
        if is_discovery(moves.max(), start - self.origin, cut - self.origin, self.mixture.now):
            return None
        before, after = self.buffer.fits_around(cut, now)
        before = replace(before, mechanisms=as_estimates(comparison.before, cut - start))
        after = replace(after, mechanisms=as_estimates(comparison.after, now - cut))
        is_beyond = is_beyond_papers(before.mechanisms, after.mechanisms)
        # Where the papers' model fits, its scan is the quicker test, and keeps to the budget.
        is_news = (is_beyond or not self.model_on) and self._is_clear(start, cut, MECHANISMS[moves.argmax()])
        return Change(
            now=now,
            key=f"{NAME} {now}",
            finding=Finding(position, 0.0, (NAME,), comparison.senders()),
            time=self.buffer.time(cut, now),
            period=self._period(comparison) if is_news else 0.0,
            history_from=self.origin,
            supersedes=is_beyond,
            before=before,
            after=after,
            moves=dict(zip(MECHANISMS, moves.tolist(), strict=True)),
        )

    def _is_clear(self, start: int, cut: int, risen: str) -> bool:
        """Whether the share that an alert would name has risen by more than it wanders."""
        spans = (start - self.origin, cut - self.origin), (cut - self.origin, self.mixture.now)
        before, after = ({risen: self.mixture.totals.shares(*span)[risen]} for span in spans)
        return clarity(before, after) > 0

    def _period(self, comparison: Comparison) -> float:
        """A change is no news if a few accounts made it, or if the stream often has larger ones."""
        if self.accounts_followed and comparison.is_due_to_few_accounts():
            return 0.0
        now = self._now
        peaks.drop_before(self.peaks, self.scale.start.index)
        size = float(np.abs(comparison.moves).sum()) / 2
        if peaks.record_peak(self.peaks[()], now, now, size, 0) >= self.scale.max_rank():
            return 0.0
        return peaks.return_period(self.peaks[()], now, 0, _RARE_MOVE)

    def _compare(self, shift: Shift, start: int) -> Comparison:
        """Compares the edges since a shift with those from `start` up to it."""
        first = start - self.origin
        cut = shift.position.index
        before = self.mixture.responsibilities(first, cut, shift.before)
        after = self.mixture.responsibilities(cut, self.mixture.now, shift.after)
        return Comparison(
            sources=self.buffer.get("first", start, self._now),
            targets=self.buffer.get("second", start, self._now),
            responsibilities=np.concatenate([before, after]),
            log_ratios=self.mixture.log_ratios(first, shift.before, shift.after),
            cut=cut - first,
        )
