"""The life of a changepoint in a live stream: raised, reviewed, and then revised, confirmed, ended or withdrawn.

Everything here happens at event counts that the events themselves decide, so batching changes nothing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from shiftwatch.core.arrays import Ints, State, columns_of, table_of
from shiftwatch.core.live import peaks
from shiftwatch.core.live.allowance import Allowance
from shiftwatch.core.live.findings import Alert, Finding, Happening, Moment, Segment, Verdict
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.scan import DEFAULT_MIN_EFFECT, Scan
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.results import NO_TIME, Fit

# A change is reviewed once this many times its detection delay has gone by. By then the evidence for a
# real change has about quadrupled, and that for a false one has fallen to about a quarter.
_REVIEW_DELAYS, _STALE_DELAYS = 3, 6
# It is withdrawn if less than this share of its first evidence is left.
_FADED = 0.7
_MOST_DRIVERS = 5
# A stir that one account makes is ordinary in a stream that has had so many larger ones.
_ORDINARY_RANK = 3
# The periodic search has this part of the budget.
_SEARCH_SHARE = 0.05


@dataclass(frozen=True)
class Latest:
    """The last changepoint. `previous` is where the segment before it starts."""

    finding: Finding
    origin: int
    previous: Moment
    review_at: int | None


class Tracker(Watcher):
    """The watcher of a paper's model. It alone divides a stream into segments."""

    def __init__(self, ledger: Ledger, detector: Scan, allowance: Allowance, raising: bool) -> None:
        """Unless it is `raising` alerts, the stream stays one segment."""
        self.ledger, self.detector, self.allowance, self.raising = ledger, detector, allowance, raising
        self.peaks = np.zeros((), peaks.PEAKS)
        self.start = Moment(0, 0)
        self.latest: Latest | None = None
        self.reported = 0

    @property
    def due(self) -> int:
        """When it next speaks whatever the events are: a periodic record, or a review."""
        report_at = self.reported + self.detector.pace.report_gap(self.reported)
        return min(report_at, (self.latest and self.latest.review_at) or report_at)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        detector = self.detector
        if start == 0 < end or detector.now < start:
            detector.skip_to(start)
            self.start, self.reported = self._moment(start), start
        while detector.now < end:
            report_at = self.reported + detector.pace.report_gap(self.reported)
            review_at = self.latest.review_at if self.latest else None
            search_at = detector.pace.search_after(detector.now)
            finding = detector.scan(min(end, self.due, search_at))
            if self.raising and not (finding or review_at) and detector.now == search_at:
                level = _SEARCH_SHARE * min((detector.pace.search_after(search_at) - search_at) / detector.budget, 1)
                finding = detector.look_again(max(self.start.index, self.ledger.floor(search_at)), level)
            if finding and not self.raising:
                detector.adopt(finding, replaces_latest=False)
            elif finding:
                yield from self._raise(finding)
            if self.latest and detector.now == self.latest.review_at:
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

    def named(self) -> Iterable[int]:
        return (
            [d.node for d in (*self.latest.finding.drivers, *self.latest.finding.top_accounts)] if self.latest else ()
        )

    def renumber(self, kept: Ints) -> None:
        self.detector.renumber(kept)
        if self.latest:
            finding = self.latest.finding
            drivers, top = (
                tuple(replace(driver, node=int(np.searchsorted(kept, driver.node))) for driver in group)
                for group in (finding.drivers, finding.top_accounts)
            )
            self.latest = replace(self.latest, finding=replace(finding, drivers=drivers, top_accounts=top))

    def last_alert(self) -> Alert | None:
        """The bare facts of the latest changepoint, as when it was raised."""
        if not (latest := self.latest):
            return None
        return Alert(
            "new",
            f"model {latest.origin}",
            latest.finding,
            self.start.time,
            (NO_TIME, NO_TIME),
            Moment(latest.origin, NO_TIME),
        )

    def save(self) -> State:
        latest = self.latest and {
            "finding": self.latest.finding.save(),
            "origin": self.latest.origin,
            "previous": self.latest.previous.save(),
            "review_at": self.latest.review_at,
        }
        return {
            "scan": self.detector.save(),
            "start": self.start.save(),
            "latest": latest,
            "reported": self.reported,
            "peaks": columns_of(self.peaks),
        }

    def load(self, state: State) -> None:
        self.detector.load(state["scan"])
        self.start, self.reported = Moment.load(state["start"]), state["reported"]
        self.peaks = table_of(peaks.PEAKS, state["peaks"]) if "peaks" in state else self.peaks
        if latest := state["latest"]:
            finding, previous = Finding.load(latest["finding"]), Moment.load(latest["previous"])
            self.latest = Latest(finding, latest["origin"], previous, latest["review_at"])

    def _raise(self, finding: Finding) -> Iterator[Alert | Segment]:
        detector, latest = self.detector, self.latest
        if latest:
            earlier, gap = latest.finding, finding.position.index - latest.finding.position.index
            if finding.position.index <= earlier.position.high + detector.pace.shortest:
                detector.adopt(finding, replaces_latest=False)
                # Long afterwards, it is nothing that anyone could act on.
                if latest.review_at or detector.now - latest.origin <= _STALE_DELAYS * (
                    latest.origin - earlier.position.low
                ):
                    yield from self._revise(latest, _merged(earlier, finding))
                return
            if gap <= detector.pace.spike and detector.reverts(latest.previous.index, earlier, finding):
                detector.adopt(finding, replaces_latest=False)
                yield from self._take_back(latest, finding.position.index)
                return
        delay = detector.now - finding.position.index
        wait = min(max(_REVIEW_DELAYS * delay, detector.pace.spike), self.ledger.buffer.capacity // 3)
        # Its size is Cohen's w.
        size, lead = sqrt(2 * max(finding.evidence, 1.0) / max(delay, 1)), finding.lead
        larger = peaks.offer(self.peaks[()], detector.now, detector.now, size, 0)
        if larger >= _ORDINARY_RANK and lead and lead.role != "team" and lead.after > lead.before:
            detector.retract(self.start.index)
            return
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
            yield from self._take_back(latest, detector.lasted(latest.finding, latest.origin, start))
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

    def _take_back(self, latest: Latest, end: int | None) -> Iterator[Alert | Segment]:
        """The segment before it goes on. With an `end` it was real while it lasted, and otherwise it was chance."""
        began, self.start, self.latest = self.start, latest.previous, None
        alert = self._alert("faded" if end is None else "ended", latest, began.time, Fit(), Fit())
        if end is not None:
            events, last = end - began.index, Moment(end, self.ledger.time(end, self.detector.now))
            alert = replace(alert, happening=Happening("spike", events, events, last.seconds_since(began)))
        yield alert
        yield replace(self.open_segment(), recent=None)

    def _alert(self, verdict: Verdict, latest: Latest, time: int, before: Fit, after: Fit) -> Alert:
        position, now = latest.finding.position, self._now()
        times = self.ledger.time(position.low, now.index), self.ledger.time(position.high, now.index)
        key = f"model {latest.origin}"
        rarity = self.allowance.rarity(
            peaks.period(self.peaks[()], latest.origin, 0, latest.origin, DEFAULT_MIN_EFFECT)
            or latest.origin / peaks.KEPT
        )
        return Alert(verdict, key, latest.finding, time, times, now, before, after, rarity)

    def _moment(self, index: int) -> Moment:
        return Moment(index, int(self.ledger.get("times", index, index + 1)[0]))

    def _now(self) -> Moment:
        return Moment(self.detector.now, self._moment(self.detector.now - 1).time)


def _merged(earlier: Finding, later: Finding) -> Finding:
    """A second alarm for the same moment: the change had more to it."""
    drivers = {(driver.node, driver.role): driver for driver in (*earlier.drivers, *later.drivers)}
    ranked = sorted(drivers.values(), key=lambda driver: not driver.notable)
    signals = tuple(dict.fromkeys(earlier.signals + later.signals))
    spreads = {spread.signal: spread for spread in (*earlier.spreads, *later.spreads)}
    return replace(
        earlier,
        signals=signals,
        drivers=tuple(ranked[:_MOST_DRIVERS]),
        spreads=tuple(spreads.values()),
        results=later.results,
        everyone=earlier.everyone or later.everyone,
    )
