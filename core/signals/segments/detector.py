"""The model detector: raises a changepoint, reviews it later, and then keeps, revises, ends or withdraws it.

The statistics are in a `Scan` for each model. Every step here happens at an event count that depends only on the
events, so batching changes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt
from typing import Annotated

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.edge_evidence import edge_evidence
from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Evidence, Segment, Verdict
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.native.arrays import Table
from shiftwatch.core.results import Finding, Fit
from shiftwatch.core.signals.segments.periodic import Pace
from shiftwatch.core.signals.segments.scan import Scan
from shiftwatch.core.signals.signal import DEFAULT_MIN_EFFECT
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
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


class ModelChangeDetector(Detector):
    """Detects changes in the parameters of the stream's model. No other detector divides a stream into segments.

    `start` is the start of the open segment, and `reported` is the event count at the last periodic segment.
    """

    scan: Scan
    peaks: Annotated[Table, peaks.PEAKS]
    start: Moment
    latest: LatestChange | None
    reported: int

    def __init__(self, buffer: EventBuffer, scan: Scan, scale: RarityScale, alerts_on: bool) -> None:
        """If `alerts_on` is false it only publishes estimates, and the stream stays one segment."""
        self.buffer, self.scan, self.scale, self.alerts_on = buffer, scan, scale, alerts_on
        self.peaks = np.zeros((), peaks.PEAKS)
        self.start = Moment(0, 0)
        self.latest = None
        self.reported = 0

    @property
    def pace(self) -> Pace:
        return self.scan.pace

    @property
    def due(self) -> int:
        """The event count of the next scheduled step: a periodic segment, or a review."""
        report_at = self.reported + self.scan.pace.report_gap(self.reported)
        return min(report_at, (self.latest and self.latest.review_at) or report_at)

    @property
    def due_time(self) -> int:
        return NEVER if isinstance(self.buffer, EdgeBuffer) else NO_TIME

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        scan = self.scan
        peaks.drop_before(self.peaks, self.scale.start.index)
        if start == 0 < end or scan.now < start:
            scan.skip_to(start)
            self.start, self.reported = self._moment(start), start
        while scan.now < end:
            report_at = self.reported + scan.pace.report_gap(self.reported)
            review_at = self.latest.review_at if self.latest else None
            search_at = scan.pace.search_after(scan.now)
            finding = scan.scan(min(end, self.due, search_at))
            if self.alerts_on and not (finding or review_at) and scan.now == search_at:
                interval = scan.pace.search_after(search_at) - search_at
                level = _SEARCH_BUDGET_SHARE * min(interval / scan.events_per_alarm, 1)
                finding = scan.periodic_search(max(self.start.index, self.buffer.oldest_index(search_at)), level)
            if finding and not self.alerts_on:
                scan.adopt(finding, replaces_latest=False)
            elif finding:
                yield from self._raise(finding)
            if self.latest and scan.now == self.latest.review_at:
                yield from self._review(self.latest)
            if scan.now == report_at:
                yield self.open_segment()
                self.reported = report_at

    def evidence(self, alert: Alert) -> Evidence | None:
        return edge_evidence(alert, self.buffer) if isinstance(self.buffer, EdgeBuffer) else None

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, dispersions=self.scan.dispersions, evidence_ratio=self.scan.threshold_ratio)

    def open_segment(self) -> Segment:
        """The current segment so far. Calling this changes no state."""
        scan, now = self.scan, self._now()
        fit = scan.fit(self.start.index, now.index)
        return Segment(self.start, now, now, fit, False, scan.recent(self.reported))

    def last_alert(self) -> Alert | None:
        """The latest changepoint as a minimal new alert, for a detector that is catching up."""
        if not (latest := self.latest):
            return None
        key, raised = f"model {latest.origin}", Moment(latest.origin, NO_TIME)
        return Alert("new", key, latest.finding, self.start.time, (NO_TIME, NO_TIME), raised)

    def _raise(self, finding: Finding) -> Iterator[Alert | Segment]:
        """Handles an alarm, which may revise the latest changepoint, end it as a spike, or be a new one."""
        scan, latest = self.scan, self.latest
        if latest:
            earlier, gap = latest.finding, finding.position.index - latest.finding.position.index
            if finding.position.index <= earlier.position.high + scan.pace.shortest:
                scan.adopt(finding, replaces_latest=False)
                fresh = scan.now - latest.origin <= _MAX_REVISION_DELAYS * (latest.origin - earlier.position.low)
                if latest.review_at or fresh:
                    yield from self._revise(latest, _merged(earlier, finding))
                return
            if gap <= scan.pace.spike and scan.reverts(latest.previous.index, earlier, finding):
                scan.adopt(finding, replaces_latest=False)
                yield from self._take_back(latest, finding.position.index)
                return
        if not scan.is_news(finding):
            scan.adopt(finding, replaces_latest=False)
            return
        delay = scan.now - finding.position.index
        wait = min(max(_REVIEW_DELAYS * delay, scan.pace.spike), self.buffer.storage.capacity // 3)
        # The size of the change is Cohen's w.
        size, lead = sqrt(2 * max(finding.evidence, 1.0) / max(delay, 1)), finding.lead
        larger = peaks.record_peak(self.peaks[()], scan.now, scan.now, size, 0)
        if larger >= self.scale.max_rank() and lead and lead.role != "team" and lead.after > lead.before:
            scan.retract(self.start.index)
            return
        self.latest = LatestChange(finding, scan.now, self.start, scan.now + wait)
        yield from self._publish(self.latest, "new")
        scan.adopt(finding, replaces_latest=True)

    def _review(self, latest: LatestChange) -> Iterator[Alert | Segment]:
        """Locates the latest changepoint again with the events since, and revises it or takes it back if need be."""
        scan, old = self.scan, latest.finding.position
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
        finding = scan.review(latest.finding, latest.origin, start, max(first, start), end)
        new = finding.position
        if not near and finding.evidence < _MIN_LLR_FRACTION * latest.finding.evidence:
            scan.retract(latest.previous.index)
            yield from self._take_back(latest, scan.temporary_end(latest.finding, latest.origin, start))
        elif not new.low <= old.index <= new.high or 3 * (new.high - new.low) < 2 * (old.high - old.low):
            yield from self._revise(latest, finding)

    def _revise(self, latest: LatestChange, finding: Finding) -> Iterator[Alert | Segment]:
        self.latest = replace(latest, finding=finding)
        yield from self._publish(self.latest, "revised")

    def _publish(self, latest: LatestChange, verdict: Verdict) -> Iterator[Alert | Segment]:
        """Yields a changepoint's alert, and the closed segment before it."""
        scan, index, previous = self.scan, latest.finding.position.index, latest.previous
        if verdict == "new" or index != self.start.index:
            self.start = self._moment(index)
        scan.keep_bounds(previous.index, index)
        before, after = scan.fit(previous.index, index), scan.fit(index, scan.now)
        yield self._alert(verdict, latest, self.start.time, before, after)
        yield Segment(previous, self.start, self._now(), before, True)

    def _take_back(self, latest: LatestChange, end: int | None) -> Iterator[Alert | Segment]:
        """Removes the latest changepoint and reopens the segment before it.

        With an `end` the change was real but temporary, and its alert is ended. Without one the alert is withdrawn.
        """
        began, self.start, self.latest = self.start, latest.previous, None
        alert = self._alert("withdrawn" if end is None else "ended", latest, began.time, Fit(), Fit())
        if end is not None:
            events, last = end - began.index, Moment(end, self.buffer.time(end, self.scan.now))
            alert = replace(
                alert, facts=EpisodeFacts("spike", events, events, last.seconds_since(began), end=last.time)
            )
        yield alert
        yield replace(self.open_segment(), recent=None)

    def _alert(self, verdict: Verdict, latest: LatestChange, time: int, before: Fit, after: Fit) -> Alert:
        position, now = latest.finding.position, self._now()
        times = self.buffer.time(position.low, now.index), self.buffer.time(position.high, now.index)
        key = f"model {latest.origin}"
        period = peaks.return_period(self.peaks[()], latest.origin, 0, DEFAULT_MIN_EFFECT) or 1 / peaks.MAX_PEAKS
        rarity = self.scale.rarity(key, period, now)
        return Alert(verdict, key, latest.finding, time, times, now, before, after, rarity)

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
