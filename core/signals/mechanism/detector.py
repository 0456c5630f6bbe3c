"""The detector of changes in the mixture of mechanisms. It also gives every segment its shares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import evidence, peaks
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.readings import TRIAL_EVENTS, Change
from shiftwatch.core.models.mixture.components import MECHANISMS
from shiftwatch.core.models.mixture.goodness import is_beyond_papers, with_mechanisms
from shiftwatch.core.models.mixture.online import COMPARED_EDGES, KEPT_EDGES, OnlineMixture, Shift, is_discovery
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.models.mixture.weights import BLOCK, WARM_UP_BLOCKS
from shiftwatch.core.native.arrays import Floats, Table, most_common
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Finding, Position
from shiftwatch.core.signals.mechanism.comparison import Comparison, as_estimates
from shiftwatch.core.signals.mechanism.sentences import DESTINATIONS, moved_most
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment

NAME = "mechanism"
_LATEST_EDGES = 2000
"""The latest edges, which show at a review whether the change has lasted."""
_RARE_MOVE = 0.1
"""A stream with no earlier change is taken to have had one that moved this share of the edges."""


@dataclass(frozen=True)
class Pending:
    """A published change that awaits its review. `before` and `after` are its counts, and `alarm` is an event count."""

    position: Position
    alarm: int
    before: Floats
    after: Floats


class MechanismDetector(Detector):
    """Reports a shift in the mixture if it is large enough to see, and is not the doing of a few accounts."""

    mixture: OnlineMixture
    """It is empty until its first test is due, since it is large, and most streams never get so far."""
    first_index: int | None
    """The index of the mixture's first edge."""
    pending: Pending | None
    peaks: Annotated[Table, peaks.PEAKS]

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.scale = stream.rarity
        self.alerts_on = NAME in stream.options.signals
        self.accounts_followed = stream.accounts_followed
        self.mixture = OnlineMixture()
        self.first_index = None
        self.pending = None
        self.peaks = np.zeros((), peaks.PEAKS)
        self._watched = 0

    def after_load(self) -> None:
        self._watched = self.buffer.end

    @property
    def due_time(self) -> int:
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Change]:
        if self.first_index is None:
            self.first_index = start + -start % BLOCK
        self._watched = end
        while max(self._now, self.origin + WARM_UP_BLOCKS * BLOCK) + BLOCK <= end:
            shift = self._read(self.mixture, min(end, self._review_at))
            if self.pending and (shift or self._now == self._review_at):
                ending = self._review(self.pending)
                if ending:
                    yield ending
                    continue
            if shift and self.alerts_on:
                yield from self._report(shift)

    def totals(self) -> Totals:
        """The edges of each mechanism so far. A young stream's are learnt from the buffer for the occasion."""
        if self.mixture.now or self._watched < self.origin + BLOCK:
            return self.mixture.totals
        young = OnlineMixture()
        self._read(young, self._watched)
        return young.totals

    def _read(self, mixture: OnlineMixture, end: int) -> Shift | None:
        start = self.origin + mixture.now
        sources, targets = (self.buffer.get(column, start, end) for column in ("first", "second"))
        choices = self.buffer.choices(start, end)
        return mixture.add_until_shift(sources, targets, choices, self.buffer.head_start + start)

    def annotate_segment(self, segment: Segment) -> Segment:
        if not segment.fit.parameters:
            return segment
        shares = self.totals().shares(segment.start.index - self.origin, segment.end.index - self.origin)
        recent = segment.recent and with_mechanisms(segment.recent, shares)
        return replace(segment, fit=with_mechanisms(segment.fit, shares), recent=recent)

    def chart(self, alert: Alert) -> Evidence | None:
        """Charts the share of the mechanism that rose most."""
        name = moved_most(alert.before.mechanisms, alert.after.mechanisms)[0]
        now = alert.now.index
        cut = alert.finding.position.index
        column = MECHANISMS.index(name)
        bounds = np.arange(max(cut - cut % BLOCK - COMPARED_EDGES, self.origin), now + 1, BLOCK)
        own = self.mixture.responsibilities(cut - self.origin, self.mixture.now, self.mixture.counts)[:, column]
        likeliest = cut + np.flatnonzero(own >= own.max() / 2)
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

    @property
    def _review_at(self) -> int:
        """A change is reviewed at the end of its trial, or at the next alarm."""
        return self.pending.alarm + TRIAL_EVENTS if self.pending else NEVER

    def _report(self, shift: Shift) -> Iterator[Change]:
        now = self._now
        found = Pending(shift.position.shifted(self.origin), now, shift.before, shift.after)
        cut = found.position.index
        comparison = self._compare(found, now)
        start = cut - comparison.cut
        # Replayed edges are all repeats, so even a small share of them moves the mixture.
        replayed = (self.buffer.get("replayed", *span).mean() for span in ((start, cut), (cut, now)))
        is_replay = max(replayed) >= MIN_VISIBLE_MOVE
        if is_replay or self.buffer.steady_from > start or comparison.moves.max() < MIN_VISIBLE_MOVE:
            return
        if is_discovery(comparison.moves.max(), start - self.origin, cut - self.origin, self.mixture.now):
            return
        if self.accounts_followed and comparison.is_due_to_few_accounts():
            return
        peaks.drop_before(self.peaks, self.scale.start.index)
        size = float(np.abs(comparison.moves).sum()) / 2
        if peaks.record_peak(self.peaks[()], now, now, size, 0) < self.scale.max_rank():
            self.pending = found
            yield self._change(found, comparison)

    def _review(self, pending: Pending) -> Change | None:
        """Ends a change if the latest edges are likelier under the weights from before it."""
        self.pending = None
        if self.mixture.log_ratios(self.mixture.now - _LATEST_EDGES, pending.before, pending.after).sum() > 0:
            return None
        cut = pending.position.index - self.origin
        end = self.origin + self.mixture.locate(cut + BLOCK, pending.after, pending.before).index
        self.mixture.restart_from(end - self.origin)
        change = self._change(pending, self._compare(pending, end))
        return replace(change, end=Moment(end, self.buffer.time(end, self._now)))

    def _compare(self, change: Pending, end: int) -> Comparison:
        """Compares the edges from a change up to `end` with those before it."""
        cut = change.position.index
        start = max(cut - COMPARED_EDGES, self._now - KEPT_EDGES, self.origin)
        before = self.mixture.responsibilities(start - self.origin, cut - self.origin, change.before)
        after = self.mixture.responsibilities(cut - self.origin, end - self.origin, change.after)
        return Comparison(
            sources=self.buffer.get("first", start, end),
            targets=self.buffer.get("second", start, end),
            responsibilities=np.concatenate([before, after]),
            log_ratios=self.mixture.log_ratios(start - self.origin, change.before, change.after)[: end - start],
            cut=cut - start,
        )

    def _change(self, change: Pending, comparison: Comparison) -> Change:
        now = self._now
        cut = change.position.index
        before, after = self.buffer.fits_around(cut, now)
        before = replace(before, mechanisms=as_estimates(comparison.before, comparison.cut))
        after = replace(after, mechanisms=as_estimates(comparison.after, len(comparison.sources) - comparison.cut))
        return Change(
            now=now,
            key=f"{NAME} {change.alarm}",
            finding=Finding(change.position, 0.0, (NAME,), comparison.senders()),
            time=self.buffer.time(cut, now),
            period=peaks.return_period(self.peaks[()], change.alarm, 0, _RARE_MOVE) or 1 / peaks.MAX_PEAKS,
            history_from=self.origin,
            supersedes=is_beyond_papers(before.mechanisms, after.mechanisms),
            before=before,
            after=after,
        )
