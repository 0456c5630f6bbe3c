"""The model detector: finds a change, and measures it again later. It may then move, or prove temporary or chance.

It also closes the segments, at any signal's changes. The statistics are in `EdgeScan`. Every step here happens at an
event count that depends only on the events, so batching changes nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import sqrt
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.outputs import Alert, Evidence, Segment
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import TRIAL_EVENTS, Change
from shiftwatch.core.models.mixture.totals import SIDE_EDGES
from shiftwatch.core.native.arrays import Table
from shiftwatch.core.results import Finding, Fit, Position
from shiftwatch.core.search.review import Estimates, clear_cuts
from shiftwatch.core.signals.model.edge_scan import EdgeScan
from shiftwatch.core.signals.model.evidence import edge_evidence
from shiftwatch.core.signals.segments.periodic import PeriodicSegments
from shiftwatch.core.signals.signal import DEFAULT_MIN_EFFECT
from shiftwatch.core.stream.event_buffer import NEVER, EventBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME

_REVIEW_DELAYS = 3
"""A changepoint is reviewed after this multiple of its detection delay.

By then the log-likelihood ratio of a real change has about quadrupled, and that of a false one has fallen to about a
quarter.
"""
_MAX_REVISION_DELAYS = 6
"""After this multiple of its delay, a second alarm no longer revises a changepoint. Nobody could act on it."""
_MIN_LLR_FRACTION = 0.7
"""A review takes a changepoint back if it finds no cut nearby, and under this fraction of its log-likelihood ratio."""
_BORNE_OUT_RATIO = 3.0
"""A change has lasted if its log-likelihood ratio has grown by this factor at its review. A burst's does not grow."""
_MAX_DRIVERS = 5
"""The most drivers kept when two findings are merged."""
_SEARCH_BUDGET_SHARE = 0.05
"""The fraction of the false-alarm budget that the periodic retrospective search may use."""


@dataclass(frozen=True)
class LatestChange:
    """The latest changepoint.

    `origin` is the event count at its alarm, and `previous` is the start of the segment before it. `review_at` is the
    event count at which its review is due, or None once it has been reviewed.
    """

    finding: Finding
    origin: int
    previous: Moment
    review_at: int | None


