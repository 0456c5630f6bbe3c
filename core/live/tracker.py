"""The life of a changepoint in a live stream: raised, reviewed, and then revised, confirmed or withdrawn.

Everything here happens at event counts that the events themselves decide, so batching changes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from shiftwatch.core.arrays import State
from shiftwatch.core.live.findings import Alert, Finding, Moment, Segment, Verdict
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.scan import Scan
from shiftwatch.core.results import Fit

# A change is reviewed once this many times its detection delay has gone by. By then the evidence for a
# real change has about quadrupled, and that for a false one has fallen to about a quarter.
_REVIEW_DELAYS = 3
# It is withdrawn if less than this share of its first evidence is left.
_FADED = 0.7
_MOST_DRIVERS = 5


@dataclass(frozen=True)
class Latest:
    """The last changepoint. `previous` is where the segment before it starts."""

    finding: Finding
    origin: int
    previous: Moment
    review_at: int | None


class Tracker:
    """The watcher of a paper's model. It alone divides a stream into segments."""

    def __init__(self, ledger: Ledger, detector: Scan) -> None:
        self.ledger, self.detector = ledger, detector
        self.start = Moment(0, 0)
        self.latest: Latest | None = None
        self.reported = 0

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        detector = self.detector
        if start == 0 < end:
            self.start = self._moment(0)
        while detector.now < end:
            report_at = self.reported + detector.pace.report_gap(self.reported)
            review_at = self.latest.review_at if self.latest else None
            finding = detector.scan(min(end, report_at, review_at or report_at))
            if finding:
                yield from self._raise(finding)
            elif self.latest and detector.now == review_at:
                yield from self._review(self.latest)
            if detector.now == report_at:
                yield self.open_segment()
                self.reported = report_at

    def show(self, segment: Segment) -> Segment:
        return replace(segment, dispersions=self.detector.dispersions, evidence=self.detector.evidence)

    def open_segment(self) -> Segment:
        """The current segment so far. Asking changes nothing."""
        detector, now = self.detector, self._now()
        fit = detector.fit(self.start.index, now.index)
        return Segment(self.start, now, now, fit, False, detector.recent(self.reported))

    def save(self) -> State:
        latest = self.latest and {
            "finding": self.latest.finding.save(),
            "origin": self.latest.origin,
            "previous": self.latest.previous.save(),
            "review_at": self.latest.review_at,
        }
        return {"scan": self.detector.save(), "start": self.start.save(), "latest": latest, "reported": self.reported}

    def load(self, state: State) -> None:
        self.detector.load(state["scan"])
        self.start, self.reported = Moment.load(state["start"]), state["reported"]
        if latest := state["latest"]:
            finding, previous = Finding.load(latest["finding"]), Moment.load(latest["previous"])
            self.latest = Latest(finding, latest["origin"], previous, latest["review_at"])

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
        wait = min(max(_REVIEW_DELAYS * delay, detector.pace.spike), self.ledger.buffer.capacity // 3)
        self.latest = Latest(finding, detector.now, self.start, detector.now + wait)
        yield from self._publish(self.latest, "new")
        detector.adopt(finding, replaces_latest=True)

    def _review(self, latest: Latest) -> Iterator[Alert | Segment]:
        detector, old = self.detector, latest.finding.position
        self.latest = latest = replace(latest, review_at=None)
        start = max(latest.previous.index, self.ledger.floor(detector.now), old.low - 4 * (detector.now - old.index))
        if start >= old.index:
            return
        # A cut far from the alarm is another change, and bounds the events that can speak for this one.
        first = old.low - max(latest.origin - old.index, detector.pace.shortest)
        cuts = detector.cuts(start)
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
        yield self._alert(verdict, latest, self.start.time, before, after)
        yield Segment(previous, self.start, self._now(), before, True)

    def _withdraw(self, latest: Latest, verdict: Verdict) -> Iterator[Alert | Segment]:
        time, self.start, self.latest = self.start.time, latest.previous, None
        yield self._alert(verdict, latest, time, Fit(), Fit())
        yield replace(self.open_segment(), recent=None)

    def _alert(self, verdict: Verdict, latest: Latest, time: int, before: Fit, after: Fit) -> Alert:
        position, now = latest.finding.position, self._now()
        times = self.ledger.time(position.low, now.index), self.ledger.time(position.high, now.index)
        key = f"model {latest.origin}"
        return Alert(verdict, key, latest.finding, time, times, now, before, after, self.detector.mean_degree)

    def _moment(self, index: int) -> Moment:
        return Moment(index, int(self.ledger.get("times", index, index + 1)[0]))

    def _now(self) -> Moment:
        return Moment(self.detector.now, self._moment(self.detector.now - 1).time)


def _merged(earlier: Finding, later: Finding) -> Finding:
    """A second alarm for the same moment: the change had more to it."""
    drivers = {(driver.node, driver.role): driver for driver in (*earlier.drivers, *later.drivers)}
    ranked = sorted(drivers.values(), key=lambda driver: not driver.notable)
    signals = tuple(dict.fromkeys(earlier.signals + later.signals))
    return replace(earlier, signals=signals, drivers=tuple(ranked[:_MOST_DRIVERS]))
