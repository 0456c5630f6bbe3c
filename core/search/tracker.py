"""The life of a changepoint in a live stream: raised, reviewed, and then revised, confirmed or withdrawn.

Everything here happens at event counts that the events themselves decide, so batching changes nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from shiftwatch.core.results import DataError, Fit
from shiftwatch.core.search.detector import Detector, Finding
from shiftwatch.core.search.model import Found, Model, Options

# A change is reviewed once this many times its detection delay has gone by. By then the evidence for a
# real change has about quadrupled, and that for a false one has fallen to about a quarter.
_REVIEW_DELAYS = 3
_FADED = 0.7
_MOST_DRIVERS = 5

Verdict = Literal["new", "revised", "faded", "reverted"]


@dataclass(frozen=True)
class Moment:
    """An event count, and the time stamp of the event there."""

    index: int
    time: int


@dataclass(frozen=True)
class Alert:
    """A changepoint, or a later word on the one that was raised at the count `origin`."""

    verdict: Verdict
    origin: int
    finding: Finding
    time: int
    now: Moment
    before: Fit
    after: Fit


@dataclass(frozen=True)
class Segment:
    """`recent` is fitted to the events since the last periodic segment."""

    start: Moment
    end: Moment
    now: int
    fit: Fit
    closed: bool
    recent: Fit | None = None


@dataclass(frozen=True)
class Latest:
    """The last changepoint. `previous` is where the segment before it starts."""

    finding: Finding
    origin: int
    previous: Moment
    review_at: int | None


class Tracker:
    STORED = ("detector", "start", "latest", "reported")

    def __init__(self, detector: Detector, search: Callable[[Model, Options], Found]) -> None:
        self.detector = detector
        self.search = search
        self.start = Moment(0, 0)
        self.latest: Latest | None = None
        self.reported = 0

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through the events that the detector has been given."""
        detector = self.detector
        if not detector.now and detector.buffer.end:
            self.start = self._moment(0)
        while detector.now < detector.buffer.end:
            report_at = self.reported + detector.pace.report_gap(self.reported)
            review_at = self.latest.review_at if self.latest else None
            finding = detector.scan(min(detector.buffer.end, report_at, review_at or report_at))
            if finding:
                yield from self._raise(finding)
            elif self.latest and detector.now == review_at:
                yield from self._review(self.latest)
            if detector.now == report_at:
                yield self.open_segment()
                self.reported = report_at

    def open_segment(self) -> Segment:
        """The current segment so far. Asking changes nothing."""
        detector, now = self.detector, self.detector.now
        fit = detector.fit(self.start.index, now)
        return Segment(self.start, self._now(), now, fit, False, detector.recent(self.reported))

    def _raise(self, finding: Finding) -> Iterator[Alert | Segment]:
        detector, latest = self.detector, self.latest
        if latest:
            earlier, gap = latest.finding, finding.position.index - latest.finding.position.index
            if finding.position.index <= earlier.position.high + detector.pace.shortest:
                detector.adopt(finding, replaces_latest=False)
                yield from self._revise(latest, _merged(earlier, finding))
                return
            if gap <= detector.pace.spike and detector.reverts(latest.previous.index, earlier, finding):
                detector.adopt(finding, replaces_latest=False)
                yield from self._withdraw(latest, "reverted")
                return
        delay = detector.now - finding.position.index
        wait = min(max(_REVIEW_DELAYS * delay, detector.pace.spike), detector.buffer.capacity // 3)
        self.latest = Latest(finding, detector.now, self.start, detector.now + wait)
        yield from self._publish(self.latest, "new")
        detector.adopt(finding, replaces_latest=True)

    def _review(self, latest: Latest) -> Iterator[Alert | Segment]:
        detector, old = self.detector, latest.finding.position
        self.latest = latest = replace(latest, review_at=None)
        start = max(latest.previous.index, detector.floor, old.low - 4 * (detector.now - old.index))
        if start >= old.index:
            return
        try:
            found = self.search(detector.history(start, detector.now), Options())
        except DataError:
            found = Found(())
        # A cut far from the alarm is another change, and bounds the events that can speak for this one.
        first = old.low - max(latest.origin - old.index, detector.pace.shortest)
        cuts = sorted(start + cut.index for cut in found.cuts)
        near = [cut for cut in cuts if cut >= first]
        nearest = min(near, key=lambda cut: abs(cut - old.index), default=old.index)
        start = max([start, *(cut for cut in cuts if cut < min(nearest, old.low))])
        end = min([detector.now, *(cut for cut in cuts if cut > max(nearest, latest.origin))])
        finding = detector.review(latest.finding, latest.origin, start, max(first, start), end)
        new = finding.position
        if not near and finding.evidence < _FADED * latest.finding.evidence:
            detector.retract(latest.previous.index)
            # No account is notable by chance, so then something did happen.
            real = any(driver.notable and driver.role != "team" for driver in latest.finding.drivers)
            yield from self._withdraw(latest, "reverted" if real else "faded")
        elif not new.low <= old.index <= new.high or 3 * (new.high - new.low) < 2 * (old.high - old.low):
            yield from self._revise(latest, finding)

    def _revise(self, latest: Latest, finding: Finding) -> Iterator[Alert | Segment]:
        self.latest = replace(latest, finding=finding)
        yield from self._publish(self.latest, "revised")

    def _publish(self, latest: Latest, verdict: Verdict) -> Iterator[Alert | Segment]:
        detector, index, previous = self.detector, latest.finding.position.index, latest.previous
        if verdict == "new" or index != self.start.index:
            self.start = self._moment(index)
        detector.keep_bounds(previous.index, index)
        before, after = detector.fit(previous.index, index), detector.fit(index, detector.now)
        yield Alert(verdict, latest.origin, latest.finding, self.start.time, self._now(), before, after)
        yield Segment(previous, self.start, detector.now, before, True)

    def _withdraw(self, latest: Latest, verdict: Verdict) -> Iterator[Alert | Segment]:
        time, self.start, self.latest = self.start.time, latest.previous, None
        yield Alert(verdict, latest.origin, latest.finding, time, self._now(), Fit(), Fit())
        yield replace(self.open_segment(), recent=None)

    def _moment(self, index: int) -> Moment:
        return Moment(index, int(self.detector.buffer.get("times", index, index + 1)[0]))

    def _now(self) -> Moment:
        return Moment(self.detector.now, self._moment(self.detector.now - 1).time)


def _merged(earlier: Finding, later: Finding) -> Finding:
    """A second alarm for the same moment: the change had more to it."""
    drivers = {(driver.node, driver.role): driver for driver in (*earlier.drivers, *later.drivers)}
    ranked = sorted(drivers.values(), key=lambda driver: not driver.notable)
    signals = tuple(dict.fromkeys(earlier.signals + later.signals))
    return replace(earlier, signals=signals, drivers=tuple(ranked[:_MOST_DRIVERS]))