class ModelChangeDetector(PeriodicSegments):
    """Detects changes in the parameters of the stream's model, and divides the stream into segments at them."""

    scan: EdgeScan
    peaks: Annotated[Table, peaks.PEAKS]
    latest: LatestChange | None

    def __init__(self, buffer: EventBuffer, scan: EdgeScan, scale: RarityScale, alerts_on: bool) -> None:
        """If `alerts_on` is false it only publishes estimates, and the stream stays one segment."""
        super().__init__(buffer, scan.pace, Moment(0, 0), now=0)
        self.scan = scan
        self.scale = scale
        self.alerts_on = alerts_on
        self.peaks = np.zeros((), peaks.PEAKS)
        self.latest = None

    @property
    def due(self) -> int:
        """The event count of the next scheduled step: a periodic segment, or a review."""
        return min(self._report_at, self._review_at)

    @property
    def due_time(self) -> int:
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Change | Segment]:
        scan = self.scan
        peaks.drop_before(self.peaks, self.scale.start.index)
        if start == 0 < end or scan.now < start:
            scan.skip_to(start)
            self.start = self._moment(start)
            self.reported = start
        while scan.now < end:
            search_at = scan.pace.search_after(scan.now)
            finding = scan.scan(min(end, self.due, search_at))
            if self.alerts_on and not finding and self._review_at == NEVER and scan.now == search_at:
                interval = scan.pace.search_after(search_at) - search_at
                level = _SEARCH_BUDGET_SHARE * min(interval / scan.events_per_alarm, 1)
                finding = scan.periodic_search(max(self.start.index, self.buffer.oldest_index(search_at)), level)
            if finding and not self.alerts_on:
                scan.adopt(finding.position)
            elif finding:
                yield from self._raise(finding)
            if self.latest and scan.now == self._review_at:
                yield from self._review(self.latest)
            if scan.now >= self._report_at:
                yield self.open_segment()
                self.reported = max(super().due, self.latest.origin if self.latest else 0)

    def reviewed(
        self, segment: Segment, changes: Sequence[Position], annotated: Callable[[Segment], Segment]
    ) -> list[Segment]:
        """Divides a segment at those of the changes that leave its parts with clearly different estimates."""
        oldest = self.buffer.oldest_index(self.scan.now)

        def part(start: Moment, end: Moment) -> Segment:
            fit = self.scan.fit(start.index, end.index)
            return annotated(Segment(start, end, segment.now, fit=fit, closed=True))

        def sides(start: int, cut: int, end: int) -> tuple[Estimates, Estimates]:
            bounds = max(start, cut - SIDE_EDGES, oldest), cut, min(end, cut + SIDE_EDGES)
            before, after = (part(Moment(a, NO_TIME), Moment(b, NO_TIME)).fit for a, b in pairwise(bounds))
            return {**before.parameters, **before.mechanisms}, {**after.parameters, **after.mechanisms}

        # The open segment's start may yet move.
        is_settled = segment.closed or self._review_at == NEVER
        buffered = [own for own in changes if is_settled and own.index - TRIAL_EVENTS >= oldest]
        cuts = clear_cuts(buffered, segment.start.index, segment.end.index, TRIAL_EVENTS, sides)
        if not cuts:
            return [annotated(segment)]
        starts = [segment.start, *(self._moment(cut.index) for cut in cuts)]
        parts = [part(*ends) for ends in pairwise(starts)]
        last = starts[-1]
        if segment.closed and self.latest:
            self.latest = replace(self.latest, previous=last)
        else:
            self.start = last
            self.latest = None
            self.scan.adopt(cuts[-1])
        self.scan.keep_bounds(last.index, self.start.index)
        return [*parts, annotated(replace(segment, start=last, fit=self.scan.fit(last.index, segment.end.index)))]

    def chart(self, alert: Alert) -> Evidence | None:
        return edge_evidence(alert, self.buffer)

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, dispersions=self.scan.dispersions, evidence_ratio=self.scan.threshold_ratio)

    def open_segment(self) -> Segment:
        """The current segment so far. Calling this changes no state."""
        now = self._now()
        fit = self.scan.fit(self.start.index, now.index)
        return Segment(self.start, now, now, fit=fit, closed=False, recent=self.scan.recent(self.reported))

    @property
    def _review_at(self) -> int:
        return (self.latest and self.latest.review_at) or NEVER

    @property
    def _report_at(self) -> int:
        """The event count of the next periodic segment. It waits a while for a review, which may move its start."""
        gap = self.pace.report_gap(self.reported)
        due = self.reported + gap
        return self._review_at if due < self._review_at < due + gap else due

    def _raise(self, finding: Finding) -> Iterator[Change | Segment]:
        """Handles an alarm, which may revise the latest changepoint, end it as a spike, or be a new one."""
        scan = self.scan
        latest = self.latest
        if latest:
            earlier = latest.finding
            gap = finding.position.index - earlier.position.index
            if finding.position.index <= earlier.position.high + scan.pace.shortest:
                scan.adopt(finding.position)
                fresh = scan.now - latest.origin <= _MAX_REVISION_DELAYS * (latest.origin - earlier.position.low)
                if latest.review_at or fresh:
                    yield from self._revise(latest, _merged(earlier, finding))
                return
            if gap <= scan.pace.spike and scan.reverts(latest.previous.index, earlier, finding):
                scan.adopt(finding.position)
                yield from self._take_back(latest, finding.position.index)
                return
        time = self._moment(finding.position.index).time
        untold = Change(now=scan.now, key=f"model {scan.now}", finding=finding, time=time)
        if not scan.is_news(finding):
            scan.adopt(finding.position)
            yield untold
            return
        delay = scan.now - finding.position.index
        wait = min(max(_REVIEW_DELAYS * delay, scan.pace.spike), self.buffer.storage.capacity // 3)
        lead = finding.lead
        # In a noisy stream, so few edges are mostly a burst. They get no rarity unless the review bears them out.
        is_brief = delay < scan.pace.shortest and max(scan.dispersions.values()) > 1
        larger = 0 if is_brief else self._record_peak(finding, scan.now, scan.now)
        if larger >= self.scale.max_rank() and lead and lead.after > lead.before:
            scan.retract(self.start.index)
            yield untold
            return
        self.latest = LatestChange(finding, scan.now, self.start, scan.now + wait)
        self.start = self._moment(finding.position.index)
        yield from self._publish(self.latest)
        scan.adopt(finding.position)

    def _review(self, latest: LatestChange) -> Iterator[Change | Segment]:
        """Locates the latest changepoint again with the events since, and revises it or takes it back if need be."""
        scan = self.scan
        old = latest.finding.position
        self.latest = latest = replace(latest, review_at=None)
        start = max(latest.previous.index, self.buffer.oldest_index(scan.now), old.low - 4 * (scan.now - old.index))
        if start >= old.index:
            return
        # A cut far from the alarm is another change, and bounds the events that are used to review this one.
        first = old.low - max(latest.origin - old.index, scan.pace.shortest)
        cuts = scan.cuts(start)
        near = [cut for cut in cuts if cut >= first]
        nearest = min(near, key=lambda cut: abs(cut - old.index), default=old.index)
        start = max([start, *(cut for cut in cuts if cut < min(nearest, old.low))])
        end = min([scan.now, *(cut for cut in cuts if cut > max(nearest, latest.origin))])
        finding = scan.review(start, max(first, start), end)
        new = finding.position
        if not near and finding.evidence < _MIN_LLR_FRACTION * latest.finding.evidence:
            scan.retract(latest.previous.index)
            yield from self._take_back(latest, scan.temporary_end(latest.finding, latest.origin, start))
        elif new.index >= latest.origin:
            # Events after the alarm cannot have caused it.
            return
        elif finding.evidence > _BORNE_OUT_RATIO * latest.finding.evidence and not self._period(latest):
            self._record_peak(finding, latest.origin, end)
            yield from self._revise(latest, finding)
        elif not new.low <= old.index <= new.high or 3 * (new.high - new.low) < 2 * (old.high - old.low):
            yield from self._revise(latest, finding)

    def _revise(self, latest: LatestChange, finding: Finding) -> Iterator[Change | Segment]:
        self.latest = replace(latest, finding=finding)
        if finding.position.index != self.start.index:
            yield from self._retract_open_segment(latest)
            self.start = self._moment(finding.position.index)
        yield from self._publish(self.latest)

    def _publish(self, latest: LatestChange) -> Iterator[Change | Segment]:
        """Yields a change, and the closed segment before it."""
        scan = self.scan
        cut = self.start.index
        scan.keep_bounds(latest.previous.index, cut)
        before = scan.fit(latest.previous.index, cut)
        yield replace(self._change(latest), before=before, after=scan.fit(cut, scan.now))
        yield Segment(latest.previous, self.start, self._now(), fit=before, closed=True)

    def _take_back(self, latest: LatestChange, end: int | None) -> Iterator[Change | Segment]:
        """Removes the latest change, and reopens the segment before it.

        With an `end` the change was real but temporary. Without one it was chance.
        """
        undone_at = None if end is None else Moment(end, self.buffer.time(end, self.scan.now))
        yield replace(self._change(latest), end=undone_at, is_refuted=end is None)
        yield from self._retract_open_segment(latest)
        self.start = latest.previous
        self.latest = None
        # Otherwise the periodic record follows at once, with the same id.
        if self.scan.now < self._report_at:
            yield replace(self.open_segment(), recent=None)

    def _retract_open_segment(self, latest: LatestChange) -> Iterator[Segment]:
        """Replaces the open segment with an empty one, if it has been published with a start that no longer holds."""
        if self.reported >= latest.origin:
            yield Segment(self.start, self.start, self._now(), fit=Fit(), closed=True)

    def _record_peak(self, finding: Finding, origin: int, end: int) -> int:
        """Records a change's size up to `end`, as Cohen's w. Returns the number of larger ones."""
        size = sqrt(2 * max(finding.evidence, 1.0) / max(end - finding.position.index, 1))
        return peaks.record_peak(self.peaks[()], origin, origin, size, 0)

    def _period(self, latest: LatestChange) -> float:
        return peaks.return_period(self.peaks[()], latest.origin, 0, DEFAULT_MIN_EFFECT)

    def _change(self, latest: LatestChange) -> Change:
        return Change(
            now=self.scan.now,
            key=f"model {latest.origin}",
            finding=latest.finding,
            time=self.start.time,
            period=self._period(latest) or 1 / peaks.MAX_PEAKS,
        )

    def _moment(self, index: int) -> Moment:
        return Moment(index, self.buffer.date(index, max(self.scan.now, index + 1)))

    def _now(self) -> Moment:
        return Moment(self.scan.now, self._moment(self.scan.now - 1).time)


def _merged(earlier: Finding, later: Finding) -> Finding:
    """Combines two findings about the same change. The position and log-likelihood ratio are the earlier one's."""
    drivers = {(driver.node, driver.role): driver for driver in (*earlier.drivers, *later.drivers)}
    ranked = sorted(drivers.values(), key=lambda driver: not driver.notable)
    signals = tuple(dict.fromkeys(earlier.signals + later.signals))
    spreads = {spread.signal: spread for spread in (*earlier.spreads, *later.spreads)}
    return replace(
        earlier,
        signals=signals,
        drivers=tuple(ranked[:_MAX_DRIVERS]),
        spreads=tuple(spreads.values()),
        results=later.results,
        everyone=earlier.everyone or later.everyone,
    )
